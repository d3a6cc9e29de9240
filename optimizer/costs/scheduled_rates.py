"""Rates on a scheduled radio, where an AP deals its whole band B to the k users who have a request on the link.

Strongest first, they are dealt in turn into g = ceil(k / users_per_subchannel) groups, and each group gets B / g.

SINR = g p G / (N0 B + g (what is left of its group after cancellation) + all that other cells' users are sent or send)
rate = (B / g) E[min(log2(1 + x SINR / gap), max_bits_per_hz)],   x from Exp(1)

p is a user's power, G its mean gain, and N0 the noise density. A share spans many subchannels, hence the mean over x.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import hyperu

from optimizer.compiled import inner_kernel
from optimizer.problems.problem import Decision, Problem
from optimizer.radio.channels import UPLINK

_LOWEST_LOG_SNR, _HIGHEST_LOG_SNR, _STEPS = -12, 48, 32  # the last for each unit of the logarithm


class Band(NamedTuple):
    """One link's whole band."""

    link: int
    width_hz: float
    noise_w: float
    snr_gap: float
    sic_residual: float
    group_size: int
    bits_per_hz: np.ndarray  # at each step of ln(SINR / gap)


def band_of(problem: Problem, link: int) -> Band:
    width_hz, noise_w = (float(each[link] * problem.subchannels) for each in (problem.width_hz, problem.noise_w))
    receiver = float(problem.snr_gap), problem.channels.sic_residual, problem.users_per_subchannel
    return Band(link, width_hz, noise_w, *receiver, _ergodic_table(problem.max_bits_per_hz))


@cache
def _ergodic_table(max_bits_per_hz: float) -> np.ndarray:
    """exp(z) (E1(z) - E1(2^cap z)) / ln 2, with z = 1 / SNR. `hyperu(1, 1, z)` is exp(z) E1(z) without its overflow."""
    z = np.exp(-np.arange(_LOWEST_LOG_SNR, _HIGHEST_LOG_SNR, 1 / _STEPS))
    capped = z * 2 ** min(max_bits_per_hz, 200)
    return np.asarray((hyperu(1, 1, z) - np.exp(z - capped) * hyperu(1, 1, capped)) / math.log(2))


@inner_kernel
def ergodic_bits_per_hz(band: Band, sinr: float) -> float:
    table, snr = band.bits_per_hz, sinr / band.snr_gap
    if not snr > math.exp(_LOWEST_LOG_SNR):
        return snr / math.log(2)
    place = min((math.log(snr) - _LOWEST_LOG_SNR) * _STEPS, len(table) - 1.0)
    row = min(int(place), len(table) - 2)
    return table[row] + (place - row) * (table[row + 1] - table[row])


class OnAir(NamedTuple):
    """Those with a request on a link, AP by AP and the strongest first."""

    user: np.ndarray
    ap: np.ndarray
    power_w: np.ndarray
    rate_bps: np.ndarray
    crowd: np.ndarray  # how many are on the air at its AP
    at_ap_w: np.ndarray  # [aps]: what each hears of other cells' uplinks, or what it radiates


def on_air_of(users: np.ndarray, ap: np.ndarray, power_w: np.ndarray, mean_gain: np.ndarray) -> OnAir:
    """`ap`, `power_w` and `mean_gain` are over everyone."""
    users = users[np.lexsort((-mean_gain[users, ap[users]], ap[users]))]
    scratch = np.zeros(len(users)), np.zeros(len(users), np.int64), np.zeros(mean_gain.shape[1])
    return OnAir(users, ap[users], np.asarray(power_w[users], float), *scratch)


@inner_kernel
def deal_band(band: Band, mean_gain: np.ndarray, air: OnAir, count: int) -> None:
    """Fill in the rates of the first `count` of `air`."""
    uplink, aps = band.link == UPLINK, len(air.at_ap_w)
    for ap in range(aps):
        air.at_ap_w[ap] = 0
    for a in range(count):
        for ap in range(aps if uplink else 0):
            air.at_ap_w[ap] += air.power_w[a] * mean_gain[air.user[a], ap] * (ap != air.ap[a])
        air.at_ap_w[air.ap[a]] += air.power_w[a] * (not uplink)
    first = end = 0
    for a in range(count):
        user, own_ap = air.user[a], air.ap[a]
        if a == end:
            first = a
            while end < count and air.ap[end] == own_ap:
                end += 1
        groups, noise_w = -((first - end) // band.group_size), band.noise_w + air.at_ap_w[own_ap] * uplink
        for ap in range(0 if uplink else aps):
            noise_w += air.at_ap_w[ap] * mean_gain[user, ap] * (ap != own_ap)
        for b in range(first + (a - first) % groups, end, groups):
            if b != a:
                heard_w = groups * air.power_w[b] * mean_gain[air.user[b] if uplink else user, own_ap]
                noise_w += heard_w * (1.0 if (b > a) == uplink else band.sic_residual)
        sinr = groups * air.power_w[a] * mean_gain[user, own_ap] / noise_w
        air.rate_bps[a], air.crowd[a] = band.width_hz / groups * ergodic_bits_per_hz(band, sinr), end - first


def scheduled_rates_bps(problem: Problem, decision: Decision) -> np.ndarray:
    """[link, users], with all who offload on the air at once; 0 for a user on the device."""
    rate_bps, sending = np.zeros((2, problem.users)), np.flatnonzero(decision.cut != problem.last_cut)
    for link, mean_gain in enumerate(problem.mean_gain):
        air = on_air_of(sending, problem.aps_of(decision.ap), decision.power_w[link], mean_gain)
        deal_band(band_of(problem, link), mean_gain, air, len(sending))
        rate_bps[link, air.user] = air.rate_bps
    return rate_bps


def lone_rates_bps(problem: Problem) -> np.ndarray:
    """[link, users]: each one's at full power, were it alone on the air."""
    rate_bps = np.empty((2, problem.users))
    for link, mean_gain in enumerate(problem.mean_gain):
        band = band_of(problem, link)
        _fill_lone_rates(band, problem.max_power_w[link] * problem.at(mean_gain, problem.ap), rate_bps[link])
    return rate_bps


@inner_kernel
def _fill_lone_rates(band: Band, received_w: np.ndarray, rate_bps: np.ndarray) -> None:
    for user in range(len(received_w)):
        rate_bps[user] = band.width_hz * ergodic_bits_per_hz(band, received_w[user] / band.noise_w)
