"""The rules of a shared server. They have no clock, so `serve` and a replay of it run the very same code."""
