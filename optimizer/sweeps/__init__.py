"""Experiments: many scenarios, solvers and seeds, run in parallel and resumable.

May import `solving` and what that may. Nothing else in the optimizer imports it.
"""
