"""What fading does to one link, tabulated once so that the search can look it up."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from optimizer.problems.costs.disturbances import FLOOR_BITS_PER_HZ, scatter
from optimizer.problems.problem import Problem

SINR_STEP, SPREAD_STEPS, ORDER_STEP, WIDEST_LEAD = 0.25, 12, 0.125, 5.0
_LOG_SINRS, _STRONGEST = (-8, 24), 12.0
_DEEP = 2  # a fade is deep if the link takes this many times its median time


class Risk(NamedTuple):
    """A problem's uncertainty, as the kernels take it."""

    correlation: float
    scatter: np.ndarray  # [link, users, aps]
    compute_variance: float  # of a computing time, over its square
    lowest_log_sinr: float
    times: np.ndarray  # from `link_times`
    orders: np.ndarray  # from `order_terms`


def risk_of(problem: Problem) -> Risk | None:
    variance, none = float(np.expm1(problem.compute_spread**2)), np.empty((0, 0, 0))
    if problem.traffic:  # its links are described by a `Flow`
        return Risk(1.0, none, variance, 0.0, none[None], none)
    if not problem.uncertain:
        return None
    times = link_times(problem.top_sinr / problem.snr_gap)
    return Risk(problem.fading_correlation, scatter(problem), variance, *times, order_terms())


@cache
def link_times(top_snr: float) -> tuple[float, np.ndarray]:
    """A link's time over its time at the mean SINR, for a Rician signal in gamma-distributed noise.

    Returns the first ln(SINR / gap), and a table of [ln(SINR / gap), signal's spread, noise's spread, 4]: the mean,
    the mean and the variance outside a deep fade, and the chance of one. A spread is a deviation over a mean.
    """
    log_sinr = np.arange(*_LOG_SINRS, SINR_STEP)
    log_sinr += np.log(top_snr) % SINR_STEP if np.isfinite(top_snr) else 0  # a row at the cap, where the time bends
    least_snr = 2**FLOOR_BITS_PER_HZ - 1
    ratios, weight = _fading_quantiles()
    snr = np.exp(log_sinr)[:, None, None, None]
    time = np.log1p(snr.clip(least_snr, top_snr)) / np.log1p((snr * ratios).clip(least_snr, top_snr))
    usual = weight * (time <= _DEEP * time[..., len(weight) // 2, None])
    chance = usual.sum(axis=-1)
    usual_mean = (usual * time).sum(axis=-1) / chance
    variance = (usual * (time - usual_mean[..., None]) ** 2).sum(axis=-1) / chance
    return float(log_sinr[0]), np.stack([time @ weight, usual_mean, variance, (1 - chance).clip(0)], axis=-1)


def _normal_levels(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Probabilities that reach far into both tails, and the weight of each."""
    z = np.linspace(-4, 4, count)
    return special.ndtr(z), special.softmax(-(z**2) / 2)


@cache
def _fading_quantiles() -> tuple[np.ndarray, np.ndarray]:
    """Quantiles of signal over noise, both with a mean of 1, as [signal's spread, noise's spread, level]."""
    levels, weight = _normal_levels(81)
    spread = np.arange(1, SPREAD_STEPS + 1)[:, None] / SPREAD_STEPS
    scattered, steady = 1 - np.sqrt(1 - spread**2), np.ones((1, len(levels)))
    signal = np.vstack([steady, special.chndtrix(levels, 2, 2 * (1 - scattered) / scattered) * scattered / 2])
    noise = np.vstack([steady, special.gammaincinv(spread**-2, levels) * spread**2])
    pair_weight = np.outer(weight, weight[::2] / weight[::2].sum()).ravel()
    ratios = np.empty((len(signal), len(noise), len(levels)))
    for row, column in np.ndindex(ratios.shape[:2]):
        pairs = np.outer(signal[row], 1 / noise[column, ::2]).ravel()
        order = pairs.argsort()
        ratios[row, column] = np.interp(levels, np.cumsum(pair_weight[order]) - pair_weight[order] / 2, pairs[order])
    ratios[0] = 1 / noise[:, ::-1]
    return ratios, weight


@cache
def order_terms() -> np.ndarray:
    """The square roots of F and E, as [a, b - a, 2], in Stein's chance that one Rician gain is below another.

    P(gain_1 < gain_2) = F + E v_2 / (v_1 + v_2), where v is a gain's scatter, a and b are the known amplitudes of
    2 and of 1 over sqrt((v_1 + v_2) / 2), E = exp(-(a^2 + b^2) / 2) I_0(a b), and F is Marcum's Q(a, b) less E.
    """
    a = np.arange(0, _STRONGEST + ORDER_STEP, ORDER_STEP)[:, None]
    b = np.abs(a + np.arange(-WIDEST_LEAD, WIDEST_LEAD + ORDER_STEP, ORDER_STEP))
    tie = np.exp(-((a - b) ** 2) / 2) * special.i0e(a * b)
    return np.sqrt(np.stack([(1 - special.chndtr(b**2, 2, a**2) - tie).clip(0), tie], axis=-1))
