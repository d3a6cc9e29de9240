"""Euclidean projections onto the feasible shares and edge units."""

import numpy as np

from optimizer.compiled import kernel
from optimizer.problems.problem import Problem
from optimizer.solvers.ligd.layout import Link, Shares


@kernel
def step_shares(link: Link, shares: Shares, gradient: np.ndarray, step: float) -> tuple[Shares, float, float]:
    """Step against the gradient, and project each user's shares onto its usable subchannels' simplex.

    Returns the new shares, the gradient's inner product with the move, and the move's squared length.
    """
    subchannels, users = link.own.shape
    # A user's present subchannels alone give a threshold no higher than the true one. It rules out most others.
    threshold, held = np.full(users, -1.0), np.zeros(users)
    for e in range(len(shares.value)):
        m, place = shares.subchannel[e], shares.place[e]
        threshold[place] += shares.value[e] - step * gradient[m, place]
        held[place] += 1
    for i in range(users):
        threshold[i] = threshold[i] / held[i] if held[i] else np.inf

    rows, places = np.empty(gradient.size, np.int64), np.empty(gradient.size, np.int64)
    before, row = np.empty(gradient.size), np.zeros(users)
    count = e = 0
    for m in range(subchannels):
        while e < len(shares.value) and shares.subchannel[e] == m:
            row[shares.place[e]] = shares.value[e]
            e += 1
        for place in range(users):
            if row[place] or (-step * gradient[m, place] > threshold[place] and link.own[m, place] >= link.least_own):
                rows[count], places[count], before[count] = m, place, row[place]
                row[place] = 0
                count += 1
    moved = np.empty(count)
    for e in range(count):
        moved[e] = before[e] - step * gradient[rows[e], places[e]]
    _raise_thresholds(places, moved, threshold)

    kept, slope, length = 0, 0.0, 0.0
    for e in range(count):
        value = max(moved[e] - threshold[places[e]], 0.0)
        slope += gradient[rows[e], places[e]] * (value - before[e])
        length += (value - before[e]) ** 2
        if value > 0:
            rows[kept], places[kept], moved[kept] = rows[e], places[e], value
            kept += 1
    return Shares(rows[:kept].copy(), places[:kept].copy(), moved[:kept].copy()), slope, length


@kernel
def _raise_thresholds(owner: np.ndarray, values: np.ndarray, threshold: np.ndarray) -> None:
    """Michelot's iteration: raise each threshold until what stands above it sums to 1."""
    for _ in range(len(values) + 1):  # each pass but the last leaves a value behind
        total, above = np.zeros(len(threshold)), np.zeros(len(threshold))
        for e in range(len(values)):
            if values[e] > threshold[owner[e]]:
                total[owner[e]] += values[e]
                above[owner[e]] += 1
        rising = False
        for i in range(len(threshold)):
            if above[i] and (total[i] - 1) / above[i] > threshold[i]:
                threshold[i], rising = (total[i] - 1) / above[i], True
        if not rising:
            return


def project_units(problem: Problem, units: np.ndarray, remote: np.ndarray) -> np.ndarray:
    """The nearest units within each user's range and each AP's total: one shift per AP, found by bisection."""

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
