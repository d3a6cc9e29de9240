"""The cost model: rates, constraints, the one evaluator, and a single user's best response."""
