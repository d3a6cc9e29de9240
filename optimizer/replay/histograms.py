"""Percentiles of latencies, in memory that does not grow with their number."""

import math

import numpy as np

_LEAST_S, _MOST_S = 1e-5, 1e4  # the end bins take whatever lies beyond


class Histograms:
    """One in each row, with bins that are each `ratio` times as wide as the last."""

    def __init__(self, rows: int, ratio: float, dtype: type = np.int64) -> None:
        self._edges_s = _LEAST_S * ratio ** np.arange(math.ceil(math.log(_MOST_S / _LEAST_S, ratio)) + 1)
        self._edges_s[[0, -1]] = 0, np.inf
        self.counts: np.ndarray = np.zeros((rows, len(self._edges_s) - 1), dtype)
        self._least_s, self._most_s = np.full(rows, np.inf), np.zeros(rows)

    def add(self, row: np.ndarray, latency_s: np.ndarray) -> None:
        np.add.at(self.counts, (row, self.bin_of(latency_s)), 1)
        np.minimum.at(self._least_s, row, latency_s)
        np.maximum.at(self._most_s, row, latency_s)

    def bin_of(self, latency_s: np.ndarray | float) -> np.ndarray:
        return np.asarray(np.searchsorted(self._edges_s, latency_s, "right") - 1)

    def quantiles_s(self, shares: np.ndarray | float, row: int | None = None) -> np.ndarray:
        """Of one row, or of all together. It must not be empty. They are exact where all latencies are the same."""
        rows = slice(None) if row is None else slice(row, row + 1)
        counts = self.counts[rows].sum(axis=0)
        reached = counts.cumsum()
        rank = np.clip(np.multiply(shares, reached[-1]), 1e-9, reached[-1])
        at = np.searchsorted(reached, rank)
        low_s, high_s = self._edges_s[[at, at + 1]].clip(self._least_s[rows].min(), self._most_s[rows].max())
        return np.asarray(high_s - (high_s - low_s) * (reached[at] - rank) / counts[at])
