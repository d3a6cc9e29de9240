"""Re-planning after 5% of the paper's users change, and planning under a time limit."""

from dataclasses import replace
from statistics import median

import numpy as np

from benchmarks.common import conclude, paper_scenario, print_table
from optimizer.problems.building import build_problem
from optimizer.problems.problem import Problem
from optimizer.solving import solve

_USERS, _CHANGED, _SEEDS = 1250, 63, range(3)


def _problem(users: int = _USERS, faded: int = 0) -> Problem:
    """A new object each time, so that no solve profits from another's tables."""
    problem = build_problem(paper_scenario({"users.count": users}))
    key = problem.channels.key + (np.arange(users) < faded).astype(np.uint64)
    return replace(problem, channels=problem.channels._replace(key=key))


def main() -> None:
    before = solve(_problem())
    changes = {"join": (_USERS + _CHANGED, 0), "leave": (_USERS - _CHANGED, 0), "fade anew": (_USERS, _CHANGED)}
    rows, times, costs = [], [], []
    for label, change in changes.items():
        pairs = [[solve(_problem(*change), seed=seed, start=start) for start in (None, before)] for seed in _SEEDS]
        cold_s, warm_s = (median(pair[index].solve_s for pair in pairs) for index in range(2))
        times.append(warm_s / cold_s)
        costs.append(max(warm.cost / cold.cost for cold, warm in pairs))
        rows.append([label, f"{cold_s:.2f}", f"{warm_s:.2f}", f"{times[-1]:.2f}", f"{costs[-1]:.3f}"])
    print_table(["5% of the users", "Cold, s", "Re-plan, s", "Time over cold", "Cost over cold"], rows)
    limited = {limit_s: solve(_problem(), time_limit_s=limit_s) for limit_s in (0.25, 0.5, 1, 2)}
    rows = [[f"{limit}", f"{plan.solve_s:.2f}", f"{plan.cost / before.cost:.3f}"] for limit, plan in limited.items()]
    print_table(["Time limit, s", "Took, s", "Cost over no limit"], rows, 0)
    conclude({"a fifth of the cold time": max(times) <= 0.2, "within 2% of the cold cost": max(costs) <= 1.02})


if __name__ == "__main__":
    main()
