"""The methods that the paper compares with, extended to many users as docs/solvers.md describes."""
