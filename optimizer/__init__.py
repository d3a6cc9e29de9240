"""Profiles and a scenario in, a plan out. Never imports torch.

scenario = optimizer.load_scenario("data/scenarios/paper.yaml")
plan = optimizer.solve(scenario, solver="li-gd")
"""

import lazy_loader as _lazy

__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)  # listed in __init__.pyi
