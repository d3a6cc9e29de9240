"""Real models: profiled, and split between processes."""
