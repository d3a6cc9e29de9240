"""Short, resumable training on a CPU: the built-in classifiers, and bottlenecks for any model.

May import all of `profiler` but `profiling` and `compression`.
"""
