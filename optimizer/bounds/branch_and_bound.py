"""The tight bound's subproblem: which users are worth the most on one uplink subchannel, given a multiplier for each.

`curves_of` puts a convex curve in the uplink's time for a bit under a user's cost. A curve is for one split option,
either on time or late, with the user's best downlink all to itself. Each price on the time past the deadline gives a
line that lies below the cost, and so does any mix of two such lines.

`joint_bound` gives the least that a set of users can cost together, whatever their powers. Gains fix who cancels whom,
so in the logarithms of the powers the total is convex. Newton's method looks for its minimum, and at every step the
tangent plane gives a true bound.

`least_value` is the branch and bound over sets. Users only harm each other, so a set costs at least what its parts cost
apart. Candidates are added one at a time, the least promising first. The optimum among those so far limits what the
rest of a set can gain: a Russian doll search.
"""

import math
from typing import NamedTuple

import numpy as np

from optimizer.bounds.single_user import Relaxation, lagrangian
from optimizer.compiled import inner_kernel
from optimizer.costs.best_response import EdgeLimits, edge_limits
from optimizer.problems.problem import Problem

_LATENESS_PRICES = np.append([0, 0, 0], np.geomspace(0.15, 300, 11))  # as shares of what a late second costs
_APART = 0.002  # of the deadline: the least distance between knots, which rounds the curve's corners
_MOST_STEPS, _LONGEST_STEP = 30, 2.0  # of Newton's method

# A line, and where it touches. `smooth` is the integral of the slopes up to there, which guides the search for powers.
KNOT = np.dtype([(name, "f8") for name in ("s_per_bit", "intercept", "slope", "smooth")])
CURVE = np.dtype([("user", "i8"), ("least_cost", "f8"), ("per_j_bit", "f8")])
SENDER = np.dtype(
    [
        ("curve", "i8"),
        ("per_j_bit", "f8"),
        # Logarithms of powers: the range, the point, and the last point that was accepted.
        ("low", "f8"),
        ("high", "f8"),
        ("at", "f8"),
        ("before", "f8"),
        ("power_w", "f8"),
        ("gradient", "f8"),
        ("step", "f8"),
        ("share", "f8"),  # scratch: its part of one user's noise
    ]
)

# One curve of one user. Its value is its cost less its multiplier.
CANDIDATE = np.dtype(
    [
        *((name, "i8") for name in ("curve", "user", "cell")),
        *((name, "f8") for name in ("per_j_bit", "low", "high", "multiplier", "value", "at")),
    ]
)
LEVEL = np.dtype([("candidate", "i8"), ("value", "f8"), ("multiplier", "f8")])


