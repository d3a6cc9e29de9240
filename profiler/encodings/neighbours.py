"""A bottleneck's first channels, less what their neighbours predict of them. Exact on every processor. No torch.

Those channels hold a patch's brightness and colour, which change little from one patch to the next.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from splitcore.errors import InputError

MOST_SYMBOL = 1023  # that the tables code. An encoder gives just this for a value that it cannot hold
CARE_STEP, MOST_CARE = 0.25, 8  # of the log of a position's gain; in steps
MOST_PREDICTED = 24  # channels
OFFSETS = ((0, 1), (1, 0), (1, 1))  # up and to the left, in rows and columns

_ONE = 2**10  # in fixed point
_RIDGE = 30
_FEWEST_SIDE = 6  # on a smaller grid, or along a sequence, undoing it takes more time than its bytes are worth
_LEAST_GAIN = 0.02  # in a channel's mean magnitude


def is_predicted(shape: Sequence[int]) -> bool:
    return min(shape[2:]) >= _FEWEST_SIDE


class Neighbours:
    """Works on symbols [batch, channels, height, width], whose first channel, the care, sets the others' rounding step.

    It takes two int16 arrays, by name:
        neighbours: [predicted channels, 3 * those]. A channel's predicted value is its row times those at OFFSETS.
        steps: [2 * MOST_CARE + 1]. A symbol's value is it times the step at its position's care. The care's is 1.
    """

    def __init__(self, tables: Mapping[str, np.ndarray]) -> None:
        weights, steps = (tables.get(name, np.zeros(0)) for name in ("neighbours", "steps"))
        if not (
            weights.dtype == steps.dtype == np.int16
            and weights.ndim == 2
            and 0 < len(weights) <= MOST_PREDICTED
            and weights.shape[1] == len(OFFSETS) * len(weights)
            and steps.shape == (2 * MOST_CARE + 1,)
            and steps.min() > 0
        ):
            raise InputError("the coder's tables are damaged")
        self.tables, self.channels = {"neighbours": weights, "steps": steps}, len(weights)
        # In float64 for speed. All terms and sums are whole and below 2^53, so any order of adding is exact.
        self._weights, self._steps = weights.T.astype(np.float64), steps.astype(np.float64)

    @classmethod
    def fitted(cls, symbols: np.ndarray) -> "Neighbours | None":
        """By least squares, for the channels that it helps. None if there is none."""
        if not is_predicted(symbols.shape):
            return None
        count = min(symbols.shape[1], MOST_PREDICTED)
        steps = np.rint(_ONE * np.exp(-CARE_STEP * np.arange(-MOST_CARE, MOST_CARE + 1))).astype(np.int16)
        tables = {"neighbours": np.zeros((count, len(OFFSETS) * count), np.int16), "steps": steps}
        own = np.moveaxis(symbols[:, :count], 1, -1)
        values = own * cls(tables)._steps_of(own) / _ONE
        around = _around(values).reshape(-1, len(OFFSETS) * count)
        moments = around.T @ around + _RIDGE * np.eye(around.shape[1])
        weights = np.linalg.solve(moments, around.T @ values.reshape(-1, count))
        tables["neighbours"] = np.rint(_ONE * weights.T).clip(-32767, 32767).astype(np.int16)
        before, after = (np.abs(x[:, :count]).mean((0, 2, 3)) for x in (symbols, cls(tables).subtracted(symbols)))
        tables["neighbours"][after >= (1 - _LEAST_GAIN) * before] = 0
        return cls(tables) if tables["neighbours"].any() else None

    def subtracted(self, symbols: np.ndarray) -> np.ndarray:
        left = symbols.clip(-MOST_SYMBOL, MOST_SYMBOL)
        own = np.moveaxis(left[:, : self.channels], 1, -1)  # a view
        steps = self._steps_of(own)
        own[:] = _wrapped(own - np.rint(_around(own * steps) @ self._weights / (_ONE * steps)))
        return left

    def restored(self, left: np.ndarray) -> np.ndarray:
        """Undo `subtracted`, a diagonal at a time: each needs only those before it."""
        symbols, (batch, _, height, width) = left.copy(), left.shape
        own = np.moveaxis(symbols[:, : self.channels], 1, -1)  # a view, so this fills in the symbols
        values = np.zeros((batch, height + 1, width + 1, self.channels))
        for diagonal in range(height + width - 1):
            rows = np.arange(max(diagonal - width + 1, 0), min(diagonal + 1, height))
            columns = diagonal - rows
            around = [values[:, rows + 1 - up, columns + 1 - back] for up, back in OFFSETS]
            sums, here = np.concatenate(around, -1) @ self._weights, own[:, rows, columns]
            steps = self._steps_of(here, care=_wrapped(here[..., 0] + np.rint(sums[..., 0] / _ONE**2)))
            own[:, rows, columns] = here = _wrapped(here + np.rint(sums / (_ONE * steps)))
            values[:, rows + 1, columns + 1] = here * steps
        return symbols

    def _steps_of(self, own: np.ndarray, care: np.ndarray | None = None) -> np.ndarray:
        """For symbols with their channels last."""
        care = own[..., 0] if care is None else care
        steps = self._steps[care.clip(-MOST_CARE, MOST_CARE).astype(int) + MOST_CARE, None].repeat(self.channels, -1)
        steps[..., 0] = _ONE
        return steps


def _around(values: np.ndarray) -> np.ndarray:
    """From [batch, height, width, channels], with the channels of each neighbour in turn. Outside lie zeros."""
    padded, (height, width) = np.pad(values, ((0, 0), (1, 0), (1, 0), (0, 0))), values.shape[1:3]
    return np.concatenate([padded[:, 1 - up :, 1 - back :][:, :height, :width] for up, back in OFFSETS], -1)


def _wrapped(whole: np.ndarray) -> np.ndarray:
    """Into the symbols' own range, which loses nothing."""
    return (whole + MOST_SYMBOL) % (2 * MOST_SYMBOL + 1) - MOST_SYMBOL
