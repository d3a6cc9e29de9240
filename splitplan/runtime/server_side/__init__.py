"""The edge: serves the tail of one model, for any cut and encoding, to many devices."""
