"""The Pareto front in latency, energy and late share, from weighted sums.

The prices of latency and of lateness, over that of energy, span a plane on log scales. After a coarse grid, each new
point lies halfway between the two neighbours whose plans differ most, and starts from one of those plans.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral

import numpy as np
from scipy.spatial import Delaunay

from optimizer import solvers
from optimizer.planner import solve
from optimizer.plans.schema import Plan, Prices, Status
from optimizer.problems.builder import build_problem
from optimizer.problems.problem import Problem
from optimizer.questions.trials import Trials, figure_of, whole_run
from optimizer.scenarios.schema import Scenario
from splitcore.errors import InputError, InputWarning
from splitcore.progress import Progress, silent

AXES = "latency", "energy", "late"
MOST_POINTS = 1_000

# Powers of ten of the prices of latency and lateness, in an order in which each is near an earlier one.
_GRID = (0, 1.5), (-1.5, 1.5), (1.5, 2.5), (4, 4), (-1.5, 0), (0, 0), (0, -1.5), (-1.5, -1.5), (1.5, -1.5)
_TRIALS_A_POINT, _ALIKE = 2, 1e-3
_CLOSEST = 0.1  # of two neighbours in the plane: nearer ones differ by the solver's noise, or across a gap in the front


@dataclass(frozen=True)
class Front:
    """What `pareto` found.

    Attributes:
        plans: Those that no other that was found beats or equals in latency, energy and late share; the fastest first.
        beside: The other solvers' plans, for the scenario's own weights.
        status: As a plan's.
    """

    plans: list[Plan]
    beside: list[Plan]
    status: Status


def pareto(
    scenario: Scenario | Problem,
    solver: str | solvers.Solver = solvers.DEFAULT,
    *,
    points: int = 20,
    beside: Sequence[str | solvers.Solver] = solvers.BESIDE,
    seed: int | None = None,
    time_limit_s: float | None = None,
    progress: Progress = silent,
    margin: float | None = None,
    threads: int | None = None,
) -> Front:
    """Trade mean latency, mean energy and the late share against each other.

    Args:
        scenario: A scenario or its problem.
        solver: As for `solve`. It is asked for many weights, and li-gd-plus starts from its nearest plan.
        points: How many plans to look for. There are fewer if the solver finds no more in twice as many trials.
        beside: Solvers to run once each, for comparison.
        seed: As for `solve`.
        time_limit_s: For all of it, which then ends with the plans so far.
        progress: Called along the way with the stage's name, the points found and the points asked for.
        margin: As for `solve`, but 0 by default.
        threads: As for `solve`.

    Returns:
        The front. Under `traffic` or `uncertainty`, its figures are those of each plan's `expected`.
    """
    if not (isinstance(points, Integral) and 2 <= points <= MOST_POINTS):
        raise InputError(f"points must be a whole number from 2 to {MOST_POINTS:,}, found {points!r}")
    names = [solvers.find_solver(each).name for each in beside]
    problem = scenario if isinstance(scenario, Problem) else build_problem(scenario, progress)
    with whole_run(problem.seed if seed is None else seed, time_limit_s, progress, margin, threads) as run:
        plans, others = _explore(Trials(problem, solver, run), points), []
        for done, (name, other) in enumerate(zip(names, beside, strict=True)):
            if run.should_stop():
                break
            progress("Other solvers", done, len(names))
            try:
                left_s = run.time_limit_s - run.elapsed_s
                others.append(solve(problem, other, seed=seed, time_limit_s=max(left_s, 1e-3), certify=False))
            except InputError as error:
                warnings.warn(f"{name} has no plan to show: {error}", InputWarning, 2)
        return Front(plans, others, run.status)


def _explore(trials: Trials, points: int) -> list[Plan]:
    run, usual = trials.run, trials.solve(Prices(cost=1))
    latency_ms, energy_j = (max(figure_of(usual, name), 1e-12) for name in ("latency", "energy"))
    places, snapshots, plans = list[np.ndarray](), list[Plan](), list[Plan]()
    front = [trials.scored(usual)]
    while len(plans) < max(_TRIALS_A_POINT * points, len(_GRID) + points) and not run.should_stop():
        run.progress("Points", min(len(front), points), points)
        if len(plans) < len(_GRID):
            place = np.array(_GRID[len(plans)])
        elif len(front) >= points or not len(place := _in_the_widest_gap(places, plans)):
            break
        start = snapshots[np.linalg.norm(place - places, axis=1).argmin()] if places else None
        latency, late = 10.0**place
        prices = Prices(latency=latency / latency_ms, energy=1 / energy_j, late=late)
        places.append(place)
        snapshots.append(trials.solve(prices, start))
        plans.append(trials.scored(snapshots[-1]))
        front = undominated([*front, plans[-1]])
    while len(front) > points:  # the one with the nearest neighbours goes
        spots = _on_even_scales(front)
        del front[np.sort(np.linalg.norm(spots[:, None] - spots, axis=2))[:, :3].sum(axis=1).argmin()]
    return sorted(front, key=lambda plan: figure_of(plan, "latency"))


def undominated(plans: list[Plan]) -> list[Plan]:
    """Of those that are nearly equal, the first."""
    figures = np.array([[figure_of(plan, name) for name in AXES] for plan in plans])
    covers = (figures[:, None] <= figures).all(axis=2)  # [a, b]: a is as good as b
    twins = np.isclose(figures[:, None], figures, rtol=_ALIKE, atol=0).all(axis=2)
    beaten = np.where(twins, np.tri(len(plans), k=-1, dtype=bool).T, covers)
    return [plans[index] for index in np.flatnonzero(~beaten.any(axis=0))]


def _on_even_scales(plans: list[Plan]) -> np.ndarray:
    """They spread the front's knee, where the useful plans are, and shrink its far ends."""
    latency, energy, late = np.array([[figure_of(plan, name) for name in AXES] for plan in plans]).T
    return np.column_stack([latency.min() / latency.clip(1e-12), energy.min() / energy.clip(1e-12), late**0.5])


def _in_the_widest_gap(places: list[np.ndarray], plans: list[Plan]) -> np.ndarray:
    """Empty if none is left."""
    figures, spots = _on_even_scales(plans), np.array(places)
    a, b = np.concatenate([Delaunay(spots).simplices[:, pair] for pair in ([0, 1], [1, 2], [0, 2])]).T
    middles = (spots[a] + spots[b]) / 2
    clear = np.linalg.norm(middles[:, None] - spots, axis=2).min(axis=1)
    gaps = np.linalg.norm(figures[a] - figures[b], axis=1) * np.where(clear > _CLOSEST, clear**0.5, 0)
    return np.asarray(middles[gaps.argmax()]) if gaps.max() > 0 else np.empty(0)
