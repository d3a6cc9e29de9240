"""One link's gains, arranged for the relaxed cost: a row for each subchannel, a place in it for each user."""

from typing import NamedTuple

import numpy as np

from optimizer.compiled import kernel
from optimizer.problems.problem import Problem
from optimizer.problems.propagation.channels import Channels, gain

_TINY, _HUGE = 1e-30, 1e30


class Link(NamedTuple):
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


def arrange(problem: Problem, link: int, near: np.ndarray) -> Link:
    user, noise_w = np.concatenate(problem.cells), float(problem.noise_w[link])
    own = [_without_ties(problem.own_gain[link, cell].T / noise_w) for cell in problem.cells]
    return Link(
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


def from_dense(link: Link, beta: np.ndarray) -> Shares:
    """Shares from a [users, subchannels] array."""
    rows = beta[link.user].T
    subchannel, place = map(np.ascontiguousarray, np.nonzero(rows))
    return Shares(subchannel, place, rows[subchannel, place].astype(float))


def to_dense(link: Link, shares: Shares) -> np.ndarray:
    beta = np.zeros(link.own.shape[::-1])
    beta[link.user[shares.place], shares.subchannel] = shares.value
    return beta
