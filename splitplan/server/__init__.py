"""The server's end of a split: HTTP routes, admission control, and the workers that run the tails."""
