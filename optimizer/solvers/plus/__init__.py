"""li-gd-plus: a greedy start, then annealing on the exact, discrete cost.

May import `ligd` and what that may.
"""

from splitcore.moved import keep_old_names

keep_old_names(__name__)
