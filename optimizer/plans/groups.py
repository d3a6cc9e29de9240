"""A plan's figures for each named group of users."""

import numpy as np

from optimizer.costs.evaluator import Outcome
from optimizer.plans.schema import GroupFigures
from optimizer.problems.problem import Problem


def figures_of(outcome: Outcome) -> dict[str, np.ndarray]:
    figures = {"cost": outcome.user_cost, "late_share": outcome.late, "mean_latency_ms": 1e3 * outcome.latency_s}
    return figures | {"mean_energy_j": outcome.energy_j, "mean_device_energy_j": outcome.device_energy_j}


def by_group(problem: Problem, **figures: np.ndarray) -> list[GroupFigures]:
    """The means of a `GroupFigures`' fields, from each user's. A user whose cost is NaN sent no request."""
    names, found = [] if problem.group is None else problem.group.tolist(), []
    for name in filter(None, dict.fromkeys(names)):
        if (members := (problem.group == name) & ~np.isnan(figures["cost"])).any():
            means = {key: float(np.mean(values[members])) for key, values in figures.items()}
            found.append(GroupFigures(id=name, users=int(members.sum()), **means))
    return found
