"""What `profile`, `advise` and `run` do for many devices that share one server."""
