"""Giving out subchannels, powers and edge units within the constraints: the greedy rule, and repairs."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from optimizer.compiled import kernel
from optimizer.costs.evaluator import device_cost, evaluate
from optimizer.costs.rates import chosen_gain, rates_bps, trimmed_power_w
from optimizer.costs.scheduled_rates import lone_rates_bps
from optimizer.problems.problem import Decision, Problem
from optimizer.radio.channels import own_mean_gain
from splitcore.errors import InputError


class NoRoom(InputError):
    """A user who must offload cannot."""


def admit(problem: Problem, wanted: np.ndarray, units: float) -> np.ndarray:
    """Of the `wanted` users, those whom their AP has room for: first who must offload, then the strongest."""
    refuse_if_stuck(problem, ~problem.reachable, "it cannot reach radio.min_received_dbm on any subchannel")
    refuse_if_stuck(
        problem, problem.offload_cuts.sum(axis=1) == 0, "its limits leave it only encodings, which only li-gd-plus uses"
    )
    admitted = (wanted | problem.must_offload) & problem.reachable & problem.offload_cuts.any(axis=1)
    places, strength = problem.places(units), own_mean_gain(problem.channels)
    for cell, room in zip(problem.cells, places, strict=True):
        queue = cell[admitted[cell]]
        admitted[queue[np.lexsort((-strength[queue], ~problem.must_offload[queue]))][room:]] = False
    refuse_if_stuck(problem, ~admitted, "its AP has no subchannel or edge unit left for it")
    return admitted


def greedy_subchannels(problem: Problem, wanted: np.ndarray | None = None, units: float | None = None) -> np.ndarray:
    """Give out subchannels: weakest user first, each takes its best among its AP's least loaded.

    Args:
        problem: From `build_problem`.
        wanted: [users], true for those who want to offload; by default, all. An AP with too little room admits those
            who must offload, then the strongest.
        units: The edge units that each will take, if `units_per_ap` limits them; by default, the fewest.

    Returns:
        Subchannels from 0, [link, users], with -1 on both links for a user who is left out.

    Raises:
        InputError: There is no room for a user who must offload.
    """
    admitted = admit(problem, np.ones(problem.users, bool) if wanted is None else wanted, units or problem.min_units)
    return assign(problem, admitted, np.argsort(own_mean_gain(problem.channels), kind="stable"))


def assign(problem: Problem, admitted: np.ndarray, order: np.ndarray, shares: np.ndarray | None = None) -> np.ndarray:
    """In `order`, each user takes its largest share, [link, users, subchannels], that has room; else the greedy one."""
    order = order[np.argsort(~problem.must_offload[order], kind="stable")]
    order = np.ascontiguousarray(order[admitted[order]])
    shares = np.zeros((0, 0, 0)) if shares is None else shares
    capacity = problem.subchannel_room
    subchannel = _take_in_turn(order, problem.ap, problem.aps, problem.own_gain, problem.usable, shares, capacity)
    stranded = problem.must_offload & (subchannel[0] < 0)
    for ap in np.unique(problem.ap[stranded]):
        _match(problem, problem.cells[ap][admitted[problem.cells[ap]]], subchannel)
    return subchannel


@kernel
def _take_in_turn(
    order: np.ndarray, ap: np.ndarray, aps: int, gain: np.ndarray, usable: np.ndarray, shares: np.ndarray, capacity: int
) -> np.ndarray:
    _, users, subchannels = gain.shape
    taken = np.full((2, users), -1)
    load = np.zeros((2, aps, subchannels), np.int64)
    for user in order:
        for link in range(2):
            best = (-1.0, 0, 0.0)
            for m in range(subchannels):
                if usable[link, user, m] and load[link, ap[user], m] < capacity:
                    share = shares[link, user, m] if shares.shape[0] else 0.0
                    merit = (share, -load[link, ap[user], m], gain[link, user, m])
                    if merit > best:
                        best, taken[link, user] = merit, m
        placed = taken[0, user] >= 0 and taken[1, user] >= 0
        for link in range(2):
            if placed:
                load[link, ap[user], taken[link, user]] += 1
            else:
                taken[link, user] = -1
    return taken


def _match(problem: Problem, cell: np.ndarray, subchannel: np.ndarray) -> None:
    """Taking turns can strand a user who cannot stay on the device; a matching finds room if there is any."""
    worth = np.where(problem.must_offload[cell], len(cell) + 1, 1)[:, None]
    subchannel[:, cell] = -1
    for link in range(2):
        fits = np.repeat(problem.usable[link, cell], problem.users_per_subchannel, axis=1)
        rows, slots = linear_sum_assignment(fits * worth, maximize=True)
        subchannel[link, cell[rows]] = np.where(fits[rows, slots], slots // problem.users_per_subchannel, -1)
    left_out = np.zeros(problem.users, bool)
    left_out[cell] = (subchannel[:, cell] < 0).any(axis=0)
    refuse_if_stuck(problem, left_out, "no subchannel that it can use has room for it")
    subchannel[:, left_out] = -1


def refuse_if_stuck(problem: Problem, shut_out: np.ndarray, cause: str) -> None:
    stuck = shut_out & problem.must_offload
    if stuck.any():
        raise NoRoom(f"user {problem.ids[stuck.argmax()]!r}: max_device_mb makes it offload, but {cause}")


def nearest_allowed_cut(problem: Problem, cut: np.ndarray) -> np.ndarray:
    """`cut` where it is allowed; else the device; else the allowed cut nearest to it."""
    distance = np.abs(np.arange(problem.allowed.shape[1]) - cut[:, None])
    nearest = np.where(problem.allowed, distance, np.inf).argmin(axis=1)
    return np.where((nearest == cut) | problem.must_offload, nearest, problem.last_cut)


def project_units(problem: Problem, units: np.ndarray, remote: np.ndarray) -> np.ndarray:
    """The nearest units within each user's range and each AP's total: one shift per AP, found by bisection."""
    if problem.pooled:
        return np.asarray(np.minimum(units, problem.ap_units[problem.ap]).clip(problem.min_units, problem.max_units))

    def shifted(shift: np.ndarray) -> np.ndarray:
        return np.clip(units - shift[problem.ap], problem.min_units, problem.max_units)

    def over(shift: np.ndarray) -> np.ndarray:
        return np.bincount(problem.ap, shifted(shift) * remote, problem.aps) > problem.ap_units

    low = np.zeros(problem.aps)
    high = np.where(over(low), units.max() - problem.min_units, 0)
    for _ in range(40 if high.any() else 0):
        middle = (low + high) / 2
        too_many = over(middle)
        low, high = np.where(too_many, middle, low), np.where(too_many, high, middle)
    return shifted(high)


def planning_rates_bps(problem: Problem, decision: Decision) -> np.ndarray:
    """The snapshot's. On a scheduled radio few are on the air at once, so there each user's lone rate is far nearer."""
    if problem.scheduled:
        return np.asarray(lone_rates_bps(problem) * (decision.cut != problem.last_cut))
    return rates_bps(problem, decision)


def raise_to_min_received(problem: Problem, decision: Decision) -> Decision:
    """Raise powers to the received-power limit."""
    if problem.scheduled:
        return decision
    with np.errstate(divide="ignore"):
        needed_w = problem.min_received_w / chosen_gain(problem, decision.subchannel)
    decision.power_w = np.minimum(np.maximum(decision.power_w, needed_w), problem.max_power_w[:, None])
    return decision


def repair(problem: Problem, decision: Decision) -> Decision:
    """Raise powers to the received-power limit, trim them at the cap, and keep local whoever is better off so."""
    decision = raise_to_min_received(problem, decision)
    decision.power_w = trimmed_power_w(problem, decision)
    # Leaving only takes interference away, so one pass leaves nobody worse off than on the device.
    worse_off = evaluate(problem, decision).user_cost > device_cost(problem)
    decision.cut = np.where(worse_off, problem.last_cut, decision.cut)
    decision.power_w = trimmed_power_w(problem, decision)
    return decision
