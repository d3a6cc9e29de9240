"""Which cells are near each other, and the mean interference from the others."""

from functools import cached_property

import numpy as np

from optimizer.problems.channels import Channels, gains_between_cells, most_coupled

MOST_NEAR_APS = 128


class FarField:
    """Until `beyond` is called, every cell is far."""

    def __init__(self, channels: Channels) -> None:
        self._channels = channels
        self._between_cells, self._users = gains_between_cells(channels)
        self._near = np.zeros(self._between_cells.shape, bool)
        self.matters = True

    @cached_property
    def nearest(self) -> np.ndarray:
        """[aps, k]: the other APs, the most coupled first."""
        return most_coupled(self._between_cells, MOST_NEAR_APS)

    def beyond(self, near_aps: int | np.ndarray) -> np.ndarray:
        """Take this many of each AP's `nearest` as near. Returns who is near whom, [aps, aps], which is mutual."""
        aps = len(self._near)
        near = np.eye(aps, dtype=bool)
        np.put_along_axis(near, self.nearest, np.arange(self.nearest.shape[1]) < np.reshape(near_aps, (-1, 1)), axis=1)
        self._near = near | near.T | (np.min(near_aps) >= aps - 1)
        self.matters = not self._near.all()
        vars(self).pop("_gain", None)
        return self._near

    @cached_property
    def _gain(self) -> np.ndarray:
        """[aps, aps]: from the mean user of the first to the second, if that is far."""
        return np.where(self._near, 0, self._between_cells / np.maximum(self._users, 1)[:, None])

    def mean_w(self, power_w: np.ndarray) -> np.ndarray:
        """What a user hears of far cells, [link, users], in the mean over its cell and the subchannels."""
        ap = self._channels.ap
        up_w, down_w = (np.bincount(ap, each, len(self._near)) / self._channels.subchannels for each in power_w)
        # Not by BLAS, whose sums depend on its threads.
        return np.array([np.einsum("a,ab->b", up_w, self._gain), np.einsum("ab,b->a", self._gain, down_w)])[:, ap]
