"""Experiments: many scenarios, solvers and seeds, run in parallel and resumable."""
