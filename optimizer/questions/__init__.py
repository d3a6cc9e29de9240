"""A researcher's questions: the best plan within limits, the Pareto front, and a network's capacity.

Each gives a solver one priced problem after another. `trials` does that, and `bottleneck` says what is in the way.
"""
