"""Calling a user's model: its example, its caches, and what its results mean."""