def curves_of(
    problem: Problem, relaxed: Relaxation, users: np.ndarray, prices: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The CURVEs of these users, and their KNOTs, [curves, knots]. `prices`, [aps], are for an edge unit."""
    theirs = [relaxed.options[relaxed.first[user] : relaxed.first[user + 1]] for user in users]
    options = np.repeat(np.concatenate(theirs), 2)
    late = np.arange(len(options)) % 2 == 1
    options, late = (each[~late | (options["per_late"] > 0)] for each in (options, late))
    per_s, per_overrun_s, bits = (options[name][:, None].copy() for name in ("per_s", "per_overrun_s", "upload_bits"))
    on_time_price = (per_s + per_overrun_s) * _LATENESS_PRICES * (per_overrun_s > 0)
    lateness_price = np.where(late[:, None], per_overrun_s, on_time_price)
    intercept, spare_s = np.empty((2, *lateness_price.shape))
    options["upload_bits"] = 0
    _lines(options, edge_limits(problem), prices[problem.ap], relaxed.best, lateness_price, intercept, spare_s)

    knots, capped = np.zeros(lateness_price.shape, KNOT), 1 / (problem.width_hz[0] * problem.max_bits_per_hz)
    per_s += (options["per_j"] * options["radio_power_w"])[:, None]
    knots["intercept"] = intercept + (late * options["per_late"])[:, None]
    knots["slope"] = (per_s + lateness_price) * bits
    # No link is faster than the cap, so the first line is flat.
    knots["intercept"][:, 0] += knots["slope"][:, 0] * capped
    knots["slope"][:, 0], spare_s[:, :2] = 0, 0
    steps = _APART * options["deadline_s"][:, None] / np.maximum(bits, 1) * np.arange(lateness_price.shape[1])
    touches = np.maximum(spare_s / np.maximum(bits, 1), capped) - steps
    knots["s_per_bit"] = np.minimum.accumulate(touches[:, ::-1], axis=1)[:, ::-1] + steps
    rises = np.diff(knots["s_per_bit"]) * (knots["slope"][:, 1:] + knots["slope"][:, :-1]) / 2
    knots["smooth"][:, 1:] = rises.cumsum(axis=1)

    curves = np.zeros(len(options), CURVE)
    curves["user"], curves["per_j_bit"] = options["user"], options["per_j"] * bits[:, 0]
    curves["least_cost"] = np.maximum(options["least_cost"], knots["intercept"][:, 0])
    return curves, knots


@inner_kernel
def _lines(
    options: np.ndarray,
    edge: EdgeLimits,
    price: np.ndarray,
    best: np.ndarray,
    lateness_price: np.ndarray,
    intercept: np.ndarray,
    spare_s: np.ndarray,
) -> None:
    for row in range(len(options)):
        option, user = options[row], options[row].user
        for k in range(lateness_price.shape[1]):
            cost, overrun_s = lagrangian(
                option, edge, price[user], best[0, user], best[1, user], lateness_price[row, k]
            )
            intercept[row, k], spare_s[row, k] = cost, -overrun_s


@inner_kernel
def on_curve(knots: np.ndarray, curve: int, s_per_bit: float) -> tuple[float, float, float, float]:
    """The height and slope of a line below the cost, that is close to it here; then the smooth curve and its bend."""
    after = 0
    while after < knots.shape[1] and knots[curve, after].s_per_bit <= s_per_bit:
        after += 1
    left, right = knots[curve, max(after - 1, 0)], knots[curve, min(after, knots.shape[1] - 1)]
    past, width = s_per_bit - left.s_per_bit, right.s_per_bit - left.s_per_bit
    per_s = 1 / width if width > 0 else 0.0
    bend = (right.slope - left.slope) * per_s
    slope = left.slope + bend * past
    height = left.intercept + (right.intercept - left.intercept) * past * per_s + slope * s_per_bit
    return height, slope, left.smooth + (left.slope + slope) / 2 * past, bend


class PowerProblem(NamedTuple):
    """Users on one subchannel. Gains are over the noise power."""

    senders: np.ndarray  # of SENDER
    gain: np.ndarray  # [victim, source] after cancellation; on the diagonal, the own gain over the gap to Shannon
    hessian: np.ndarray
    knots: np.ndarray
    s_per_bit_nat: float  # the time for a bit at 1 nat/s/Hz
    tolerance: float


def empty_power_problem(most: int, knots: np.ndarray, width_hz: float, tolerance: float) -> PowerProblem:
    gain, hessian = np.zeros((2, most, most))
    return PowerProblem(np.zeros(most, SENDER), gain, hessian, knots, math.log(2) / width_hz, tolerance)


@inner_kernel
def joint_bound(powers: PowerProblem, count: int, enough: float) -> float:
    """A lower bound for the first `count` senders. It is tight unless it is at least `enough`."""
    senders, bound, accepted, reach = powers.senders, -math.inf, math.inf, 1.0
    for _ in range(_MOST_STEPS):
        cost, smooth = _evaluate(powers, count)
        fall = 0.0
        for i in range(count):
            each = senders[i]
            fall += each.gradient * (each.at - (each.low if each.gradient > 0 else each.high))
        if cost - fall > bound:
            bound = cost - fall
        if bound >= enough or fall <= powers.tolerance:
            break
        if smooth < accepted:
            accepted, reach = smooth, _newton_step(powers, count)
        else:
            reach *= 0.35
        for i in range(count):
            each = senders[i]
            each.at = min(max(each.before + reach * each.step, each.low), each.high)
    return bound


@inner_kernel
def _evaluate(powers: PowerProblem, count: int) -> tuple[float, float]:
    """The total on the users' lines, and on their smooth curves. Both have the same gradient."""
    senders, hessian, cost, smooth = powers.senders, powers.hessian, 0.0, 0.0
    for i in range(count):
        senders[i].power_w, senders[i].gradient = math.exp(senders[i].at), 0.0
        for j in range(i + 1):
            hessian[i, j] = 0.0
    for i in range(count):
        user, noise = senders[i], 1.0
        for j in range(count):
            senders[j].share = powers.gain[i, j] * senders[j].power_w if j != i else 0.0
            noise += senders[j].share
        per_noise = 1 / noise
        snr = powers.gain[i, i] * user.power_w * per_noise
        per_nat, rest = 1 / math.log1p(snr), 1 / (1 + snr)
        s_per_bit, elasticity = powers.s_per_bit_nat * per_nat, snr * rest * per_nat
        height, slope, level, bend = on_curve(powers.knots, user.curve, s_per_bit)
        spent = user.per_j_bit * user.power_w * s_per_bit
        cost, smooth = cost + height + spent, smooth + level + spent
        # The first and second derivatives by -ln(SINR), whose own by ln(power) are the shares, and -1 for the user.
        first = (slope * s_per_bit + spent) * elasticity
        second = first * (2 * elasticity - rest) + bend * (s_per_bit * elasticity) ** 2
        for j in range(count):
            senders[j].share *= per_noise
        for j in range(count):
            mine, own = senders[j].share, 1.0 * (j == i)
            senders[j].gradient += first * (mine - own) + spent * own
            hessian[j, j] += first * mine + spent * own
            for k in range(j + 1):
                theirs, own_too = senders[k].share, 1.0 * (k == i)
                hessian[j, k] += second * (mine - own) * (theirs - own_too) - first * mine * theirs
                hessian[j, k] += spent * elasticity * (own * (theirs - own_too) + own_too * (mine - own))
    return cost, smooth


@inner_kernel
def _newton_step(powers: PowerProblem, count: int) -> float:
    """Set `before` and `step`, with those at the end of their range held there. Returns how much of it to take."""
    senders, hessian, longest = powers.senders, powers.hessian, _LONGEST_STEP
    for i in range(count):  # L D L', with the forward substitution
        each = senders[i]
        held = each.at <= each.low if each.gradient > 0 else each.at >= each.high
        each.before, each.step = each.at, -each.gradient
        pivot = hessian[i, i] + 0.1 * abs(each.gradient) + 1e-3 * powers.tolerance
        for j in range(i):
            for k in range(j):
                hessian[i, j] -= hessian[i, k] * hessian[j, k] * hessian[k, k]
            each.step -= hessian[i, j] * hessian[j, j] * senders[j].step
            pivot -= hessian[i, j] ** 2 * hessian[j, j]
        hessian[i, i] = 0.0 if held or pivot <= 0 else 1 / pivot  # the diagonal holds 1 / D
    for i in range(count - 1, -1, -1):
        for j in range(i + 1, count):
            senders[i].step -= hessian[j, i] * senders[j].step
        senders[i].step *= hessian[i, i]
        longest = max(longest, abs(senders[i].step))
    return _LONGEST_STEP / longest


class Subproblem(NamedTuple):
    """The candidates for one subchannel, by rising value, and room to work in."""

    candidates: np.ndarray
    gain: np.ndarray  # [candidates, cells], over the noise power
    capacity: int
    snr_gap: float
    sic_residual: float
    powers: PowerProblem
    path: np.ndarray  # of LEVEL: the set under study, and the totals up to each member
    least_from: np.ndarray  # [candidates + 1]: the least value of a set of this one and later ones
    pair: np.ndarray  # [candidates, candidates]: a lower bound on the value of two
    # The best sets that were met: their users, padded with -1, and their values.
    kept: np.ndarray
    kept_value: np.ndarray


@inner_kernel
def cost_alone(subproblem: Subproblem) -> None:
    """Set each candidate's `value` to its cost, and `at` to its best power."""
    for index in range(len(subproblem.candidates)):
        each = subproblem.candidates[index]
        _push(subproblem, subproblem.path[:1], index)
        each.value, each.at = joint_bound(subproblem.powers, 1, math.inf), subproblem.powers.senders[0].at


@inner_kernel
def least_value(subproblem: Subproblem, budget: int) -> tuple[float, int]:
    """A lower bound on the value of any set, the empty one included, and the work that it took; NaN past `budget`."""
    count, path, least_from, work = len(subproblem.candidates), subproblem.path, subproblem.least_from, 0
    least_from[count], worst_kept = 0.0, 0
    for first in range(count - 1, -1, -1):
        head = subproblem.candidates[first]
        best = min(least_from[first + 1], head.value)
        _push(subproblem, path[:1], first)
        path[0].value, path[0].multiplier = head.value, head.multiplier
        for other in range(first + 1, count):
            subproblem.pair[first, other] = head.value + subproblem.candidates[other].value
        # First all pairs, as they rule out many larger sets; then those, depth first.
        for deepest in (2, len(path)):
            size, other = 1, first + 1
            while size and len(path) > 1:
                if other == count or path[size - 1].value + least_from[other] >= best:
                    size -= 1
                    other = path[size].candidate + 1
                    continue
                multiplier = path[size - 1].multiplier + subproblem.candidates[other].multiplier
                useless = best - least_from[other + 1]
                value, work = _by_parts(subproblem, size, other), work + 1
                if value < useless:
                    _push(subproblem, path[: size + 1], other)
                    if size > 1 or deepest == 2:
                        enough = useless + multiplier if size > 1 else multiplier
                        value = max(value, joint_bound(subproblem.powers, size + 1, enough) - multiplier)
                        best, work = min(best, value), work + 10 * size
                        if size == 1:
                            subproblem.pair[first, other] = value
                        if value < min(useless, subproblem.kept_value[worst_kept]):
                            worst_kept = _keep(subproblem, size + 1, value, worst_kept)
                    if value < useless and size + 1 < deepest:
                        path[size].value, path[size].multiplier, size = value, multiplier, size + 1
                if work > budget:
                    return math.nan, work
                other += 1
            if len(path) == 2:
                break
        least_from[first] = best
    return least_from[0], work


@inner_kernel
def _by_parts(subproblem: Subproblem, size: int, index: int) -> float:
    """A quick lower bound on the value of the first `size` of the path and one more; infinite if it may not join."""
    path, pair, new, in_cell = subproblem.path, subproblem.pair, subproblem.candidates[index], 0
    for member in range(size):
        there = subproblem.candidates[path[member].candidate]
        in_cell += there.cell == new.cell
        # Without two whose value together is not below zero, a set is no worse.
        if there.user == new.user or in_cell == subproblem.capacity or pair[path[member].candidate, index] >= 0:
            return math.inf
    last = path[size - 1].candidate
    value = max(path[size - 1].value + new.value, pair[last, index] + (path[size - 2].value if size > 1 else 0))
    if size == 2:
        value = max(value, pair[path[0].candidate, index] + subproblem.candidates[last].value)
    return value


@inner_kernel
def _push(subproblem: Subproblem, path: np.ndarray, index: int) -> None:
    """Make a candidate the last of this path, and of the senders."""
    place, new, powers = len(path) - 1, subproblem.candidates[index], subproblem.powers
    sender, own = powers.senders[place], subproblem.gain[index, new.cell]
    path[place].candidate, powers.gain[place, place] = index, own / subproblem.snr_gap
    sender.curve, sender.per_j_bit = new.curve, new.per_j_bit
    sender.low, sender.high, sender.at = new.low, new.high, new.at
    for member in range(place):
        other = path[member].candidate
        there = subproblem.candidates[other]
        powers.gain[place, member] = subproblem.gain[other, new.cell]
        powers.gain[member, place] = subproblem.gain[index, there.cell]
        if there.cell == new.cell:
            theirs = subproblem.gain[other, there.cell]
            if theirs < own or (theirs == own and there.user < new.user):
                powers.gain[member, place] *= subproblem.sic_residual
            else:
                powers.gain[place, member] *= subproblem.sic_residual


@inner_kernel
def _keep(subproblem: Subproblem, size: int, value: float, place: int) -> int:
    """Put the path in this place among the kept sets, and return the place of the worst."""
    subproblem.kept_value[place] = value
    for member in range(subproblem.kept.shape[1]):
        candidate = subproblem.path[member].candidate
        subproblem.kept[place, member] = subproblem.candidates[candidate].user if member < size else -1
    for each in range(len(subproblem.kept)):
        if subproblem.kept_value[each] > subproblem.kept_value[place]:
            place = each
    return place
