"""From a law of path loss to each user's AP and its mean gains: all of them or, in a large network, the near ones."""

import numpy as np
from scipy.spatial.distance import cdist

from optimizer.compiled import inner_kernel
from optimizer.compiled.threads import blocks, side_by_side
from optimizer.radio.channels import NearGains, by_cell, most_coupled
from optimizer.radio.path_loss import Law, path_gain
from splitcore import limits
from splitcore.progress import Progress

_NEAR_APS = 64
_STEP_GAINS, _BLOCK_GAINS = 4_000_000, 100_000  # at once in memory, and on one thread


def keeps_all(users: int, aps: int) -> bool:
    return users * aps <= limits.USERS_TIMES_APS


def joined(
    law: Law, named_ap: np.ndarray, progress: Progress, keep_all: bool
) -> tuple[np.ndarray, np.ndarray, NearGains | None]:
    """The channels' `ap`, `mean_gain` and `near`. A user whose named AP is NaN joins the strongest."""
    users, aps = len(law.places_m), len(law.sites_m)
    ap, mean_gain = np.empty(users, np.int64), np.empty((users, aps * keep_all))
    between_cells = np.zeros((aps, aps))
    for rows in blocks(users, _STEP_GAINS // aps):
        gains = _gains(law, rows, np.arange(aps)[None], np.zeros(users, np.int64))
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
    gains = _gains(law, slice(0, users), near, ap)
    return ap, mean_gain, NearGains(law, np.arange(users), ap.copy(), near, column, gains, between_cells)


def _gains(law: Law, users: slice, lists: np.ndarray, list_of: np.ndarray) -> np.ndarray:
    """From each of these users to the APs on its list."""
    gains = np.empty((users.stop - users.start, lists.shape[1]))
    side_by_side(
        lambda rows: _fill(law, users.start + rows.start, lists, list_of, gains[rows]),
        blocks(len(gains), _BLOCK_GAINS // lists.shape[1]),
    )
    return gains


@inner_kernel
def _fill(law: Law, first: int, lists: np.ndarray, list_of: np.ndarray, gains: np.ndarray) -> None:
    for row in range(len(gains)):
        for column in range(gains.shape[1]):
            gains[row, column] = path_gain(law, first + row, lists[list_of[first + row], column])
