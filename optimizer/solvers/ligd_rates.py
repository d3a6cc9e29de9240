"""Li-GD's rates under relaxed subchannel shares, and their analytic gradients.
    efficiency_i = sum over m of beta_im min(ln(1 + p_i g_im / (gap (1 + interference_im))), cap)

where user j interferes with power beta_jm p_j. Uplink interference is summed at an AP, from weaker users;
downlink interference at a user, from stronger ones; both hear a residual of the rest. Each sum is the other's
transpose, so the harm that a user does on one link is computed like the interference that it suffers on the other.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from optimizer.compiled import inner_kernel, kernel
from optimizer.costs.rates import nats_per_hz
from optimizer.problems.problem import Problem
from optimizer.radio.channels import Channels, gain

_TINY, _HUGE = 1e-30, 1e30


_VECTOR = 64


class LinkGains(NamedTuple):
    """Gains are over the noise power, and in single precision: reading them is most of a gradient's time."""

    user: np.ndarray  # [place], cell after cell
    ap: np.ndarray  # [place]
    first: np.ndarray  # [aps + 1]: where each cell begins
    own: np.ndarray  # [subchannels, place]; no two of a cell are equal, so comparing them gives the order of SIC
    cross: np.ndarray  # [subchannels, k, place]: the gain to the k-th of the `near` APs
    near: np.ndarray  # [aps, k]
    least_own: float  # below it, full power misses the received-power limit
    uplink: bool
    snr_gap: float = 1.0
    max_nats: float = np.inf  # per second and hertz
    sic_residual: float = 0.0


class Shares(NamedTuple):
    """The relaxed beta. Projection leaves most of it zero, so only the rest is kept, row by row."""

    subchannel: np.ndarray
    place: np.ndarray
    value: np.ndarray


def arrange(problem: Problem, link: int, near: np.ndarray) -> LinkGains:
    user, noise_w = np.concatenate(problem.cells), float(problem.noise_w[link])
    own = [_without_ties(problem.own_gain[link, cell].T / noise_w) for cell in problem.cells]
    return LinkGains(
        user=user,
        ap=problem.ap[user],
        first=np.cumsum([0, *map(len, problem.cells)]),
        own=np.ascontiguousarray(np.concatenate(own, axis=1)),
        cross=_cross_gains(problem.channels, link, user, near, noise_w),
        near=near,
        least_own=problem.min_received_w / float(problem.max_power_w[link]) / noise_w,
        uplink=link == 0,
        snr_gap=float(problem.snr_gap),
        max_nats=problem.max_bits_per_hz * float(np.log(2)),
        sic_residual=problem.channels.sic_residual,
    )


def _without_ties(gains: np.ndarray) -> np.ndarray:
    """Round to single precision, then lift each tie in a row by the least that keeps the exact order."""
    order, rank = np.argsort(gains, axis=1, kind="stable"), np.arange(gains.shape[1], dtype=np.int32)
    bits = gains.clip(_TINY, _HUGE).astype(np.float32).view(np.int32)  # positive floats order as their bits do
    rising = np.maximum.accumulate(np.take_along_axis(bits, order, axis=1) - rank, axis=1) + rank
    np.put_along_axis(bits, order, rising, axis=1)
    return bits.view(np.float32)


@kernel
def _cross_gains(channels: Channels, link: int, user: np.ndarray, near: np.ndarray, noise_w: float) -> np.ndarray:
    cross = np.empty((channels.subchannels, near.shape[1], len(user)), np.float32)
    for m in range(channels.subchannels):
        for k in range(near.shape[1]):
            for place, i in enumerate(user):
                cross[m, k, place] = min(gain(channels, link, i, near[channels.ap[i], k], m) / noise_w, _HUGE)
    return cross


def from_dense(link: LinkGains, beta: np.ndarray) -> Shares:
    """Shares from a [users, subchannels] array."""
    rows = beta[link.user].T
    subchannel, place = map(np.ascontiguousarray, np.nonzero(rows))
    return Shares(subchannel, place, rows[subchannel, place].astype(float))


