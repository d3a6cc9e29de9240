"""What `advise` and `run` do with `--devices`."""
