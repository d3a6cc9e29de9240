"""Entropy coding of a bottleneck's symbols, in whole numbers, so that all processors agree. No torch.

The first channels hold a patch's brightness and colour, which change little from one patch to the next. So what their
neighbours predict of them is subtracted first.

The channels are then coded by ANS, in a few groups. The magnitudes at a position in the earlier groups forecast the
next symbol's, and the forecast chooses its table.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np

from profiler.encodings.ans import TOTAL, ans_coder, categorical
from profiler.encodings.ranges import OutOfRange
from splitcore.errors import InputError

MOST_SYMBOL = 1023  # that the tables code. An encoder gives just this for a value that it cannot hold
OVERFLOW = 2**15  # no symbol is as large
IMPORTANCE_STEP, MOST_IMPORTANCE = 0.25, 8  # of the log of a position's gain; in steps
MOST_PREDICTED = 24  # channels
OFFSETS = ((0, 1), (1, 0), (1, 1))  # up and to the left, in rows and columns

_NEIGHBOUR_ONE = 2**10  # in fixed point
_RIDGE = 30
_FEWEST_SIDE = 6  # on a smaller grid, or along a sequence, undoing it takes more time than its bytes are worth
_LEAST_GAIN = 0.02  # in a channel's mean magnitude

_TABLES = 20
_ONE = 2**10  # a forecast's fixed-point one
_SPIKE = 0.05  # forecasts below about this share the narrowest table
_FAR_OUT = "an input lies so far outside what the bottleneck learned that its code would be clipped"

Run = tuple[object, int, int]  # a table's model, and where its symbols start and end


class TablePacker:
    """Packs int16 [batch, channels, height, width].

    A symbol past the tables' reach is coded as that reach, and its excess lies at the bottom of the stack. Zeros leave
    an empty stack empty, so where there is no excess this adds no byte. What a symbol has past MOST_SYMBOL lies
    below that.

    It takes three integer arrays, by name:
        counts: [tables, 2 * reach + 1]. Each row is positive and sums to TOTAL.
        weights: int16 [channels, channels]. A channel's forecast is its row times the earlier groups' magnitudes,
            plus 16 times its entry on the diagonal.
        limits: [tables - 1], the forecasts from which the next table is used.

    If it is also given the arrays of `Neighbours`, it codes what their prediction leaves.
    """

    arrays = 1

    def __init__(self, tables: Mapping[str, np.ndarray]) -> None:
        counts, weights, limits = (tables.get(name, np.zeros(0)) for name in ("counts", "weights", "limits"))
        _check(counts, weights, limits)
        self.tables, self._reach = dict(tables), counts.shape[1] // 2
        self._weights, self._limits = weights.astype(np.float64), limits.astype(np.float64)
        self.neighbours = Neighbours(tables) if "neighbours" in tables else None
        if self.neighbours and self.neighbours.channels > len(weights):
            raise InputError("the coder's tables are damaged")
        self._models = list(map(categorical, counts))
        self._excess = categorical(np.full(MOST_SYMBOL + 1, TOTAL // (MOST_SYMBOL + 1)))

    def __reduce__(self) -> tuple[type, tuple[object]]:
        return TablePacker, (self.tables,)  # constriction's models cannot be copied

    @classmethod
    def fitted(cls, symbols: np.ndarray, most: int) -> "TablePacker":
        """Fit the forecasts to many samples by least squares, and count the symbols under each table."""
        neighbours = Neighbours.fitted(symbols)
        rows = _rows(neighbours.subtracted(symbols) if neighbours else symbols)
        sizes, spans = np.abs(rows).astype(np.float64), groups(len(rows))
        means, spread, weights = sizes.mean(1), np.atleast_2d(np.cov(sizes, bias=True)), np.zeros((len(rows),) * 2)
        for group in spans[1:]:
            ridge = spread[: group.start, : group.start] + 30 / rows.shape[1] * np.eye(group.start)
            weights[group, : group.start] = np.linalg.solve(ridge, spread[: group.start, group]).T
        weights = np.rint(_ONE * (weights + np.diag(means - weights @ means) / 16)).clip(-32767, 32767)
        forecasts = np.concatenate([_forecast(weights, rows, group) for group in spans])
        top = max(np.quantile(forecasts, 0.999), _ONE) / _ONE
        limits = np.rint(_ONE * (np.geomspace(_SPIKE, top + _SPIKE, _TABLES + 1)[1:-1] - _SPIKE)).astype(np.int32)
        reach = min(int(1.25 * sizes.max()) + 8, most)
        cells = limits.searchsorted(forecasts, "right") * (2 * reach + 1) + rows + reach
        seen = np.bincount(cells.ravel(), minlength=_TABLES * (2 * reach + 1)).reshape(_TABLES, -1)
        seen = seen + 1 / (1 + np.abs(np.arange(-reach, reach + 1))) ** 2
        counts = 1 + (seen / seen.sum(1, keepdims=True) * (TOTAL - seen.shape[1])).astype(np.int32)
        counts[:, reach] += TOTAL - counts.sum(1)
        tables = {"counts": counts, "weights": weights.astype(np.int16), "limits": limits}
        return cls(tables | neighbours.tables if neighbours else tables)

    def most_bytes(self, shape: Sequence[int]) -> int:
        return 5 * math.prod(shape) + 16  # the rarest symbol takes 24 bits, and its excess 10

    def pack(self, arrays: Sequence[np.ndarray]) -> bytes:
        given = arrays[0].astype(np.int32)
        if (np.abs(given) == MOST_SYMBOL).any():
            raise OutOfRange(_FAR_OUT)
        symbols = given.clip(-MOST_SYMBOL, MOST_SYMBOL)
        sizes = np.abs(whole := _rows(self.neighbours.subtracted(symbols) if self.neighbours else symbols))
        rows, coder = whole.clip(-self._reach, self._reach), ans_coder()
        if (is_past := given != symbols).any():
            coder.encode_reverse(np.abs(given[is_past]) - MOST_SYMBOL, _overflow_model())
        coder.encode_reverse((sizes[sizes >= self._reach] - self._reach).clip(max=MOST_SYMBOL), self._excess)
        for group, order, runs in reversed(list(self._plan(rows))):  # a stack gives back the last symbol first
            ordered = rows[group].ravel()[order] + self._reach
            for model, start, end in reversed(runs):
                coder.encode_reverse(ordered[start:end], model)
        if len(body := coder.get_compressed().astype("<u4").tobytes().rstrip(b"\0")) > self.most_bytes(given.shape):
            raise OutOfRange(_FAR_OUT)
        return body

    def unpack(self, body: bytes, shape: Sequence[int]) -> list[np.ndarray]:
        batch, channels, *grid = shape
        if body.endswith(b"\0") or channels != len(self._weights):
            raise InputError("it ends in a zero byte, or has other channels than its tables")
        coder = ans_coder(np.frombuffer(body + bytes(-len(body) % 4), "<u4").astype(np.uint32))
        rows = np.zeros((channels, batch * math.prod(grid)), np.int32)
        for group, order, runs in self._plan(rows):
            decoded = [coder.decode(model, end - start) for model, start, end in runs]
            rows[group].ravel()[order] = np.concatenate(decoded) - self._reach
        if (at_reach := np.abs(rows) == self._reach).any():
            rows[at_reach] += np.sign(rows[at_reach]) * coder.decode(self._excess, int(at_reach.sum()))
        found = rows.reshape(channels, batch, *grid).swapaxes(0, 1)
        symbols = self.neighbours.restored(found) if self.neighbours else found
        if (is_past := np.abs(symbols) == MOST_SYMBOL).any():
            symbols[is_past] += np.sign(symbols[is_past]) * coder.decode(_overflow_model(), int(is_past.sum()))
        if not coder.is_empty():
            raise InputError("it holds more than its symbols")
        return [np.ascontiguousarray(symbols, np.int16)]

    def _plan(self, rows: np.ndarray) -> Iterator[tuple[slice, np.ndarray, list[Run]]]:
        """Each group's symbols, sorted into a run for each table. A group is read only once it has been yielded."""
        for group in groups(len(rows)):
            tables = self._limits.searchsorted(_forecast(self._weights, rows, group).ravel(), "right").astype(np.uint8)
            spans = pairwise([0, *np.bincount(tables).cumsum().tolist()])
            runs = [
                (model, start, end) for model, (start, end) in zip(self._models, spans, strict=False) if start < end
            ]
            yield group, tables.argsort(kind="stable"), runs


