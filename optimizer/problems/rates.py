"""Rates under multi-cell NOMA with successive interference cancellation (equations 5, 6, 8 and 9)."""

import math

import numpy as np

from optimizer.compiled import inner_kernel, kernel
from optimizer.problems.channels import UPLINK, Channels, gain
from optimizer.problems.problem import Decision, Problem


@inner_kernel
def coupling(channels: Channels, link: int, subchannel: int, source: int, victim: int, weaker: bool) -> float:
    """The gain through which `source`'s power interferes with `victim`; 0 if the receiver cancels it.

    Within a cell the uplink suffers from weaker users and the downlink from stronger ones. `weaker` says
    whether the source is the weaker of the two.
    """
    source_ap, victim_ap = channels.ap[source], channels.ap[victim]
    if source_ap == victim_ap and weaker != (link == UPLINK):
        return 0.0
    if link == UPLINK:
        return gain(channels, link, source, victim_ap, subchannel)
    return gain(channels, link, victim, source_ap, subchannel)


@inner_kernel
def is_weaker(own_gain: float, user: int, other_gain: float, other: int) -> bool:
    return own_gain < other_gain or (own_gain == other_gain and user < other)


@inner_kernel
def nats_per_hz(sinr: float) -> float:
    """ln(1 + SINR). `log` is the faster, and exact enough unless the SINR is tiny."""
    return math.log(1 + sinr) if sinr > 1e-3 else math.log1p(sinr)


@kernel
def _interference_w(
    channels: Channels, link: int, order: np.ndarray, subchannel: np.ndarray, power_w: np.ndarray, own: np.ndarray
) -> np.ndarray:
    """`order` lists the transmitting users by subchannel."""
    total_w = np.zeros(len(subchannel))
    first = 0
    for i in order:
        while subchannel[order[first]] != subchannel[i]:
            first += 1
        for j in order[first:]:
            if subchannel[j] != subchannel[i]:
                break
            if j != i:
                total_w[i] += power_w[j] * coupling(
                    channels, link, subchannel[i], j, i, is_weaker(own[j], j, own[i], i)
                )
    return total_w


def chosen_gain(problem: Problem, subchannel: np.ndarray) -> np.ndarray:
    """Each user's own gain on its subchannels, [link, users]."""
    return np.take_along_axis(problem.own_gain, subchannel[..., None], axis=2)[..., 0]


def sinr(problem: Problem, decision: Decision) -> np.ndarray:
    """[link, users]; 0 for a user on the device."""
    remote = decision.cut != problem.last_cut
    sending = np.flatnonzero(remote)
    subchannel = np.ascontiguousarray(np.where(remote, decision.subchannel, 0), np.int64)
    power_w = np.ascontiguousarray(np.where(remote, decision.power_w, 0), float)
    own = np.ascontiguousarray(chosen_gain(problem, subchannel))
    ratio = power_w * own
    for link in range(2):
        order = sending[np.argsort(subchannel[link, sending], kind="stable")]
        noise_w = _interference_w(problem.channels, link, order, subchannel[link], power_w[link], own[link])
        ratio[link] /= problem.noise_w[link] + noise_w
    return ratio


def rates_bps(problem: Problem, decision: Decision) -> np.ndarray:
    """W log2(1 + SINR), [link, users]."""
    return problem.width_hz[:, None] * np.log1p(sinr(problem, decision)) / np.log(2)
