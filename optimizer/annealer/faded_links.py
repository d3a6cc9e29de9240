"""The time of one link under fading, from tables that are made once.

A link has an outage in a deep fade, or when the gains of two users of a cell change places, so that one of them hears
a signal that it was to cancel. That is rare and very slow, so it is kept apart from the usual spread.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from optimizer.compiled import inner_kernel
from optimizer.costs.rates import FLOOR_BITS_PER_HZ, is_weaker
from optimizer.plans.monte_carlo import scatter
from optimizer.problems.problem import Problem
from optimizer.radio.channels import UPLINK

SINR_STEP, SPREAD_STEPS, ORDER_STEP, WIDEST_LEAD = 0.25, 12, 0.125, 5.0
_LOG_SINRS, _STRONGEST = (-8, 24), 12.0
_DEEP = 2  # a fade is deep if the link takes this many times its median time


Record = Any  # one record of a structured array

FADED = [
    ("foreign_w", "f8"),  # the mean of thermal noise and other cells' interference
    ("foreign_floor_w", "f8"),  # the part of it that moves leave as it is
    ("foreign_variance", "f8"),
    ("usual_s_per_bit", "f8"),  # the mean unless the link has an outage; s_per_bit is the mean over all draws
    ("usual_variance", "f8"),
    ("outage_chance", "f8"),
]
_LEAST_SNR = 2**FLOOR_BITS_PER_HZ - 1
_NEGLIGIBLE = 1e-6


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
    if problem.traffic:  # its links are described by a `TrafficModel`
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
    ratios, weight = _fading_quantiles()
    snr = np.exp(log_sinr)[:, None, None, None]
    time = np.log1p(snr.clip(_LEAST_SNR, top_snr)) / np.log1p((snr * ratios).clip(_LEAST_SNR, top_snr))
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


@inner_kernel
def gain_moments(risk: Risk, link: int, user: int, ap: int, planned_gain: float) -> tuple[float, float]:
    """The mean and the variance of a drawn gain."""
    known, scattered = risk.correlation**2 * planned_gain, risk.scatter[link, user, ap]
    return known + scattered, scattered * (scattered + 2 * known)


@inner_kernel
def chance_weaker(risk: Risk, gain: float, scatter: float, other_gain: float, other_scatter: float) -> float:
    """The chance that the first of two drawn gains is the lower."""
    scale = 2 * risk.correlation**2 / (scatter + other_scatter)
    other = math.sqrt(other_gain * scale)
    lead = math.sqrt(gain * scale) - other
    if abs(lead) >= WIDEST_LEAD:
        return 1.0 if lead < 0 else 0.0
    table = risk.orders
    row, down = between(other / ORDER_STEP, table.shape[0])
    column, right = between((lead + WIDEST_LEAD) / ORDER_STEP, table.shape[1])
    clear = tie = 0.0
    for i, j in ((0, 0), (0, 1), (1, 0), (1, 1)):
        weight = (down if i else 1 - down) * (right if j else 1 - right)
        clear += weight * table[row + i, column + j, 0]
        tie += weight * table[row + i, column + j, 1]
    return min(clear**2 + tie**2 * other_scatter / (scatter + other_scatter), 1.0)


@inner_kernel
def describe_link(
    risk: Risk, band: Record, radios: np.ndarray, slots: np.ndarray, link: int, ap: int, user: int
) -> None:
    """Fill in a user's link times, from its `foreign_` fields and the users of its own cell on its subchannel."""
    radio = radios[link, user]
    m, scatter = radio.subchannel, risk.scatter[link, user, ap]
    mean_gain, gain_variance = gain_moments(risk, link, user, ap, radio.gain)
    noise_w, noise_variance, alike_w = radio.foreign_w, radio.foreign_variance, 0.0
    swap_chance = swapped_w = 0.0
    for slot in range(1, slots[link, m, ap, 0] + 1):
        other = slots[link, m, ap, slot]
        if other == user:
            continue
        source, other_scatter = radios[link, other], risk.scatter[link, other, ap]
        weaker = 1.0 if is_weaker(radio.gain, user, source.gain, other) else 0.0
        if scatter + other_scatter:
            weaker = chance_weaker(risk, radio.gain, scatter, source.gain, other_scatter)
        uncancelled_chance, received_w = 1 - weaker if link == UPLINK else weaker, source.power_w
        if uncancelled_chance < 0.5:
            swap_chance += uncancelled_chance
            swapped_w += uncancelled_chance * source.power_w * mean_gain  # gains that change places are about equal
            received_w *= band.sic_residual
        if link == UPLINK:
            mean, variance = gain_moments(risk, link, other, ap, source.gain)
            noise_w += received_w * mean
            noise_variance += received_w**2 * variance
        else:
            alike_w += received_w * mean_gain  # it comes through the user's own gain, and fades with its signal
    total_w, signal_w = noise_w + alike_w, radio.power_w * mean_gain / band.snr_gap
    signal_variance = gain_variance * (noise_w / (total_w * mean_gain)) ** 2
    mean, usual, variance, deep = _look_up(risk, signal_w / total_w, signal_variance, noise_variance / total_w**2)
    s_per_bit = _s_per_bit(band, signal_w / total_w)
    radio.s_per_bit, radio.usual_s_per_bit = mean * s_per_bit, usual * s_per_bit
    radio.usual_variance, radio.outage_chance = variance * s_per_bit**2, deep
    if swap_chance > _NEGLIGIBLE:
        slowed = _s_per_bit(band, signal_w / (total_w + swapped_w / swap_chance))
        radio.s_per_bit += swap_chance * (slowed - s_per_bit)
        radio.outage_chance += (1 - deep) * swap_chance


@inner_kernel
def _s_per_bit(band: Record, snr: float) -> float:
    return math.log(2) / (band.width_hz * math.log(1 + min(max(snr, _LEAST_SNR), band.top_sinr / band.snr_gap)))


@inner_kernel
def between(position: float, length: int) -> tuple[int, float]:
    """The row of a table at or before a position, and how far on to the next that lies."""
    position = min(max(position, 0.0), length - 1.0)
    row = min(int(position), length - 2)
    return row, position - row


@inner_kernel
def _between_spreads(variance: float) -> tuple[int, float]:
    """Rows are even in the spread, but small effects are linear in its square."""
    squared = min(variance, 1.0) * SPREAD_STEPS**2
    row = min(int(math.sqrt(squared)), SPREAD_STEPS - 1)
    return row, (squared - row**2) / (2 * row + 1)


@inner_kernel
def _look_up(
    risk: Risk, snr: float, signal_variance: float, noise_variance: float
) -> tuple[float, float, float, float]:
    table = risk.times
    x, dx = between((math.log(snr) - risk.lowest_log_sinr) / SINR_STEP, table.shape[0])
    y, dy = _between_spreads(signal_variance)
    z, dz = _between_spreads(noise_variance)
    mean = usual = variance = deep = 0.0
    for i in range(2):
        for j in range(2):
            for k in range(2):
                weight = (dx if i else 1 - dx) * (dy if j else 1 - dy) * (dz if k else 1 - dz)
                at_x, at_y, at_z = np.uint64(x + i), np.uint64(y + j), np.uint64(z + k)
                mean += weight * table[at_x, at_y, at_z, 0]
                usual += weight * table[at_x, at_y, at_z, 1]
                variance += weight * table[at_x, at_y, at_z, 2]
                deep += weight * table[at_x, at_y, at_z, 3]
    return mean, usual, variance, deep
