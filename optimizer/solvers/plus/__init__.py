"""li-gd-plus: a short Li-GD run, then annealing on the exact, discrete cost.

May import `ligd` and what that may.
"""
