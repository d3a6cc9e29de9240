"""The head and the tail of a model at a cut, as modules or as files."""
