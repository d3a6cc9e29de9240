"""Where APs and users stand, which AP each joins, and the power gain between any two on any subchannel."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from optimizer.compiled import inner_kernel, kernel
from optimizer.compiled.threads import blocks, parallel_map
from optimizer.radio.path_loss import PathLossLaw, path_gain
from optimizer.random_streams import uniform
from splitcore import limits
from splitcore.progress import Progress

UPLINK, DOWNLINK = 0, 1
_FIRST_FADE = 1 << 32  # below it, a user's draws are for its place and its device
_STEP_GAINS, _BLOCK_GAINS = 4_000_000, 100_000  # at once in memory, and on one thread
_NEAR_APS = 64


class NearGains(NamedTuple):
    """A large network keeps each user's mean gains to the APs near its cell. The rest are computed when asked for."""

    law: PathLossLaw
    row: np.ndarray  # [users]: each one's place in these tables, which its association candidates share
    cell: np.ndarray  # [rows]: the AP that it first joined
    aps: np.ndarray  # [aps, k]: those near each cell, itself among them
    column: np.ndarray  # [aps, aps]: the place of the second among the first's `aps`, or -1
    gain: np.ndarray  # [rows, k]
    between_cells: np.ndarray  # [aps, aps]: the sum of the gains from the first's users to the second


class Channels(NamedTuple):
    """Gains are looked up in `given` or, if that is empty, generated on demand as path loss times fading."""

    ap: np.ndarray  # [users]
    given: np.ndarray  # [link, users, aps, subchannels]
    mean_gain: np.ndarray  # [users, aps]; with `near` it has no columns, and `mean_gain_of` serves in either case
    key: np.ndarray  # [users], the seed of each user's fading
    subchannels: int
    sic_residual: float = 0.0  # the share of a cancelled user's power that is still heard
    near: NearGains | None = None


@inner_kernel
def gain(channels: Channels, link: int, user: int, ap: int, subchannel: int) -> float:
    """g (uplink) or h (downlink) between a user and any AP."""
    if channels.given.shape[0]:
        return channels.given[link, user, ap, subchannel]
    counter = _FIRST_FADE + (((ap << 16) + subchannel) << 1) + link
    return mean_gain_of(channels.near, channels, user, ap) * -math.log(uniform(channels.key[user], counter))


@inner_kernel
def mean_gain_of(near: NearGains | None, channels: Channels, user: int, ap: int) -> float:
    """`near` is the channels' own. As an argument, it lets Numba drop the branch that does not fit."""
    if near is None:
        return channels.mean_gain[user, ap]
    row = near.row[user]
    column = near.column[near.cell[row], ap]
    return near.gain[row, column] if column >= 0 else path_gain(near.law, row, ap)


def keeps_all(users: int, aps: int) -> bool:
    return users * aps <= limits.USERS_TIMES_APS


