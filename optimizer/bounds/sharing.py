"""The least that given users can cost together on one uplink subchannel, whatever their powers.

Gains fix who cancels whom, so in the logarithms of the powers the total is convex. Newton's method looks for its
minimum, and at every step the tangent plane gives a true bound.
"""

import math
from typing import NamedTuple

import numpy as np

from optimizer.bounds.time_curves import on_curve
from optimizer.compiled import inner_kernel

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
