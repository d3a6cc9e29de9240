"""Calling a user's model on its example without changing either, and saying where it failed.

May import `splitcore` only.
"""
