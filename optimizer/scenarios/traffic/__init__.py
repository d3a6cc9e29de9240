"""A scenario's `traffic` keys, and the files of tracks that they may name."""
