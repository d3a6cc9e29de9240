"""The lower bound when the AP is a decision: prices on each AP's units and places, and each user at its cheapest AP.

A user's least cost at an AP is concave in the price, so a line between two computed prices lies below it. The APs at
which a user has no candidate count as one, with the best of their gains and speeds and the lowest of all prices.
"""

import math
from dataclasses import replace

import numpy as np

from optimizer.bounds.single_user import costs_alone, relaxation_of
from optimizer.compiled import kernel
from optimizer.compiled.threads import blocks, parallel_map
from optimizer.problems.association import ApCandidates, candidates_of, copies
from optimizer.problems.problem import Problem, SiteTable
from optimizer.radio.channels import Channels, gain, mean_gain_of

_PRICES = np.append(0, np.geomspace(0.01, 30, 10))  # as shares of a user's cost for each unit
_STEPS, _BLOCK_USERS = 400, 200
_DEEPEST_DRAW = 53 * math.log(2)  # no generated fade is larger


def bound_over_aps(problem: Problem) -> float:
    candidates = candidates_of(problem)
    limited = np.isfinite(problem.ap_units)
    relaxed = relaxation_of(candidates.problem)
    typical = float(np.median(relaxed.options["least_cost"])) if len(relaxed.options) else 0.0
    prices = _PRICES * typical / problem.min_units if limited.any() and typical else np.zeros(1)
    costs, user, ap = _priced(candidates.problem, prices), candidates.user, candidates.problem.ap
    if (rest := _other_aps(problem, candidates)) is not None:
        costs = np.vstack([costs, _priced(rest[0], prices)])
        user, ap = np.append(user, rest[1]), np.append(ap, np.full(len(rest[1]), -1))
    order = np.argsort(user, kind="stable")
    local_cost = relaxed.local_cost[candidates.first[:-1]]
    return _best_dual(problem, costs[order], prices, user[order], ap[order], local_cost, typical) / problem.users


def _priced(problem: Problem, prices: np.ndarray) -> np.ndarray:
    """[users, prices]"""
    relaxed, users = relaxation_of(problem), np.arange(problem.users)
    return np.column_stack([costs_alone(problem, relaxed, users, price) for price in prices])


def _other_aps(problem: Problem, candidates: ApCandidates) -> tuple[Problem, np.ndarray] | None:
    """One AP that is at least as good as each at which a user has no candidate; and the users who have such APs."""
    assert problem.roaming is not None
    users = np.flatnonzero(problem.roaming & (np.diff(candidates.first) < problem.aps))
    if not len(users):
        return None
    fastest = 0 if problem.site_table is None else problem.site_table.speed.argmax()
    there = copies(problem, users).associated(np.full(len(users), fastest))

    def best_gains(rows: slice) -> np.ndarray:
        return _best_gains(problem.channels, problem.aps, users[rows], candidates.first, candidates.problem.ap)

    found = parallel_map(best_gains, blocks(len(users), _BLOCK_USERS))
    best = np.ascontiguousarray(np.hstack(found)[..., None, None])
    channels = Channels(np.zeros(len(users), np.int64), best, best[0, :, 0], there.channels.key, 1)
    site = SiteTable(problem.ap_units.max(keepdims=True), np.ones(1))
    return replace(there, channels=channels, sites_m=problem.sites_m[:1], site_table=site), users


@kernel
def _best_gains(
    channels: Channels, aps: int, users: np.ndarray, first: np.ndarray, candidate_ap: np.ndarray
) -> np.ndarray:
    """Over all subchannels of the APs at which a user has no candidate, [link, users]."""
    best, mean = np.zeros((2, len(users))), np.empty(aps)
    for row, user in enumerate(users):
        for ap in range(aps):
            mean[ap] = mean_gain_of(channels.near, channels, user, ap)
        for candidate in range(first[user], first[user + 1]):
            mean[candidate_ap[candidate]] = -1
        strongest = int(mean.argmax())  # it goes first, and rules out most of the others
        for link in range(2):
            for step in range(aps):
                ap = (strongest + step) % aps
                if mean[ap] >= 0 and (channels.given.shape[0] or mean[ap] * _DEEPEST_DRAW > best[link, row]):
                    for m in range(channels.subchannels):
                        best[link, row] = max(best[link, row], gain(channels, link, user, ap, m))
    return best


def _best_dual(
    problem: Problem,
    costs: np.ndarray,
    prices: np.ndarray,
    user: np.ndarray,
    ap: np.ndarray,
    local_cost: np.ndarray,
    typical: float,
) -> float:
    """Any prices give a bound. Climb along the subgradient, in steps that shrink, and keep the highest."""
    limited, rows = np.isfinite(problem.ap_units), np.arange(len(user))
    supply = np.array(
        [
            np.where(limited, problem.ap_units, 0),
            np.full(problem.aps, problem.subchannels * problem.users_per_subchannel),
        ]
    )
    highest = np.array([limited * prices[-1], np.full(problem.aps, np.inf)])
    scale = typical / np.array([[problem.min_units], [1]])
    with np.errstate(invalid="ignore"):  # a user who must offload may have no option at some AP
        slopes = np.nan_to_num(np.diff(costs) / np.diff(prices))
    slopes = np.column_stack([slopes, np.zeros(len(costs))])
    price, best, starts = np.zeros(supply.shape), -np.inf, np.searchsorted(user, np.arange(problem.users))
    for step in np.geomspace(0.3, 3e-4, _STEPS):
        at = np.where(ap < 0, price.argmin(axis=1)[:, None], ap)
        unit_price, place_price = np.take_along_axis(price, at, axis=1)
        piece = np.searchsorted(prices, unit_price, "right") - 1
        cost = costs[rows, piece] + slopes[rows, piece] * (unit_price - prices[piece]) + place_price
        least = np.minimum(np.minimum.reduceat(cost, starts), local_cost)
        best = max(best, float(least.sum() - (price * supply).sum()))
        taken = (cost == least[user]) & (cost < local_cost[user])
        share = taken / np.maximum(np.bincount(user, taken), 1)[user]
        wanted = share * slopes[rows, piece], share
        excess = np.array([np.bincount(at[k], wanted[k], problem.aps) for k in range(2)]) - supply
        if not (price.any() or (excess * (highest > 0)).max() > 0):
            break
        price = (price + step * scale * (excess / np.maximum(supply, problem.min_units)).clip(-1, 1)).clip(0, highest)
    return best
