"""Which cells are near each other, and the mean interference from the others."""

from functools import cached_property

import numpy as np

from optimizer.problems.propagation.channels import Channels, gains_between_cells, most_coupled

MOST_NEAR_APS = 128


class FarField:
    """Until `beyond` is called, every cell is far. A cell is an AP that has users."""

    def __init__(self, channels: Channels) -> None:
        self._subchannels = channels.subchannels
        self._aps, self._cell = np.unique(channels.ap, return_inverse=True)
        between_aps, users = gains_between_cells(channels)
        self._all_aps, self._users = len(users), users[self._aps]
        self._between_cells = between_aps[np.ix_(self._aps, self._aps)]
        self._coupled = most_coupled(self._between_cells, MOST_NEAR_APS)
        self._near = np.zeros(self._between_cells.shape, bool)
        self.nearest = self._aps[self._coupled]  # [cells, k]: the other cells' APs, the most coupled first
        self.matters = True

    def beyond(self, near_aps: int | np.ndarray) -> np.ndarray:
        """Take this many of each cell's `nearest` as near. Returns who is near whom, [aps, aps], which is mutual."""
        near, count = np.eye(len(self._aps), dtype=bool), np.reshape(near_aps, (-1, 1))
        np.put_along_axis(near, self._coupled, np.arange(self._coupled.shape[1]) < count, axis=1)
        self._near = near | near.T | (count.min() >= len(near) - 1)
        self.matters = not self._near.all()
        vars(self).pop("_gain", None)
        by_ap = np.eye(self._all_aps, dtype=bool)
        by_ap[np.ix_(self._aps, self._aps)] = self._near
        return by_ap

    @cached_property
    def _gain(self) -> np.ndarray:
        """[cells, cells]: from the mean user of the first to the second, if that is far."""
        return np.where(self._near, 0, self._between_cells / np.maximum(self._users, 1)[:, None])

    def mean_w(self, power_w: np.ndarray) -> np.ndarray:
        """What a user hears of far cells, [link, users], in the mean over its cell and the subchannels."""
        up_w, down_w = (np.bincount(self._cell, each) / self._subchannels for each in power_w)
        # Not by BLAS, whose sums depend on its threads.
        heard_w = np.einsum("a,ab->b", up_w, self._gain), np.einsum("ab,b->a", self._gain, down_w)
        return np.array(heard_w)[:, self._cell]
