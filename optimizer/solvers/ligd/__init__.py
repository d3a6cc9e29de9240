"""Li-GD, the ERA paper's Table I, and its cold-started control."""
