"""Learned bottlenecks as they are stored and run. `profiler.training` learns them."""
