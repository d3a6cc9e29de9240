"""Real models: profiled, compressed, and split between processes."""
