"""Profiles and a scenario in, a plan out. Never imports torch.

scenario = optimizer.load_scenario("data/scenarios/paper.yaml")
plan = optimizer.solve(scenario, solver="li-gd")
"""

from splitcore.lazy import public_names as _public_names

__getattr__, __dir__, __all__ = _public_names(__name__, __file__)  # listed in __init__.pyi
