"""What the user describes: a scenario's keys, its files, and changes by dotted key. To add a key, see `schema`."""
