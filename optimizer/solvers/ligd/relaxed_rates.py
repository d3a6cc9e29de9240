"""Rates under relaxed subchannel shares, and their analytic gradients.

    efficiency_i = sum over m of beta_im ln(1 + p_i g_im / (1 + interference_im))

where user j interferes with power beta_jm p_j. Uplink interference is summed at an AP, from weaker users;
downlink interference at a user, from stronger ones. Each sum is the other's transpose, so the harm that a user
does on one link is computed like the interference that it suffers on the other.
"""

import math

import numpy as np

from optimizer.compiled import kernel
from optimizer.solvers.ligd.layout import Link, Shares


@kernel
def _sum_sources(link: Link, shares: Shares, weight: np.ndarray, at_ap: bool) -> tuple[np.ndarray, ...]:
    """Return the totals between cells [subchannels, aps], and for each share the running sum within its cell
    (itself included) and all that it receives from others."""
    count = len(weight)
    total = np.zeros((link.own.shape[0], len(link.near)))
    running, received = np.empty(count), np.empty(count)
    cell, so_far = -1, 0.0
    for step in range(count):
        e = step if at_ap else count - 1 - step
        m, place = shares.subchannel[e], shares.place[e]
        n = link.ap[place]
        if cell != m * len(link.near) + n:
            cell, so_far = m * len(link.near) + n, 0.0
        if at_ap:
            received[e] = so_far
            so_far += weight[e] * link.own[m, place]
            for k in range(link.near.shape[1]):
                total[m, link.near[n, k]] += weight[e] * link.cross[m, k, place]
        else:
            received[e] = so_far * link.own[m, place]
            so_far += weight[e]
            total[m, n] += weight[e]
        running[e] = so_far
    for e in range(count):
        m, place = shares.subchannel[e], shares.place[e]
        if at_ap:
            received[e] += total[m, link.ap[place]]
        else:
            for k in range(link.near.shape[1]):
                received[e] += total[m, link.near[link.ap[place], k]] * link.cross[m, k, place]
    return total, running, received


@kernel
def _row_sum(
    link: Link, shares: Shares, m: int, total: np.ndarray, running: np.ndarray, at_ap: bool, e: int, row: np.ndarray
) -> int:
    """What every user would receive on subchannel `m`, whose shares start at `e`. Returns where they end."""
    for n in range(len(link.near)):
        # Unsigned indices need no check for wrapping round, which lets these loops use SIMD.
        first, end = np.uint64(link.first[n]), np.uint64(link.first[n + 1])
        start, level = first, total[m, n] if at_ap else 0.0
        while e < len(running) and shares.subchannel[e] == m and shares.place[e] < link.first[n + 1]:
            stop = np.uint64(shares.place[e] + at_ap)
            for place in range(start, stop):
                row[place] = level if at_ap else running[e] * link.own[m, place]
            start, level = stop, total[m, n] + running[e] if at_ap else 0.0
            e += 1
        for place in range(start, end):
            row[place] = level
        for k in range(0 if at_ap else link.near.shape[1]):
            sent = total[m, link.near[n, k]]
            for place in range(first, end):
                row[place] += sent * link.cross[m, k, place]
    return e


@kernel
def _sent_w(link: Link, shares: Shares, power_w: np.ndarray) -> np.ndarray:
    sent_w = np.empty(len(shares.value))
    for e in range(len(sent_w)):
        sent_w[e] = shares.value[e] * power_w[link.user[shares.subchannel[e], shares.place[e]]]
    return sent_w


@kernel
def efficiency(link: Link, shares: Shares, power_w: np.ndarray) -> np.ndarray:
    """Each user's nat/s/Hz."""
    _, _, interference = _sum_sources(link, shares, _sent_w(link, shares, power_w), link.uplink)
    nats = np.zeros(len(power_w))
    for e in range(len(interference)):
        m, place = shares.subchannel[e], shares.place[e]
        i = link.user[m, place]
        nats[i] += shares.value[e] * math.log1p(power_w[i] * link.own[m, place] / (1 + interference[e]))
    return nats


def backward(link: Link, shares: Shares, power_w: np.ndarray, slope: np.ndarray, by_share: np.ndarray) -> np.ndarray:
    """Given d cost / d efficiency, fill `by_share` [subchannels, place] with d cost / d beta; return d cost / d p."""
    _one_plus_sinr(link, shares, power_w, by_share)
    np.log(by_share, out=by_share)  # NumPy's logarithm uses SIMD; Numba's does not
    return _add_harm(link, shares, power_w, slope, by_share)


@kernel
def _one_plus_sinr(link: Link, shares: Shares, power_w: np.ndarray, out: np.ndarray) -> None:
    total, running, _ = _sum_sources(link, shares, _sent_w(link, shares, power_w), link.uplink)
    row, row_w = np.empty(len(power_w)), np.empty(len(power_w))
    e = 0
    for m in range(len(out)):
        e = _row_sum(link, shares, m, total, running, link.uplink, e, row)
        for place in range(len(row)):
            row_w[place] = power_w[link.user[m, place]]
        for place in range(len(row)):
            out[m, place] = 1 + row_w[place] * link.own[m, place] / (1 + row[place])


@kernel
def _add_harm(link: Link, shares: Shares, power_w: np.ndarray, slope: np.ndarray, logs: np.ndarray) -> np.ndarray:
    _, _, interference = _sum_sources(link, shares, _sent_w(link, shares, power_w), link.uplink)
    by_power = np.zeros(len(power_w))
    by_interference = np.empty(len(interference))
    for e in range(len(interference)):
        m, place = shares.subchannel[e], shares.place[e]
        i, noise = link.user[m, place], 1 + interference[e]
        own_effect = slope[i] * shares.value[e] * link.own[m, place] / (noise + power_w[i] * link.own[m, place])
        by_power[i] += own_effect
        by_interference[e] = -own_effect * power_w[i] / noise
    total, running, harm = _sum_sources(link, shares, by_interference, not link.uplink)
    for e in range(len(harm)):
        by_power[link.user[shares.subchannel[e], shares.place[e]]] += shares.value[e] * harm[e]
    row = np.empty(len(power_w))
    e = 0
    for m in range(len(logs)):
        e = _row_sum(link, shares, m, total, running, not link.uplink, e, row)
        for place in range(len(row)):
            i = link.user[m, place]
            logs[m, place] = slope[i] * logs[m, place] + power_w[i] * row[place]
    return by_power
