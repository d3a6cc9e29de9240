"""From a model's name or file, and a checkpoint, to a module with example inputs."""
