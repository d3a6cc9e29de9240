"""Two sweep keys that set deadlines indirectly, as the paper's evaluation does."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from pydantic import Field

from optimizer.plans.schema import Plan
from optimizer.problems.problem import Problem
from splitcore.files.records import Positive, Record

QOE_STEEPNESS = 6.0


class Deadlines(Record):
    qoe_level: Positive | None = Field(None, le=0.997)  # the curve starts just above that
    relative_deadline: Positive | None = None


def qoe_deadline_share(level: float) -> float:
    """When QoE(t) = 1 / (1 + exp(6 (t / D - 1))) has sunk to `level`, as a share of D, the time of 50% QoE."""
    return 1 + math.log(1 / level - 1) / QOE_STEEPNESS


def solve_with_deadlines(problem: Problem, deadlines: Deadlines, solve: Callable[[Problem], Plan]) -> Plan:
    """`qoe_level` reads each user's deadline as its D. `relative_deadline` solves once, gives everyone that
    multiple of the plan's mean latency as the deadline, and solves again."""
    if deadlines.qoe_level:
        share = qoe_deadline_share(deadlines.qoe_level)
        problem = _with_deadlines(problem, lambda deadline_s: share * deadline_s)
    if deadlines.relative_deadline:
        summary = solve(problem).summary
        assert summary
        same_s = deadlines.relative_deadline * summary.mean_latency_ms / 1e3
        problem = _with_deadlines(problem, lambda deadline_s: np.full_like(deadline_s, same_s))
    return solve(problem)


def _with_deadlines(problem: Problem, change: Callable[[np.ndarray], np.ndarray]) -> Problem:
    """Also for the users who come later."""
    if (traffic := problem.traffic) and traffic.mobility:
        everyone = _with_deadlines(traffic.mobility.everyone, change)
        traffic = traffic._replace(mobility=traffic.mobility._replace(everyone=everyone))
    return replace(problem, deadline_s=change(problem.deadline_s), traffic=traffic)
