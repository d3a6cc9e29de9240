"""li-gd-plus: a greedy start, then annealing on the exact, discrete cost.

May import `ligd` and what that may.
"""
