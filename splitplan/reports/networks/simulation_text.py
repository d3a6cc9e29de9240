"""A simulation in words and tables."""

import numpy as np

from optimizer.plans.simulating import Simulation
from optimizer.problems.problem import Problem
from splitplan.reports.grid import Grid, figure


def simulation_lines(problem: Problem, result: Simulation) -> list[str]:
    world = f"fading correlation {problem.fading_correlation:g}, compute spread {problem.compute_spread:g}"
    return [f"{result.solver}: {len(result.users):,} users, {result.draws:,} draws with {world}"]


def planned_against_simulated(result: Simulation) -> Grid:
    def with_interval(name: str, spec: str) -> list[str]:
        values = getattr(result, f"planned_{name}"), getattr(result, name), *getattr(result, f"{name}_interval")
        planned, simulated, low, high = (format(value, spec) for value in values)
        return [planned, simulated, f"{low} to {high}"]

    planned_ms = [user.planned_latency_ms for user in result.users]
    percentiles_ms = dict(result.latency_percentiles_ms)
    rows = [
        ["Cost", *with_interval("cost", ".4f")],
        ["Late", *with_interval("late_share", ".2%")],
        ["Mean ms", figure(float(np.mean(planned_ms))), figure(result.mean_latency_ms), ""],
        *(
            [f"p{p} ms", figure(float(np.percentile(planned_ms, p))), figure(percentiles_ms[p]), ""]
            for p in (50, 95, 99)
        ),
    ]
    return Grid(["", "Planned", "Simulated", "95% interval"], rows)


def riskiest_users(result: Simulation, count: int) -> Grid:
    users = sorted(result.users, key=lambda user: (-user.late_chance, -user.p95_latency_ms / user.deadline_ms))
    rows = [
        [user.id, f"{user.late_chance:.1%}"]
        + [figure(ms) for ms in (user.deadline_ms, user.planned_latency_ms, user.mean_latency_ms, user.p95_latency_ms)]
        for user in users[:count]
    ]
    return Grid(["User", "Late", "Deadline ms", "Planned ms", "Mean ms", "p95 ms"], rows)
