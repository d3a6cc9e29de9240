"""The two halves at a cut, as modules or as files.

May import `graph` and what that may.
"""