def to_dense(link: LinkGains, shares: Shares) -> np.ndarray:
    beta = np.zeros(link.own.shape[::-1])
    beta[link.user[shares.place], shares.subchannel] = shares.value
    return beta


class Field(NamedTuple):
    """A weight on each share, summed as interference is."""

    weight: np.ndarray  # [shares]
    between_cells: np.ndarray  # [subchannels, aps]: what each AP receives from the others, or sends to them
    received: np.ndarray  # [shares]


class Forward(NamedTuple):
    efficiency: np.ndarray  # [users], in nat/s/Hz
    own: np.ndarray  # [shares]
    cross: np.ndarray  # [shares, k]
    interference: Field


@kernel
def _sum(link: LinkGains, shares: Shares, own: np.ndarray, cross: np.ndarray, weight: np.ndarray, at_ap: bool) -> Field:
    total, received = np.zeros((len(link.own), len(link.near))), np.zeros(len(weight))
    cell, first = -1, 0
    for e in range(len(weight)):
        m, n = shares.subchannel[e], link.ap[shares.place[e]]
        if at_ap:
            for k in range(cross.shape[1]):
                total[m, link.near[n, k]] += weight[e] * cross[e, k]
        else:
            total[m, n] += weight[e]
        if cell != m * len(link.near) + n:
            cell, first = m * len(link.near) + n, e
        heard = 0.0
        for other in range(np.uint64(first), np.uint64(e)):
            weaker, residue = min(own[e], own[other]), link.sic_residual * max(own[e], own[other])
            hears = (own[other] < own[e]) == at_ap  # else it is heard
            heard += weight[other] * (weaker if hears else residue)
            received[other] += weight[e] * (residue if hears else weaker)
        received[e] = heard
    for e in range(len(weight)):
        m, n = shares.subchannel[e], link.ap[shares.place[e]]
        if at_ap:
            received[e] += total[m, n]
        else:
            for k in range(cross.shape[1]):
                received[e] += total[m, link.near[n, k]] * cross[e, k]
    return Field(weight, total, received)


@kernel
def forward(link: LinkGains, shares: Shares, power_w: np.ndarray) -> Forward:
    count = len(shares.value)
    own, cross, sent_w = np.empty(count), np.empty((count, link.near.shape[1])), np.empty(count)
    for e in range(count):
        m, place = shares.subchannel[e], shares.place[e]
        own[e], sent_w[e] = link.own[m, place], shares.value[e] * power_w[link.user[place]]
        for k in range(cross.shape[1]):
            cross[e, k] = link.cross[m, k, place]
    interference = _sum(link, shares, own, cross, sent_w, link.uplink)
    nats = np.zeros(len(power_w))
    for e in range(count):
        i = link.user[shares.place[e]]
        sinr = power_w[i] * own[e] / (link.snr_gap * (1 + interference.received[e]))
        nats[i] += shares.value[e] * min(nats_per_hz(sinr), link.max_nats)
    return Forward(nats, own, cross, interference)


@kernel
def backward(
    link: LinkGains, shares: Shares, power_w: np.ndarray, passed: Forward, slope: np.ndarray, by_share: np.ndarray
) -> np.ndarray:
    """Given d cost / d efficiency, return d cost / d p and fill `by_share` [subchannels, place]."""
    by_power, by_interference = np.zeros(len(power_w)), np.empty(len(shares.value))
    top_sinr = link.snr_gap * math.expm1(link.max_nats)
    for e in range(len(shares.value)):
        i, noise = link.user[shares.place[e]], 1 + passed.interference.received[e]
        signal = power_w[i] * passed.own[e]
        own_effect = slope[i] * shares.value[e] * passed.own[e] / (link.snr_gap * noise + signal)
        own_effect *= signal < top_sinr * noise  # at the cap, neither power nor interference moves the rate
        by_power[i] += own_effect
        by_interference[e] = -own_effect * power_w[i] / noise
    # Harm is d cost / d (beta p), through the interference that it causes.
    harm = _sum(link, shares, passed.own, passed.cross, by_interference, not link.uplink)
    for e in range(len(shares.value)):
        by_power[link.user[shares.place[e]]] += shares.value[e] * harm.received[e]
    placed_w, placed_slope = np.empty(len(power_w), np.float32), np.empty(len(power_w), np.float32)
    for place, i in enumerate(link.user):
        placed_w[place], placed_slope[place] = power_w[i], slope[i]
    at_ap, at_user = (passed.interference, harm) if link.uplink else (harm, passed.interference)
    _by_share(link, shares, passed.own, at_ap, at_user, placed_w, placed_slope, by_share)
    return by_power


