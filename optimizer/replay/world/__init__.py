"""What no plan can change. Each part is a function of the seed and the user's id, so all solvers meet the same."""
