"""The methods that the paper compares with, extended to many users as docs/solvers.md describes.

May import `assignment`, `run` and what `solvers` may, but no other solver.
"""