@kernel
def _by_share(
    link: LinkGains,
    shares: Shares,
    own: np.ndarray,
    at_ap: Field,
    at_user: Field,
    power_w: np.ndarray,
    slope: np.ndarray,
    out: np.ndarray,
) -> None:
    """Extend interference and harm from the shares in use to every user on every subchannel."""
    ap_row, user_row = np.empty(len(power_w), np.float32), np.empty(len(power_w), np.float32)
    noise, harm = (ap_row, user_row) if link.uplink else (user_row, ap_row)
    zero, one, e = np.float32(0), np.float32(1), 0
    gap, max_nats, residual = np.float32(link.snr_gap), np.float32(link.max_nats), np.float32(link.sic_residual)
    for m in range(len(link.own)):
        for n in range(len(link.near)):
            # Unsigned indices need no check for wrapping round, which lets these loops use SIMD.
            # They also run on to a whole number of vectors; the next cell overwrites what spills into it.
            width = -(-(link.first[n + 1] - link.first[n]) // _VECTOR) * _VECTOR
            first, end = np.uint64(link.first[n]), np.uint64(min(link.first[n] + width, len(power_w)))
            heard = np.float32(at_ap.between_cells[m, n])
            for place in range(first, end):
                ap_row[place], user_row[place] = heard, zero
            while e < len(own) and shares.subchannel[e] == m and shares.place[e] < link.first[n + 1]:
                level = np.float32(own[e])
                to_stronger, to_weaker = np.float32(at_ap.weight[e] * own[e]), np.float32(at_user.weight[e])
                for place in range(first, end):
                    gain = link.own[m, place]
                    ap_row[place] += to_stronger if gain > level else zero
                    user_row[place] += to_weaker * gain if gain < level else zero
                for place in range(first, end if residual else first):
                    gain = link.own[m, place]
                    ap_row[place] += residual * to_stronger if gain < level else zero
                    user_row[place] += residual * to_weaker * gain if gain > level else zero
                e += 1
            for k in range(0, link.near.shape[1], 2):  # two at a time halves the passes over the row
                pair = min(k + 1, link.near.shape[1] - 1)
                sent = np.float32(at_user.between_cells[m, link.near[n, k]])
                also = np.float32(at_user.between_cells[m, link.near[n, pair]] * (pair > k))
                for place in range(first, end):
                    user_row[place] += sent * link.cross[m, k, place] + also * link.cross[m, pair, place]
        for place in range(len(power_w)):
            sinr = power_w[place] * link.own[m, place] / (gap * (one + noise[place]))
            out[m, place] = slope[place] * min(_log1p(sinr), max_nats) + power_w[place] * harm[place]


@inner_kernel
def _log1p(x: Any) -> Any:
    """ln(1 + x) in single precision, in a form that compiles to SIMD, as a call to the C library does not.

    With 2^e the power of two nearest to 1 + x, it is e ln 2 + 2 atanh(z) for a small z.
    """
    single, one = np.float32, np.float32(1)
    bits = np.int32(single((one + x) * single(math.sqrt(2))).view(np.int32) & 0x7F800000)
    power = bits.view(np.float32)
    z = (x - (power - one)) / (x + (power + one))
    square = z * z
    series = single(2) + square * (single(2 / 3) + square * (single(2 / 5) + square * single(2 / 7)))
    return single(np.int32((bits >> 23) - 127)) * single(math.log(2)) + z * series
