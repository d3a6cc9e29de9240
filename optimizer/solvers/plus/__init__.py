"""li-gd-plus: a greedy start, then simulated annealing on the exact, discrete cost.

docs/search.md states what is minimised, follows one move from proposal to undo, and defines the words used here.

searching/    the outer loop, in Python; begin at `schedule`
moving/       the moves, compiled
bookkeeping/  the arrays that the moves change, and their journal
uncertainty/  what replaces a rate and a cost when the scenario has uncertainty or traffic

May import `ligd` and what that may.
"""

from splitcore.moved import keep_old_names

keep_old_names(__name__)
