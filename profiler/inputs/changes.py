"""The gate of `--skip-unchanged`: whether a picture has changed since the last one that was let through. No torch."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from splitcore.errors import InputError

_CELL_PX = 4  # a cell's mean has a quarter of a pixel's noise
_CHANGE_LEVELS = 25  # of 255, in any channel


def check_threshold(threshold: float) -> None:
    if not 0 <= threshold < 1:
        raise InputError(f"--skip-unchanged is a share of the picture, from 0 to below 1; found {threshold}")


class ChangeGate:
    """A picture is unchanged while at most the share `threshold` of it differs from the reference.

    `std` is that of the pictures' normalisation. The reference stays, so that a slow change adds up.
    """

    def __init__(self, threshold: float, std: Sequence[float]) -> None:
        check_threshold(threshold)
        self.threshold, self._levels = threshold, 255 * np.array(std, np.float32).reshape(-1, 1, 1)
        self._reference: np.ndarray | None = None

    def skips(self, floats: np.ndarray) -> bool:
        """For a model's input, as [..., channels, height, width]. One that is not skipped becomes the reference."""
        cells, reference = self._levels * _cell_means(floats), self._reference
        if reference is not None and reference.shape == cells.shape:
            changed = ~(np.abs(cells - reference) <= _CHANGE_LEVELS).all(axis=-3)
            if changed.mean() <= self.threshold:
                return True
        self._reference = cells
        return False

    def forget(self) -> None:
        """The next picture is let through."""
        self._reference = None


def _cell_means(floats: np.ndarray) -> np.ndarray:
    if any(spare := [-side % _CELL_PX for side in floats.shape[-2:]]):
        floats = np.pad(floats, [(0, 0)] * (floats.ndim - 2) + [(0, each) for each in spare], "edge")
    rows = reduce(np.add, (floats[..., row::_CELL_PX, :] for row in range(_CELL_PX)))  # far faster than `mean`
    return reduce(np.add, (rows[..., column::_CELL_PX] for column in range(_CELL_PX))) / _CELL_PX**2
