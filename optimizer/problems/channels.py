"""Where APs and users stand, and the power gain between any two on any subchannel."""

import math
from typing import NamedTuple

import numpy as np

from optimizer.compiled import inner_kernel, kernel
from optimizer.problems.random_streams import uniform

UPLINK, DOWNLINK = 0, 1
_FIRST_FADE = 1 << 32  # below it, a user's draws are for its place and its device


class Channels(NamedTuple):
    """Gains are looked up in `given` or, if that is empty, generated on demand as path loss times fading."""

    ap: np.ndarray  # [users]
    given: np.ndarray  # [link, users, aps, subchannels]
    mean_gain: np.ndarray  # [users, aps]
    key: np.ndarray  # [users], the seed of each user's fading
    subchannels: int
    sic_residual: float = 0.0  # the share of a cancelled user's power that is still heard


@inner_kernel
def gain(channels: Channels, link: int, user: int, ap: int, subchannel: int) -> float:
    """g (uplink) or h (downlink) between a user and any AP."""
    if channels.given.shape[0]:
        return channels.given[link, user, ap, subchannel]
    counter = _FIRST_FADE + (((ap << 16) + subchannel) << 1) + link
    return channels.mean_gain[user, ap] * -math.log(uniform(channels.key[user], counter))


@kernel
def own_gains(channels: Channels) -> np.ndarray:
    """Each user's gain to its own AP, [link, users, subchannels]."""
    gains = np.empty((2, len(channels.ap), channels.subchannels))
    for link in range(2):
        for user in range(len(channels.ap)):
            for subchannel in range(channels.subchannels):
                gains[link, user, subchannel] = gain(channels, link, user, channels.ap[user], subchannel)
    return gains


def ap_sites_m(aps: int, spacing_m: float) -> np.ndarray:
    """A square grid, filled row by row from the origin, [aps, 2]."""
    rows, columns = np.divmod(np.arange(aps), math.ceil(math.sqrt(aps)))
    return spacing_m * np.column_stack([columns, rows]).astype(float)


def nearest_aps(channels: Channels, count: int) -> np.ndarray:
    """For each AP, the `count` others that it and its users couple with most, [aps, count]."""
    aps = channels.mean_gain.shape[1]
    coupling = np.zeros((aps, aps))
    np.add.at(coupling, channels.ap, channels.mean_gain)
    coupling += coupling.T
    np.fill_diagonal(coupling, -np.inf)
    return np.ascontiguousarray(np.argsort(-coupling, axis=1, kind="stable")[:, : min(count, aps - 1)])
