"""Re-planning after 5% of the paper's users change, and planning under a time limit."""

from dataclasses import replace
from statistics import median

import numpy as np

from benchmarks.common import REPEATS, conclude, paper_scenario, print_table, spread
from optimizer.planner import solve
from optimizer.problems.builder import build_problem
from optimizer.problems.problem import Problem

_USERS, _CHANGED = 1250, 63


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
        pairs = [
            [solve(_problem(*change), seed=seed, start=start) for start in (None, before)] for seed in range(REPEATS)
        ]
        time_ratios = [warm.solve_s / cold.solve_s for cold, warm in pairs]
        cost_ratios = [warm.cost / cold.cost for cold, warm in pairs]
        times.append(median(time_ratios))
        costs.append(max(cost_ratios))
        warm_s = spread([warm.solve_s for _, warm in pairs], ".2f")
        rows.append([label, warm_s, spread(time_ratios, ".2f"), spread(cost_ratios, ".3f")])
    print_table(["5% of the users", "Re-plan, s", "Time over cold", "Cost over cold"], rows)
    rows = []
    for limit_s in (0.25, 0.5, 1, 2):
        plans = [solve(_problem(), time_limit_s=limit_s) for _ in range(REPEATS)]
        took_s, over = [plan.solve_s for plan in plans], [plan.cost / before.cost for plan in plans]
        rows.append([f"{limit_s}", spread(took_s, ".2f"), spread(over, ".3f")])
    print_table(["Time limit, s", "Took, s", "Cost over no limit"], rows, 0)
    conclude({"45% of the cold time": max(times) <= 0.45, "within 2% of the cold cost": max(costs) <= 1.02})


if __name__ == "__main__":
    main()