def groups(channels: int) -> list[slice]:
    """Each about twice as large as the last, since the first channels say the most."""
    ends = sorted({0, *(math.ceil(channels / 2**halvings) for halvings in range(5))})
    return [slice(*pair) for pair in pairwise(ends)]


@cache
def _overflow_model() -> Any:
    return categorical(np.full(OVERFLOW, TOTAL // OVERFLOW))


def _forecast(weights: np.ndarray, rows: np.ndarray, group: slice) -> np.ndarray:
    """In float64 for speed. All terms and sums are whole and far below 2^53, so any order of adding is exact."""
    return weights[group, : group.start] @ np.abs(rows[: group.start]) + 16 * weights.diagonal()[group, None]


def _rows(symbols: np.ndarray) -> np.ndarray:
    return symbols.swapaxes(0, 1).reshape(symbols.shape[1], -1).astype(np.int32)


def _check(counts: np.ndarray, weights: np.ndarray, limits: np.ndarray) -> None:
    if not (
        (counts.dtype, weights.dtype, limits.dtype) == (np.int32, np.int16, np.int32)
        and counts.ndim == weights.ndim == 2
        and 0 < len(weights) == weights.shape[1]
        and limits.shape == (len(counts) - 1,)
        and len(counts) <= 256
        and counts.shape[1] % 2 == 1 < counts.shape[1] < 2**16
        and counts.min() > 0
        and (counts.sum(1, np.int64) == TOTAL).all()
        and (np.diff(limits) >= 0).all()
    ):
        raise InputError("the coder's tables are damaged")


def is_predicted(shape: Sequence[int]) -> bool:
    return min(shape[2:]) >= _FEWEST_SIDE


class Neighbours:
    """Works on symbols [batch, channels, height, width], whose first channel sets the others' rounding step.

    It takes two int16 arrays, by name:
        neighbours: [predicted channels, 3 * those]. A channel's predicted value is its row times those at OFFSETS.
        steps: [2 * MOST_IMPORTANCE + 1]. A symbol's value is it times the step for its position's importance.
            The importance itself has a step of 1.
    """

    def __init__(self, tables: Mapping[str, np.ndarray]) -> None:
        weights, steps = (tables.get(name, np.zeros(0)) for name in ("neighbours", "steps"))
        if not (
            weights.dtype == steps.dtype == np.int16
            and weights.ndim == 2
            and 0 < len(weights) <= MOST_PREDICTED
            and weights.shape[1] == len(OFFSETS) * len(weights)
            and steps.shape == (2 * MOST_IMPORTANCE + 1,)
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
        log_gains = -IMPORTANCE_STEP * np.arange(-MOST_IMPORTANCE, MOST_IMPORTANCE + 1)
        steps = np.rint(_NEIGHBOUR_ONE * np.exp(log_gains)).astype(np.int16)
        tables = {"neighbours": np.zeros((count, len(OFFSETS) * count), np.int16), "steps": steps}
        own = np.moveaxis(symbols[:, :count], 1, -1)
        values = own * cls(tables)._steps_of(own) / _NEIGHBOUR_ONE
        around = _around(values).reshape(-1, len(OFFSETS) * count)
        moments = around.T @ around + _RIDGE * np.eye(around.shape[1])
        weights = np.linalg.solve(moments, around.T @ values.reshape(-1, count))
        tables["neighbours"] = np.rint(_NEIGHBOUR_ONE * weights.T).clip(-32767, 32767).astype(np.int16)
        before, after = (np.abs(x[:, :count]).mean((0, 2, 3)) for x in (symbols, cls(tables).subtracted(symbols)))
        tables["neighbours"][after >= (1 - _LEAST_GAIN) * before] = 0
        return cls(tables) if tables["neighbours"].any() else None

    def subtracted(self, symbols: np.ndarray) -> np.ndarray:
        left = symbols.clip(-MOST_SYMBOL, MOST_SYMBOL)
        own = np.moveaxis(left[:, : self.channels], 1, -1)  # a view
        steps = self._steps_of(own)
        own[:] = _wrapped(own - np.rint(_around(own * steps) @ self._weights / (_NEIGHBOUR_ONE * steps)))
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
            steps = self._steps_of(here, importance=_wrapped(here[..., 0] + np.rint(sums[..., 0] / _NEIGHBOUR_ONE**2)))
            own[:, rows, columns] = here = _wrapped(here + np.rint(sums / (_NEIGHBOUR_ONE * steps)))
            values[:, rows + 1, columns + 1] = here * steps
        return symbols

    def _steps_of(self, own: np.ndarray, importance: np.ndarray | None = None) -> np.ndarray:
        """For symbols with their channels last."""
        importance = own[..., 0] if importance is None else importance
        index = importance.clip(-MOST_IMPORTANCE, MOST_IMPORTANCE).astype(int) + MOST_IMPORTANCE
        steps = self._steps[index, None].repeat(self.channels, -1)
        steps[..., 0] = _NEIGHBOUR_ONE
        return steps


def _around(values: np.ndarray) -> np.ndarray:
    """From [batch, height, width, channels], with the channels of each neighbour in turn. Outside lie zeros."""
    padded, (height, width) = np.pad(values, ((0, 0), (1, 0), (1, 0), (0, 0))), values.shape[1:3]
    return np.concatenate([padded[:, 1 - up :, 1 - back :][:, :height, :width] for up, back in OFFSETS], -1)


def _wrapped(whole: np.ndarray) -> np.ndarray:
    """Into the symbols' own range, which loses nothing."""
    return (whole + MOST_SYMBOL) % (2 * MOST_SYMBOL + 1) - MOST_SYMBOL