def associate(
    law: PathLossLaw, named_ap: np.ndarray, progress: Progress, keep_all: bool
) -> tuple[np.ndarray, np.ndarray, NearGains | None]:
    """The channels' `ap`, `mean_gain` and `near`. A user whose named AP is NaN joins the strongest."""
    users, aps = len(law.places_m), len(law.sites_m)
    ap, mean_gain = np.empty(users, np.int64), np.empty((users, aps * keep_all))
    between_cells = np.zeros((aps, aps))
    for rows in blocks(users, _STEP_GAINS // aps):
        gains = _path_gains(law, rows, np.arange(aps)[None], np.zeros(users, np.int64))
        strongest = gains.argmax(axis=1) if law.standard else cdist(law.places_m[rows], law.sites_m).argmin(axis=1)
        ap[rows] = np.where(np.isnan(named_ap[rows]), strongest, named_ap[rows])
        if keep_all:
            mean_gain[rows] = gains
        else:
            progress("Path loss, users", rows.start, users)
            cells, cell = np.unique(ap[rows], return_inverse=True)
            between_cells[cells] += by_cell(cell, len(cells)) @ gains
    if keep_all:
        return ap, mean_gain, None
    near = np.column_stack([np.arange(aps), most_coupled(between_cells, _NEAR_APS - 1)])
    column = np.full((aps, aps), -1, np.int8)
    np.put_along_axis(column, near, np.arange(near.shape[1]), axis=1)
    gains = _path_gains(law, slice(0, users), near, ap)
    return ap, mean_gain, NearGains(law, np.arange(users), ap.copy(), near, column, gains, between_cells)


def _path_gains(law: PathLossLaw, users: slice, lists: np.ndarray, list_of: np.ndarray) -> np.ndarray:
    """From each of these users to the APs on its list."""
    gains = np.empty((users.stop - users.start, lists.shape[1]))
    parallel_map(
        lambda rows: _fill_path_gains(law, users.start + rows.start, lists, list_of, gains[rows]),
        blocks(len(gains), _BLOCK_GAINS // lists.shape[1]),
    )
    return gains


@inner_kernel
def _fill_path_gains(law: PathLossLaw, first: int, lists: np.ndarray, list_of: np.ndarray, gains: np.ndarray) -> None:
    for row in range(len(gains)):
        for column in range(gains.shape[1]):
            gains[row, column] = path_gain(law, first + row, lists[list_of[first + row], column])


def own_gains(channels: Channels) -> np.ndarray:
    """Each user's gain to its own AP, [link, users, subchannels]."""
    gains = np.empty((2, len(channels.ap), channels.subchannels))
    parallel_map(
        lambda users: _fill_own_gains(channels, users.start, users.stop, gains),
        blocks(len(channels.ap), _BLOCK_GAINS // channels.subchannels),
    )
    return gains


@inner_kernel
def _fill_own_gains(channels: Channels, first: int, end: int, gains: np.ndarray) -> None:
    for link in range(2):
        for user in range(first, end):
            for subchannel in range(channels.subchannels):
                gains[link, user, subchannel] = gain(channels, link, user, channels.ap[user], subchannel)


@kernel
def gains_to_all(channels: Channels, subchannel: np.ndarray) -> np.ndarray:
    """Each user's gain to every AP on its own subchannels, [link, users, aps]."""
    users, aps = channels.mean_gain.shape
    gains = np.empty((2, users, aps))
    for link in range(2):
        for user in range(users):
            for ap in range(aps):
                gains[link, user, ap] = gain(channels, link, user, ap, subchannel[link, user])
    return gains


def known_gains(channels: Channels) -> tuple[np.ndarray, np.ndarray]:
    """The APs to which each user's mean gain is kept, and those gains; both are [users, k]."""
    if near := channels.near:
        return near.aps[near.cell[near.row]], near.gain[near.row]
    return np.broadcast_to(np.arange(channels.mean_gain.shape[1]), channels.mean_gain.shape), channels.mean_gain


def link_mean_gains(channels: Channels) -> np.ndarray:
    """[link, users, aps]. For given gains, their mean over each link's subchannels."""
    return channels.given.mean(axis=3) if channels.given.size else np.stack([channels.mean_gain] * 2)


def own_mean_gain(channels: Channels) -> np.ndarray:
    """[users]. The AP must be one of the user's `known_gains`."""
    if near := channels.near:
        return near.gain[near.row, near.column[near.cell[near.row], channels.ap]]
    return channels.mean_gain[np.arange(len(channels.ap)), channels.ap]


def gains_between_cells(channels: Channels) -> tuple[np.ndarray, np.ndarray]:
    """The sum of the mean gains from each AP's users to each AP, [aps, aps]; and how many users those are, [aps]."""
    if near := channels.near:
        return near.between_cells, np.bincount(near.cell, minlength=len(near.aps))
    aps = channels.mean_gain.shape[1]
    return by_cell(channels.ap, aps) @ channels.mean_gain, np.bincount(channels.ap, minlength=aps)


def by_cell(ap: np.ndarray, aps: int) -> Any:
    """The matrix that sums the users' rows into their APs', [aps, users]."""
    return sparse.csr_array((np.ones(len(ap)), (ap, np.arange(len(ap)))), (aps, len(ap)))


def ap_sites_m(aps: int, spacing_m: float) -> np.ndarray:
    """A square grid, filled row by row from the origin, [aps, 2]."""
    rows, columns = np.divmod(np.arange(aps), math.ceil(math.sqrt(aps)))
    return spacing_m * np.column_stack([columns, rows]).astype(float)


def places_in_cells_m(sites_m: np.ndarray, cell_m: float, named_ap: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Uniform over the squares around the APs, or over that of a named one. `shares` are uniform draws, [3, users]."""
    square = np.where(np.isnan(named_ap), shares[0] * len(sites_m), named_ap).astype(int)
    return np.asarray(sites_m[square] + cell_m * (shares[1:].T - 0.5))


def most_coupled(between_cells: np.ndarray, count: int) -> np.ndarray:
    """For each AP, the `count` others that it and its users couple with most, [aps, count]."""
    aps = len(between_cells)

    def rank(rows: slice) -> np.ndarray:
        coupling = between_cells[rows] + between_cells[:, rows].T
        np.fill_diagonal(coupling[:, rows], -np.inf)
        return np.argsort(-coupling, axis=1, kind="stable")[:, : min(count, aps - 1)].copy()

    return np.concatenate(parallel_map(rank, blocks(aps, _BLOCK_GAINS // aps)))
