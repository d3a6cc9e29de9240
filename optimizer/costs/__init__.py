"""The cost model: rates, the one exact evaluator, and the best edge units for given rates."""
