"""A feasible decision from each user's cut, encoding and server: what a policy of one's own leaves to us."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from optimizer.costs.evaluator import Work, cost_of, decided_splits, evaluate, work_of
from optimizer.costs.rates import trimmed_power_w
from optimizer.problems.problem import Decision, Problem
from optimizer.solvers.assignment import (
    admit,
    greedy_subchannels,
    nearest_allowed_cut,
    planning_rates_bps,
    project_units,
)
from splitcore.errors import InputError

_TRIED_UNITS = 24
_EARLY, _BUSIEST = 0.9, 0.8  # shares of the deadline to aim at, and of the time that a stream may keep its units busy


def complete(problem: Problem, cut: ArrayLike, encoding: ArrayLike = 0, cloud: ArrayLike = False) -> Decision:
    """Add subchannels, powers and edge units to a choice of cuts.

    Subchannels and powers are the baselines'. Each user gets the units that cost it least, with a tenth of its deadline
    to spare and, under `traffic`, enough to keep up; an AP that has too few takes the same number from each.

    Args:
        problem: From `build_problem`, or as a policy is given it.
        cut: [users], or one for all: an index into the user's cuts. One past its last, or barred, is the device.
        encoding: Likewise: 0 is the cut's own, and takes the place of one that the cut lacks or that is barred.
        cloud: Likewise: true to run the tail in the cloud, if there is one.

    Returns:
        A feasible decision. A user for whom there is no room stays on its device, and one who may not gets the nearest
        cut that it may use, in the cloud if its AP is too full.

    Raises:
        InputError: A choice is not a whole number from 0, or there is no room for a user who must offload.
    """
    given = {"cut": cut, "encoding": encoding, "cloud": cloud}
    decision = _allowed(problem, *(_per_user(problem, name, values) for name, values in given.items()))
    if problem.cloud:
        decision.cloud |= problem.must_offload & _crowded(problem)
    decision.subchannel = _subchannels(problem, decision)
    remote = decision.subchannel[0] >= 0
    decision.cut = np.where(remote, decision.cut, problem.last_cut)
    decision.power_w = trimmed_power_w(problem, decision)
    units = _cheapest_units(problem, decision, work_of(problem, decided_splits(problem, decision)))
    decision.edge_units = np.where(decision.cloud, units, project_units(problem, units, remote & ~decision.cloud))
    return decision


def _per_user(problem: Problem, name: str, given: ArrayLike) -> np.ndarray:
    values = np.asarray(given)
    if values.shape not in ((), (problem.users,)) or values.dtype.kind not in "biu" or values.min() < 0:
        raise InputError(f"{name} should be a whole number from 0, or one for each of the {problem.users:,} users")
    return np.broadcast_to(values, problem.users).astype(np.int64)


def _allowed(problem: Problem, cut: np.ndarray, encoding: np.ndarray, cloud: np.ndarray) -> Decision:
    decision = problem.all_on_device()
    decision.cut = np.minimum(cut, problem.last_cut)
    others = np.diff(problem.encodings.first)[problem.model, decision.cut] if problem.encodings else 0
    decision.encoding = np.where(encoding <= others, encoding, 0)
    barred = ~work_of(problem, decided_splits(problem, decision)).allowed
    decision.cut = np.where(barred, nearest_allowed_cut(problem, decision.cut), decision.cut)
    decision.encoding[barred] = 0
    decision.cloud = (cloud > 0) & (decision.cut != problem.last_cut) & bool(problem.cloud)
    return decision


def _subchannels(problem: Problem, decision: Decision) -> np.ndarray:
    """The greedy rule knows neither encodings nor a cloud, so it is given problems that need neither."""
    wanted, cuts = decision.cut != problem.last_cut, np.arange(problem.allowed.shape[1])
    allowed = problem.allowed | (cuts == decision.cut[:, None])  # a cut may be open only in the chosen encoding
    if not decision.cloud.any():
        return greedy_subchannels(replace(problem, allowed=allowed), wanted)
    # First the units, of which the cloud's users need none; then the subchannels, for which all compete.
    excused = decision.cloud[:, None] & (cuts == problem.last_cut[:, None])
    at_edge = admit(replace(problem, allowed=allowed | excused), wanted & ~decision.cloud, problem.min_units)
    unlimited = replace(problem, allowed=allowed, units_per_ap=np.inf, site_table=None)
    return greedy_subchannels(unlimited, at_edge | decision.cloud)


def _crowded(problem: Problem) -> np.ndarray:
    """Users whose AP lacks the units for all of its users who must offload."""
    needed = problem.min_units * (problem.pooled or np.bincount(problem.ap, problem.must_offload, problem.aps))
    return np.asarray((needed > problem.ap_units)[problem.ap])


def _cheapest_units(problem: Problem, decision: Decision, work: Work) -> np.ndarray:
    outcome = evaluate(problem, decision, planning_rates_bps(problem, decision))
    units = np.geomspace(problem.min_units, problem.max_units, _TRIED_UNITS)
    speedup = units[:, None] ** problem.speedup_exponent
    edge_s, fewest = work.unit_s / speedup, speedup[0]
    latency_s = outcome.latency_s + edge_s - edge_s[0]
    energy_j = outcome.energy_j + work.unit_power_w * work.unit_s * (speedup**2 - fewest**2)
    overrun_s = np.maximum(latency_s - _EARLY * problem.deadline_s, 0)
    cost = cost_of(problem, problem.weights, latency_s, overrun_s, energy_j, speedup)
    if problem.traffic:
        in_turn = decision.cloud | (not problem.pooled)
        cost[:-1][(in_turn & (edge_s * problem.frame_rate_hz > _BUSIEST))[:-1]] = np.inf
    return np.asarray(units[cost.argmin(axis=0)])
