"""A scored decision: the plan file, its figures by Monte Carlo or from a replay, and why a user has its cut."""
