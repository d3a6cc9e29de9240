"""A scenario as arrays in SI units, and the cost model on them: channels, rates, constraints and the evaluator.

May import `scenarios` and `compiled`. It knows no solver.
"""

from splitcore.moved import keep_old_names

keep_old_names(__name__)
