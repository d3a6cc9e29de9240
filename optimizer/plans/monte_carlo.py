"""Replay any plan over draws of a scenario's uncertainty."""

import warnings
from numbers import Integral
from pathlib import Path

import numpy as np

from optimizer.compiled import announcing_compilation
from optimizer.costs.evaluator import check_feasible, evaluate
from optimizer.costs.uncertainty import check_can_draw
from optimizer.plans.conversion import to_decision
from optimizer.plans.expectation import DRAWS, expected_from, sample
from optimizer.plans.intervals import PERCENTS
from optimizer.plans.schema import Expected, Plan
from optimizer.problems.builder import build_problem, size_of
from optimizer.problems.problem import Problem, check_snapshot_holds
from optimizer.scenarios.schema import Scenario
from splitcore import limits
from splitcore.errors import InputError, InputWarning
from splitcore.files.records import Name, OpenRecord
from splitcore.progress import Progress, silent


class SimulatedUser(OpenRecord):
    id: Name
    deadline_ms: float
    planned_latency_ms: float
    mean_latency_ms: float
    p95_latency_ms: float
    late_chance: float


class Simulation(Expected):
    """What `simulate` found: the fields of `Expected`, the same figures as planned, and each user's.

    Attributes:
        latency_percentiles_ms: Pairs of a percentage and its latency, over all users in all draws.
        users: Each user's `late_chance`, and its planned, mean and 95th-percentile latency in ms.
    """

    solver: Name
    seed: int
    planned_cost: float
    planned_late_share: float
    latency_percentiles_ms: list[tuple[float, float]]
    users: list[SimulatedUser]

    def __repr__(self) -> str:
        return f"Simulation(cost={self.cost:.6g}, late_share={self.late_share:.4g}, draws={self.draws})"

    __str__ = __repr__


def simulate(
    scenario: Scenario | Problem,
    plan: Plan | str | Path,
    *,
    draws: int = DRAWS,
    seed: int | None = None,
    progress: Progress = silent,
) -> Simulation:
    """Keep a plan's choices, and draw the fading and the computing times that they meet. See `optimizer.simulate`."""
    check_draws(draws, *size_of(scenario))
    plan = Plan.load(plan) if isinstance(plan, str | Path) else plan
    with announcing_compilation(progress):
        problem = scenario if isinstance(scenario, Problem) else build_problem(scenario)
        check_snapshot_holds(problem)
        decision = to_decision(problem, plan)
        check_feasible(problem, decision)
        if not problem.uncertain:
            hint = "set uncertainty.fading_correlation or uncertainty.compute_spread"
            warnings.warn(f"the scenario has no uncertainty, so all draws are alike; {hint}", InputWarning, 2)
        seed = problem.seed if seed is None else seed
        planned, drawn = evaluate(problem, decision), sample(problem, decision, draws, seed, progress)
    columns = {
        "id": problem.ids,
        "deadline_ms": (problem.deadline_s * 1e3).tolist(),
        "planned_latency_ms": (planned.latency_s * 1e3).tolist(),
        "mean_latency_ms": drawn.latency_ms.mean(axis=0, dtype=float).tolist(),
        "p95_latency_ms": np.percentile(drawn.latency_ms, 95, axis=0).tolist(),
        "late_chance": drawn.late.mean(axis=0).tolist(),
    }
    return Simulation(
        **dict(expected_from(drawn)),
        solver=plan.solver,
        seed=seed,
        planned_cost=planned.cost,
        planned_late_share=planned.late.mean(),
        latency_percentiles_ms=list(zip(PERCENTS, np.percentile(drawn.latency_ms, PERCENTS).tolist(), strict=True)),
        users=[SimulatedUser(**dict(zip(columns, row, strict=True))) for row in zip(*columns.values(), strict=True)],
    )


def check_draws(draws: int, users: int, aps: int) -> None:
    if not isinstance(draws, Integral) or draws < 2:
        raise InputError(f"draws must be a whole number of at least 2, found {draws!r}")
    limits.check("draws x users", draws * users, limits.DRAWS_TIMES_USERS)
    check_can_draw(users, aps)
