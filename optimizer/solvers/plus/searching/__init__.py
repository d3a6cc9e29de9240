"""The outer search: where it starts, which moves come when, and how it cools. Begin at `schedule`."""
