"""About many devices that share one server."""
