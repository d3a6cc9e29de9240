"""One link's gains, arranged so that the relaxed interference is a running sum."""

from typing import NamedTuple

import numpy as np

from optimizer.channels import Channels, gain
from optimizer.compiled import kernel
from optimizer.problem import Problem


class Link(NamedTuple):
    """On each subchannel the users stand in a row, by AP and then from weak to strong: the order of SIC.

    Gains are divided by the noise power.
    """

    user: np.ndarray  # [subchannels, place]
    own: np.ndarray  # [subchannels, place]
    cross: np.ndarray  # [subchannels, k, place]: the gain to the k-th of the `near` APs
    near: np.ndarray  # [aps, k]
    first: np.ndarray  # [aps + 1]: where each AP's users begin in a row
    ap: np.ndarray  # [place]
    least_own: float  # below it, full power misses the received-power limit
    uplink: bool


class Shares(NamedTuple):
    """The relaxed beta. Projection leaves most of it zero, so only the rest is kept, in the order of the rows."""

    subchannel: np.ndarray
    place: np.ndarray
    value: np.ndarray


def arrange(problem: Problem, link: int, near: np.ndarray) -> Link:
    gains = problem.own_gain[link].T
    rows = [cell[np.argsort(gains[:, cell], axis=1, kind="stable")] for cell in problem.cells]
    user = np.ascontiguousarray(np.concatenate(rows, axis=1), np.uint32)  # unsigned spares Numba a check
    noise_w = float(problem.noise_w[link])
    return Link(
        user=user,
        own=np.ascontiguousarray(np.take_along_axis(gains, user, axis=1) / noise_w),
        cross=_cross_gains(problem.channels, link, user, near, noise_w),
        near=near,
        first=np.cumsum([0, *map(len, problem.cells)]),
        ap=np.sort(problem.ap),
        least_own=problem.min_received_w / float(problem.max_power_w[link]) / noise_w,
        uplink=link == 0,
    )


@kernel
def _cross_gains(channels: Channels, link: int, user: np.ndarray, near: np.ndarray, noise_w: float) -> np.ndarray:
    subchannels, users = user.shape
    cross = np.empty((subchannels, near.shape[1], users), np.float32)  # the gradient is bound by reading this
    for m in range(subchannels):
        for place in range(users):
            i = np.int64(user[m, place])
            for k in range(near.shape[1]):
                cross[m, k, place] = min(gain(channels, link, i, near[channels.ap[i], k], m) / noise_w, 1e38)
    return cross


def from_dense(link: Link, beta: np.ndarray) -> Shares:
    """Shares from a [users, subchannels] array."""
    rows = np.take_along_axis(beta.T, link.user, axis=1)
    subchannel, place = map(np.ascontiguousarray, np.nonzero(rows))
    return Shares(subchannel, place, rows[subchannel, place].astype(float))


def to_dense(link: Link, shares: Shares) -> np.ndarray:
    beta = np.zeros(link.user.shape[::-1])
    beta[link.user[shares.subchannel, shares.place], shares.subchannel] = shares.value
    return beta
