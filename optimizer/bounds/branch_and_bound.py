"""Branch and bound over the sets of users that could share one uplink subchannel, for the tight bound.

A floor under a user's cost, as a convex curve in its uplink's time for a bit.
A curve is for one option, either on time or late, with the user's best downlink all to itself. Each charge on the
time past the deadline gives a line that lies below the cost, and so does any mix of two such lines.

The least that given users can cost together on one uplink subchannel, whatever their powers.
Gains fix who cancels whom, so in the logarithms of the powers the total is convex. Newton's method looks for its
minimum, and at every step the tangent plane gives a true bound.

Who is worth the most on one uplink subchannel, if each user brings a prize: a branch and bound.
Users only harm each other, so a set costs at least what its parts cost apart. Candidates are added one at a time, the
least promising first. The optimum among those so far limits what the rest of a set can gain: a Russian doll search.
"""

import math
from typing import NamedTuple

import numpy as np

from optimizer.bounds.single_user import Prospects, charged
from optimizer.compiled import inner_kernel
from optimizer.costs.best_response import EdgeLimits, edge_limits
from optimizer.problems.problem import Problem

_URGENCIES = np.append([0, 0, 0], np.geomspace(0.15, 300, 11))  # as shares of what a late second costs
_APART = 0.002  # of the deadline: the least distance between knots, which rounds the curve's corners

# A line, and where it touches. `smooth` is the integral of the slopes up to there, which guides the search for powers.
KNOT = np.dtype([(name, "f8") for name in ("s_per_bit", "intercept", "slope", "smooth")])
CURVE = np.dtype([("user", "i8"), ("least_cost", "f8"), ("per_j_bit", "f8")])

_MOST_STEPS, _LONGEST_STEP = 30, 2.0

