"""The client: which cut it takes, how it asks the server, and how it finishes alone. No torch."""
