"""How much of a model's result a lossy encoding keeps, by the model's own task."""
