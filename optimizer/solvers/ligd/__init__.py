"""Li-GD, the ERA paper's Table I, and its cold-started control.

May import `assignment`, `run` and what `solvers` may, but no other solver.
"""
