"""Profiles and a scenario in, a plan out. Never imports torch.

scenario = optimizer.load_scenario("data/scenarios/paper.yaml")
plan = optimizer.solve(scenario, solver="li-gd")
"""

from splitcore.lazy import lazy_names

_MODULES = {
    ".advice": ["Conditions", "advise"],
    ".bound": ["lower_bound"],
    ".building": ["build_problem"],
    ".constraints": ["check_feasible"],
    ".cost": ["evaluate"],
    ".explaining": ["explain"],
    ".loading": ["load_scenario"],
    ".overrides": ["override"],
    ".plan": ["Plan"],
    ".problem": ["Decision", "Problem"],
    ".scenario": ["Edge", "Group", "Objective", "Radio", "Scenario", "Weights"],
    ".scoring": ["to_decision"],
    ".solvers": ["SOLVERS"],
    ".solvers.assignment": ["greedy_subchannels"],
    ".solving": ["solve"],
    ".sweep.experiment": ["load_experiment"],
    ".sweep.running": ["run_sweep"],
    "splitcore.errors": ["InputError", "InputWarning"],
    "splitcore.profile": ["Profile"],
}
__all__ = sorted(name for names in _MODULES.values() for name in names)
__getattr__ = lazy_names(__name__, _MODULES)
