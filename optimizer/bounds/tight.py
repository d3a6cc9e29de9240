"""The slower, tighter bound: a Lagrangian relaxation of neighbouring cells' uplinks, with all their interference.

The rule that a user takes one subchannel is replaced by a multiplier for each user. Then each subchannel can be filled
on its own (`branch_and_bound`), and any multipliers and the subchannels' values add up to a bound. The sets that were
met give a cutting-plane model of it. Cells are taken alone, then joined for as long as the work allows.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import minimize

from optimizer.bounds.branch_and_bound import (
    CANDIDATE,
    LEVEL,
    Subproblem,
    cost_alone,
    curves_of,
    empty_power_problem,
    least_value,
)
from optimizer.bounds.single_user import Relaxation, costs_alone
from optimizer.compiled import inner_kernel
from optimizer.compiled.threads import parallel_map
from optimizer.problems.problem import Problem
from optimizer.radio.channels import UPLINK, Channels, by_cell, gain, gains_between_cells, most_coupled
from splitcore.progress import Progress

_WIDER, _NARROWER, _AS_HOPED = 1.6, 0.6, 0.6  # the trust region widens if a step gains this share of its hope
_MOST_PASSES, _KEPT_SETS, _NEIGHBOURS = 30, 40, 3
_MOST_CANDIDATES, _MOST_SENDERS = 1_500, 40
_USER_WORK, _FEWEST_USERS = 1_000_000, 100  # an ascent's budget, in steps of the search, so that it is repeatable
_LIGHT = 0.2  # of the budget. Joining cells multiplies the work, so only those that took less are joined
_CLOSE, _TOLERANCE, _LEAST_RADIUS = 2e-4, 1e-4, 0.003  # as shares of the cost
_WORTH = 0.97  # of a multiplier while choosing it. Of equally good multipliers the lower leave fewer sets to try
_FIRST_MARKUP = 1.03  # a user's first multiplier, over its cost alone
_LBFGS: Any = {"maxiter": 60}
_MOST_COSTS = 5_000_000  # curves x subchannels


def tightened(
    problem: Problem,
    relaxed: Relaxation,
    totals: dict[int, float],
    prices: np.ndarray,
    progress: Progress,
    stop: Callable[[], bool],
) -> float:
    """Raise the sum of `totals`, a bound for the contending users of each AP. `prices`, [aps], are for an edge unit."""
    contending, multipliers = np.diff(relaxed.first) > 0, np.zeros(problem.users)
    coupling = gains_between_cells(problem.channels)[0]
    bounds: dict[tuple[int, ...], float] = {(ap,): total for ap, total in totals.items()}
    fresh, stuck = list(bounds), set[tuple[int, ...]]()
    for (ap,) in fresh:
        users = problem.cells[ap][contending[problem.cells[ap]]]
        alone = costs_alone(problem, relaxed, users, prices[ap])
        multipliers[users] = np.minimum(_FIRST_MARKUP * alone, relaxed.local_cost[users])
    level = 0
    while fresh:
        level += 1
        for done, cells in enumerate(fresh):
            if stop():
                return sum(bounds.values())
            progress(f"Tightening the bound, level {level}", done, len(fresh))
            users = np.concatenate([problem.cells[ap][contending[problem.cells[ap]]] for ap in cells])
            rent = sum(prices[ap] * problem.ap_units[ap] for ap in cells if prices[ap])
            group = _CellGroup(problem, relaxed, cells, users, prices)
            bound, multipliers[users], light = group.ascend(multipliers[users], stop)
            bounds[cells] = max(bounds[cells], bound - rent)
            stuck |= set() if light else {cells}
        fresh = []
        for one, other in _pairs([cells for cells in bounds if cells not in stuck], coupling):
            fresh.append(one + other)
            bounds[one + other] = bounds.pop(one) + bounds.pop(other)
    return sum(bounds.values())


def _pairs(groups: list[tuple[int, ...]], coupling: np.ndarray) -> list[tuple[tuple[int, ...], tuple[int, ...]]]:
    """Disjoint pairs of groups of APs that are each other's neighbours: the smallest first, then the most coupled."""
    if len(groups) < 2:
        return []
    sizes, pairs, taken = np.array(list(map(len, groups))), [], set[int]()
    members = by_cell(np.repeat(np.arange(len(groups)), sizes), len(groups))
    between = members @ (members @ coupling[np.ix_(*[np.concatenate(groups)] * 2)]).T
    others = most_coupled(between, _NEIGHBOURS)
    one, other = np.repeat(np.arange(len(groups)), others.shape[1]), others.ravel()
    for index in np.lexsort((-between[one, other] - between[other, one], sizes[one] + sizes[other])):
        if taken.isdisjoint(both := (one[index], other[index])):
            pairs.append((groups[both[0]], groups[both[1]]))
            taken.update(both)
    return pairs


