"""The moves: single ones, which Metropolis' rule takes or undoes, and deals of a whole AP's subchannels."""
