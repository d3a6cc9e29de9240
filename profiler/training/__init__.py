"""Short, resumable training on a CPU: the built-in classifiers, and bottlenecks for any model."""
