"""A scored decision: the plan file, conversion to and from it, and why a user has its cut."""