SHARER = np.dtype(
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

# One curve of one user. Its value is its cost less its prize.
CANDIDATE = np.dtype(
    [
        *((name, "i8") for name in ("curve", "user", "cell")),
        *((name, "f8") for name in ("per_j_bit", "low", "high", "prize", "value", "at")),
    ]
)
LEVEL = np.dtype([("candidate", "i8"), ("value", "f8"), ("prize", "f8")])


def curves_of(
    problem: Problem, view: Prospects, users: np.ndarray, prices: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The CURVEs of these users, and their KNOTs, [curves, knots]. `prices`, [aps], are for an edge unit."""
    options = np.repeat(np.concatenate([view.options[view.first[user] : view.first[user + 1]] for user in users]), 2)
    late = np.arange(len(options)) % 2 == 1
    options, late = (each[~late | (options["per_late"] > 0)] for each in (options, late))
    per_s, per_overrun_s, bits = (options[name][:, None].copy() for name in ("per_s", "per_overrun_s", "upload_bits"))
    urgency = np.where(late[:, None], per_overrun_s, (per_s + per_overrun_s) * _URGENCIES * (per_overrun_s > 0))
    intercept, spare_s = np.empty((2, *urgency.shape))
    options["upload_bits"] = 0
    _lines(options, edge_limits(problem), prices[problem.ap], view.best, urgency, intercept, spare_s)

    knots, capped = np.zeros(urgency.shape, KNOT), 1 / (problem.width_hz[0] * problem.max_bits_per_hz)
    per_s += (options["per_j"] * options["radio_power_w"])[:, None]
    knots["intercept"], knots["slope"] = intercept + (late * options["per_late"])[:, None], (per_s + urgency) * bits
    # No link is faster than the cap, so the first line is flat.
    knots["intercept"][:, 0] += knots["slope"][:, 0] * capped
    knots["slope"][:, 0], spare_s[:, :2] = 0, 0
    steps = _APART * options["deadline_s"][:, None] / np.maximum(bits, 1) * np.arange(urgency.shape[1])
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
    urgency: np.ndarray,
    intercept: np.ndarray,
    spare_s: np.ndarray,
) -> None:
    for row in range(len(options)):
        user = options[row].user
        for k in range(urgency.shape[1]):
            cost, overrun_s = charged(options[row], edge, price[user], best[0, user], best[1, user], urgency[row, k])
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


class Company(NamedTuple):
    """Users on one subchannel. Gains are over the noise power."""

    sharers: np.ndarray  # of SHARER
    gain: np.ndarray  # [victim, source] after cancellation; on the diagonal, the own gain over the gap to Shannon
    hessian: np.ndarray
    knots: np.ndarray
    s_per_bit_nat: float  # the time for a bit at 1 nat/s/Hz
    tolerance: float


def empty_company(most: int, knots: np.ndarray, width_hz: float, tolerance: float) -> Company:
    gain, hessian = np.zeros((2, most, most))
    return Company(np.zeros(most, SHARER), gain, hessian, knots, math.log(2) / width_hz, tolerance)


@inner_kernel
def least_together(company: Company, count: int, enough: float) -> float:
    """A lower bound for the first `count` sharers. It is tight unless it is at least `enough`."""
    sharers, bound, accepted, reach = company.sharers, -math.inf, math.inf, 1.0
    for _ in range(_MOST_STEPS):
        cost, smooth = _evaluate(company, count)
        fall = 0.0
        for i in range(count):
            each = sharers[i]
            fall += each.gradient * (each.at - (each.low if each.gradient > 0 else each.high))
        if cost - fall > bound:
            bound = cost - fall
        if bound >= enough or fall <= company.tolerance:
            break
        if smooth < accepted:
            accepted, reach = smooth, _newton_step(company, count)
        else:
            reach *= 0.35
        for i in range(count):
            each = sharers[i]
            each.at = min(max(each.before + reach * each.step, each.low), each.high)
    return bound


@inner_kernel
def _evaluate(company: Company, count: int) -> tuple[float, float]:
    """The total on the users' lines, and on their smooth curves. Both have the same gradient."""
    sharers, hessian, cost, smooth = company.sharers, company.hessian, 0.0, 0.0
    for i in range(count):
        sharers[i].power_w, sharers[i].gradient = math.exp(sharers[i].at), 0.0
        for j in range(i + 1):
            hessian[i, j] = 0.0
    for i in range(count):
        user, noise = sharers[i], 1.0
        for j in range(count):
            sharers[j].share = company.gain[i, j] * sharers[j].power_w if j != i else 0.0
            noise += sharers[j].share
        per_noise = 1 / noise
        snr = company.gain[i, i] * user.power_w * per_noise
        per_nat, rest = 1 / math.log1p(snr), 1 / (1 + snr)
        s_per_bit, elasticity = company.s_per_bit_nat * per_nat, snr * rest * per_nat
        height, slope, level, bend = on_curve(company.knots, user.curve, s_per_bit)
        spent = user.per_j_bit * user.power_w * s_per_bit
        cost, smooth = cost + height + spent, smooth + level + spent
        # The first and second derivatives by -ln(SINR), whose own by ln(power) are the shares, and -1 for the user.
        first = (slope * s_per_bit + spent) * elasticity
        second = first * (2 * elasticity - rest) + bend * (s_per_bit * elasticity) ** 2
        for j in range(count):
            sharers[j].share *= per_noise
        for j in range(count):
            mine, own = sharers[j].share, 1.0 * (j == i)
            sharers[j].gradient += first * (mine - own) + spent * own
            hessian[j, j] += first * mine + spent * own
            for k in range(j + 1):
                theirs, own_too = sharers[k].share, 1.0 * (k == i)
                hessian[j, k] += second * (mine - own) * (theirs - own_too) - first * mine * theirs
                hessian[j, k] += spent * elasticity * (own * (theirs - own_too) + own_too * (mine - own))
    return cost, smooth


@inner_kernel
def _newton_step(company: Company, count: int) -> float:
    """Set `before` and `step`, with those at the end of their range held there. Returns how much of it to take."""
    sharers, hessian, longest = company.sharers, company.hessian, _LONGEST_STEP
    for i in range(count):  # L D L', with the forward substitution
        each = sharers[i]
        held = each.at <= each.low if each.gradient > 0 else each.at >= each.high
        each.before, each.step = each.at, -each.gradient
        pivot = hessian[i, i] + 0.1 * abs(each.gradient) + 1e-3 * company.tolerance
        for j in range(i):
            for k in range(j):
                hessian[i, j] -= hessian[i, k] * hessian[j, k] * hessian[k, k]
            each.step -= hessian[i, j] * hessian[j, j] * sharers[j].step
            pivot -= hessian[i, j] ** 2 * hessian[j, j]
        hessian[i, i] = 0.0 if held or pivot <= 0 else 1 / pivot  # the diagonal holds 1 / D
    for i in range(count - 1, -1, -1):
        for j in range(i + 1, count):
            sharers[i].step -= hessian[j, i] * sharers[j].step
        sharers[i].step *= hessian[i, i]
        longest = max(longest, abs(sharers[i].step))
    return _LONGEST_STEP / longest


class Contest(NamedTuple):
    """The candidates for one subchannel, by rising value, and room to work in."""

    candidates: np.ndarray
    gain: np.ndarray  # [candidates, cells], over the noise power
    capacity: int
    snr_gap: float
    sic_residual: float
    company: Company
    path: np.ndarray  # of LEVEL: the set under study, and the totals up to each member
    least_from: np.ndarray  # [candidates + 1]: the least value of a set of this one and later ones
    pair: np.ndarray  # [candidates, candidates]: a lower bound on the value of two
    # The best sets that were met: their users, padded with -1, and their values.
    kept: np.ndarray
    kept_value: np.ndarray


@inner_kernel
def cost_alone(contest: Contest) -> None:
    """Set each candidate's `value` to its cost, and `at` to its best power."""
    for index in range(len(contest.candidates)):
        each = contest.candidates[index]
        _seat(contest, contest.path[:1], index)
        each.value, each.at = least_together(contest.company, 1, math.inf), contest.company.sharers[0].at


@inner_kernel
def least_value(contest: Contest, budget: int) -> tuple[float, int]:
    """A lower bound on the value of any set, the empty one included, and the work that it took; NaN past `budget`."""
    count, path, least_from, work = len(contest.candidates), contest.path, contest.least_from, 0
    least_from[count], worst_kept = 0.0, 0
    for first in range(count - 1, -1, -1):
        head = contest.candidates[first]
        best = min(least_from[first + 1], head.value)
        _seat(contest, path[:1], first)
        path[0].value, path[0].prize = head.value, head.prize
        for other in range(first + 1, count):
            contest.pair[first, other] = head.value + contest.candidates[other].value
        # First all pairs, as they rule out many larger sets; then those, depth first.
        for deepest in (2, len(path)):
            size, other = 1, first + 1
            while size and len(path) > 1:
                if other == count or path[size - 1].value + least_from[other] >= best:
                    size -= 1
                    other = path[size].candidate + 1
                    continue
                prize, useless = path[size - 1].prize + contest.candidates[other].prize, best - least_from[other + 1]
                value, work = _by_parts(contest, size, other), work + 1
                if value < useless:
                    _seat(contest, path[: size + 1], other)
                    if size > 1 or deepest == 2:
                        enough = useless + prize if size > 1 else prize
                        value = max(value, least_together(contest.company, size + 1, enough) - prize)
                        best, work = min(best, value), work + 10 * size
                        if size == 1:
                            contest.pair[first, other] = value
                        if value < min(useless, contest.kept_value[worst_kept]):
                            worst_kept = _keep(contest, size + 1, value, worst_kept)
                    if value < useless and size + 1 < deepest:
                        path[size].value, path[size].prize, size = value, prize, size + 1
                if work > budget:
                    return math.nan, work
                other += 1
            if len(path) == 2:
                break
        least_from[first] = best
    return least_from[0], work


@inner_kernel
def _by_parts(contest: Contest, size: int, index: int) -> float:
    """A quick lower bound on the value of the first `size` of the path and one more; infinite if it may not join."""
    path, new, in_cell = contest.path, contest.candidates[index], 0
    for member in range(size):
        there = contest.candidates[path[member].candidate]
        in_cell += there.cell == new.cell
        # Without two whose value together is not below zero, a set is no worse.
        if there.user == new.user or in_cell == contest.capacity or contest.pair[path[member].candidate, index] >= 0:
            return math.inf
    last = path[size - 1].candidate
    value = max(path[size - 1].value + new.value, contest.pair[last, index] + (path[size - 2].value if size > 1 else 0))
    if size == 2:
        value = max(value, contest.pair[path[0].candidate, index] + contest.candidates[last].value)
    return value


@inner_kernel
def _seat(contest: Contest, path: np.ndarray, index: int) -> None:
    """Make a candidate the last of this path, and of the company."""
    place, new, company = len(path) - 1, contest.candidates[index], contest.company
    sharer, own = company.sharers[place], contest.gain[index, new.cell]
    path[place].candidate, company.gain[place, place] = index, own / contest.snr_gap
    sharer.curve, sharer.per_j_bit = new.curve, new.per_j_bit
    sharer.low, sharer.high, sharer.at = new.low, new.high, new.at
    for member in range(place):
        other = path[member].candidate
        there = contest.candidates[other]
        company.gain[place, member] = contest.gain[other, new.cell]
        company.gain[member, place] = contest.gain[index, there.cell]
        if there.cell == new.cell:
            theirs = contest.gain[other, there.cell]
            if theirs < own or (theirs == own and there.user < new.user):
                company.gain[member, place] *= contest.sic_residual
            else:
                company.gain[place, member] *= contest.sic_residual


@inner_kernel
def _keep(contest: Contest, size: int, value: float, place: int) -> int:
    """Put the path in this place among the kept sets, and return the place of the worst."""
    contest.kept_value[place] = value
    for member in range(contest.kept.shape[1]):
        contest.kept[place, member] = contest.candidates[contest.path[member].candidate].user if member < size else -1
    for each in range(len(contest.kept)):
        if contest.kept_value[each] > contest.kept_value[place]:
            place = each
    return place