class _CellGroup:
    def __init__(
        self, problem: Problem, relaxed: Relaxation, cells: tuple[int, ...], users: np.ndarray, prices: np.ndarray
    ) -> None:
        self._problem, self._cells, self._users = problem, np.array(cells), np.sort(users)
        self._order = np.argsort(users)
        self._local_cost = relaxed.local_cost[self._users]
        self._curves, self._knots = curves_of(problem, relaxed, self._users, prices)
        self._owner = np.searchsorted(self._users, self._curves["user"])
        self._most = min(problem.users_per_subchannel * len(cells), len(users))
        self._alone: dict[int, np.ndarray] = {}  # by subchannel: each curve's cost, and best power
        self._sets: dict[tuple[int, ...], float] = {}  # a subchannel and its users, and their cost
        self._scale = 1.0

    def ascend(self, multipliers: np.ndarray, stop: Callable[[], bool]) -> tuple[float, np.ndarray, bool]:
        """The highest bound, its multipliers, and whether that was light work."""
        best, centre, trial, hoped = -np.inf, multipliers[self._order], multipliers[self._order], -np.inf
        self._scale, radius = max(centre.mean(), 1e-300), 0.02
        budget = left = _USER_WORK * max(len(centre), _FEWEST_USERS)
        fits = self._most <= _MOST_SENDERS and len(self._curves) * self._problem.subchannels <= _MOST_COSTS
        for _ in range(_MOST_PASSES if fits else 0):
            bound, work = self._pass(trial, left // 3)
            if np.isnan(bound):
                left = 0
                break
            if np.isfinite(best):
                radius *= _WIDER if bound - best > _AS_HOPED * (hoped - best) else _NARROWER if bound < best else 1
            if bound > best:
                best, centre = bound, trial
            (trial, hoped), left = self._propose(centre, radius), left - work
            if hoped - best < _CLOSE * abs(best) or radius < _LEAST_RADIUS or stop():
                break
        return best, centre[np.argsort(self._order)], fits and left > (1 - _LIGHT) * budget

    def _pass(self, multipliers: np.ndarray, budget: int) -> tuple[float, int]:
        """The bound at these multipliers, and the work that it took; NaN if that would be more than the budget."""
        subchannels, total, work = self._problem.subchannels, float(multipliers.sum()), 0
        for first in range(0, subchannels, 16):
            batch = range(first, min(first + 16, subchannels))
            allowed = (budget * batch.stop // subchannels - work) // len(batch) * 4
            for value, spent, sets in parallel_map(partial(self._fill, multipliers, allowed), batch):
                total, work = total + value, work + spent
                self._sets |= {key: min(cost, self._sets.get(key, cost)) for key, cost in sets.items()}
            if np.isnan(total) or work > budget:
                return np.nan, work
        return total, work

    def _fill(self, multipliers: np.ndarray, budget: int, m: int) -> tuple[float, int, dict[tuple[int, ...], float]]:
        multiplier = multipliers[self._owner]
        cost, at = self._alone.setdefault(m, np.full((2, len(multiplier)), np.nan))
        hopeful = self._curves["least_cost"] < multiplier + 0.05 * self._scale
        hopeful &= self._problem.usable[0, self._curves["user"], m]
        if len(new := np.flatnonzero(hopeful & np.isnan(cost))):
            cost_alone(subproblem := self._subproblem(m, new, 0))
            cost[new], at[new] = subproblem.candidates["value"], subproblem.candidates["at"]
        ranked = np.flatnonzero(hopeful)[np.argsort((cost - multiplier)[hopeful], kind="stable")]
        sets: dict[tuple[int, ...], float] = {
            (m, self._owner[curve]): cost[curve] for curve in ranked[:_KEPT_SETS][::-1]
        }
        ranked = ranked[(cost < multiplier)[ranked]]
        if len(ranked) > _MOST_CANDIDATES:
            return np.nan, 0, {}
        subproblem = self._subproblem(m, ranked, len(ranked))
        for name, values in (("multiplier", multiplier), ("value", cost - multiplier), ("at", at)):
            subproblem.candidates[name] = values[ranked]
        value, work = least_value(subproblem, budget)
        for users, kept in zip(subproblem.kept.tolist(), subproblem.kept_value.tolist(), strict=True):
            if users := sorted(user for user in users if user >= 0):
                sets[m, *users] = kept + multipliers[users].sum()
        return value, work, sets

    def _subproblem(self, m: int, curves: np.ndarray, pairs: int) -> Subproblem:
        problem, users = self._problem, self._curves["user"][curves]
        candidates, gains = np.zeros(len(curves), CANDIDATE), np.empty((len(curves), len(self._cells)))
        _fill_gains(problem.channels, users, self._cells, m, gains)
        candidates["curve"], candidates["user"] = curves, self._owner[curves]
        candidates["cell"] = (problem.ap[users, None] == self._cells).argmax(axis=1)
        candidates["per_j_bit"] = self._curves["per_j_bit"][curves]
        needed_w = problem.min_received_w / problem.own_gain[0, users, m]
        least_w = needed_w.clip(problem.min_power_w[0], problem.max_power_w[0])
        candidates["low"], candidates["high"] = np.log(least_w), np.log(problem.max_power_w[0])
        candidates["at"] = np.maximum(candidates["high"] - 1, candidates["low"])
        return Subproblem(
            candidates,
            gains / problem.noise_w[0],
            problem.users_per_subchannel,
            float(problem.snr_gap),
            problem.channels.sic_residual,
            empty_power_problem(self._most, self._knots, float(problem.width_hz[0]), _TOLERANCE * self._scale),
            np.zeros(self._most, LEVEL),
            np.empty(pairs + 1),
            np.empty((pairs, pairs)),
            np.full((_KEPT_SETS, self._most), -1),
            np.full(_KEPT_SETS, np.inf),
        )

    def _propose(self, centre: np.ndarray, radius: float) -> tuple[np.ndarray, float]:
        """The multipliers near `centre` that are best if no other sets exist, and the bound that they would give."""
        known = sorted((self._sets | {(m,): 0.0 for m in range(self._problem.subchannels)}).items())
        subchannel, cost = np.array([key[0] for key, _ in known]), np.array([cost for _, cost in known]) / self._scale
        ends = np.cumsum([0, *(len(key) - 1 for key, _ in known)])
        users = [user for key, _ in known for user in key[1:]]
        members: Any = sparse.csr_array((np.ones(len(users)), users, ends), (len(known), len(centre)))
        first, by_user = np.searchsorted(subchannel, np.arange(self._problem.subchannels)), members.T.tocsr()

        def loss(multipliers: np.ndarray, blur: float, worth: float) -> tuple[float, np.ndarray]:
            """Each subchannel's least value is blurred, so that it has a gradient."""
            value = cost - members @ multipliers
            least = np.minimum.reduceat(value, first)
            weight = np.exp(np.maximum((least[subchannel] - value) / blur, -40))
            total = np.add.reduceat(weight, first)
            gradient = by_user @ (weight / total[subchannel]) - worth
            return (blur * np.log(total) - least).sum() - worth * multipliers.sum(), gradient

        multipliers = centre / self._scale
        reach = radius * np.maximum(multipliers, 0.2)
        highest = np.minimum(multipliers + reach, self._local_cost / self._scale)
        box: Any = np.column_stack([multipliers - reach, highest])
        for blur in (radius / 10, radius / 50):
            found = minimize(loss, multipliers, (blur, _WORTH), "L-BFGS-B", jac=True, bounds=box, options=_LBFGS)
            multipliers = found.x
        return np.minimum(multipliers * self._scale, self._local_cost), -loss(multipliers, 1e-12, 1)[0] * self._scale


@inner_kernel
def _fill_gains(channels: Channels, users: np.ndarray, cells: np.ndarray, m: int, gains: np.ndarray) -> None:
    for row in range(len(users)):
        for column in range(len(cells)):
            gains[row, column] = gain(channels, UPLINK, users[row], cells[column], m)
