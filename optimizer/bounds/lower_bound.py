"""A cost that no feasible plan can beat.

Interference between cells is dropped, which leaves one problem per AP. There, three relaxations are combined:
each user's least cost alone (`single_user`); a price on edge units in place of their limit; and an assignment
of users to uplink places. The k-th weakest user of a subchannel hears k others, each at `min_received` or more.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import linear_sum_assignment, minimize_scalar

from optimizer.bounds.association import bound_over_aps
from optimizer.bounds.single_user import Relaxation, costs_alone, costs_on, relaxation_of
from optimizer.bounds.tight import tightened
from optimizer.compiled.threads import parallel_map, using_threads
from optimizer.costs.best_response import edge_limits
from optimizer.problems.problem import Problem
from splitcore.errors import InputError
from splitcore.progress import Progress, silent

_EXACT_PLACES = 20_000  # (user, place) pairs to cost exactly; a user's worse places count as the last of these
_FEWEST_EXACT = 8
_LARGEST_ASSIGNMENT = 4_000_000
_ROUNDING = 1e-8  # relative; covers the tolerance of the one-dimensional minima and of the constraints


def lower_bound(
    problem: Problem, *, tight: bool = False, progress: Progress = silent, stop: Callable[[], bool] | None = None
) -> float:
    """Bound the cost from below. By default it ignores interference between cells, so it is loose where that dominates.

    Args:
        problem: From `build_problem`.
        tight: Count the uplink's interference within each cell and between neighbours. It takes far longer than a
            solve, and changes nothing if the APs are a decision.
        progress: If `tight`, called along the way with the stage's name, the steps done and the steps in all.
        stop: If `tight`, asked along the way. Once it gives True, the bound so far is returned.

    Returns:
        A cost, without unit like `Plan.cost`, that no feasible plan can beat: with any APs if those are a
        decision, else with the problem's.

    Raises:
        InputError: The radio is scheduled or the edge pooled.
    """
    if problem.shared:
        raise InputError("there is no lower bound for a scheduled radio or a pooled edge")
    with using_threads():
        if problem.roaming is not None:
            return bound_over_aps(problem) * (1 - _ROUNDING)
        relaxed = relaxation_of(problem)
        totals, prices = _cell_by_cell(problem, relaxed)
        total = (
            tightened(problem, relaxed, totals, prices, progress, stop or (lambda: False))
            if tight
            else sum(totals.values())
        )
    return float((relaxed.local_cost[np.diff(relaxed.first) == 0].sum() + total) / problem.users) * (1 - _ROUNDING)


def _cell_by_cell(problem: Problem, relaxed: Relaxation) -> tuple[dict[int, float], np.ndarray]:
    """The least total of each AP's users who may gain by offloading, and the price of a unit that gives it."""
    contending, prices = np.diff(relaxed.first) > 0, np.zeros(problem.aps)

    def of_cell(ap: int) -> float:
        users, supply = problem.cells[ap][contending[problem.cells[ap]]], problem.ap_units[ap]
        tried = {0.0, _best_price(problem, relaxed, users, supply)}
        totals = [(_assigned(problem, relaxed, users, each) - _rent(supply, each), each) for each in tried]
        total, prices[ap] = max(totals)
        return total

    aps = np.unique(problem.ap[contending]).tolist()
    return dict(zip(aps, parallel_map(of_cell, aps), strict=True)), prices


def _rent(supply: float, price: float) -> float:
    return price * supply if price else 0.0


def _best_price(problem: Problem, relaxed: Relaxation, users: np.ndarray, supply: float) -> float:
    """Any price gives a bound; this looks for the one that gives the highest."""
    if len(users) * problem.max_units <= supply:
        return 0.0
    typical = costs_alone(problem, relaxed, users, 0.0).mean() / problem.min_units

    def loss(log_ratio: float) -> float:
        price = typical * math.exp(log_ratio)
        return _rent(supply, price) - costs_alone(problem, relaxed, users, price).sum()

    return float(typical * math.exp(minimize_scalar(loss, bounds=(-9, 6), options={"xatol": 0.01}).x))


def _assigned(problem: Problem, relaxed: Relaxation, users: np.ndarray, price: float) -> float:
    """The least total when no two of one AP's `users` take the same uplink place."""
    depth = min(problem.users_per_subchannel, len(users))
    if len(users) * problem.subchannels * depth > _LARGEST_ASSIGNMENT:
        return float(costs_alone(problem, relaxed, users, price).sum())
    noise_w = problem.noise_w[0] + np.arange(depth) * problem.min_received_w
    gain = np.where(problem.usable[0, users], problem.own_gain[0, users], 0)
    snr_per_w = (gain[..., None] / (noise_w * problem.snr_gap)).reshape(len(users), -1)
    count = min(snr_per_w.shape[1], max(_FEWEST_EXACT, _EXACT_PLACES // problem.users))
    top = np.argpartition(-snr_per_w, count - 1, axis=1)[:, :count]
    exact = costs_on(relaxed, edge_limits(problem), price, users, np.take_along_axis(snr_per_w, top, axis=1))
    # Letting a user who must offload stay out, at the price of its worst place, only relaxes the problem.
    worst = exact.max(axis=1, where=np.isfinite(exact), initial=0)
    outside = np.where(problem.must_offload[users], worst, relaxed.local_cost[users])
    costs = np.where(snr_per_w > 0, worst[:, None], np.inf)
    np.put_along_axis(costs, top, exact, axis=1)
    savings = np.minimum(costs - outside[:, None], 0)
    rows, places = linear_sum_assignment(savings)
    outside[rows] = np.minimum(outside[rows], costs[rows, places])
    return float(outside.sum())
