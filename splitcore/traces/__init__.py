"""An uplink's capacity over time."""

import math
from pathlib import Path
from typing import Self

import numpy as np

from splitcore.errors import InputError, located
from splitcore.traces.files import PACKET_BYTES as PACKET_BYTES
from splitcore.traces.files import read_trace
from splitcore.traces.rates import BYTES_A_MEGABIT


class Trace:
    """How many bytes a link has been able to carry by each time. It repeats when it ends."""

    def __init__(self, times_s: np.ndarray, carried_bytes: np.ndarray) -> None:
        """Both start at 0 and never fall. The rate is steady between two times."""
        if not carried_bytes[-1] > 0:
            raise InputError("the link never carries a byte")
        self._times_s, self._carried_bytes = times_s, carried_bytes
        self.duration_s = float(times_s[-1])
        self.mean_mbps = float(carried_bytes[-1]) / BYTES_A_MEGABIT / self.duration_s

    @classmethod
    def steady(cls, mbps: float) -> Self:
        return cls(np.array([0.0, 1.0]), np.array([0.0, mbps * BYTES_A_MEGABIT]))

    @classmethod
    def load(cls, path: str | Path, units: str | None = None) -> Self:
        """From a Mahimahi trace, Sabre's JSON, or a table of times and rates. `units` are as in "ms,kbit/s"."""
        times_s, carried_bytes = read_trace(path, units)
        with located(path):
            return cls(times_s, carried_bytes)

    def carried_bytes(self, by_s: float) -> float:
        laps, into_s = divmod(by_s, self.duration_s)
        return float(laps * self._carried_bytes[-1] + np.interp(into_s, self._times_s, self._carried_bytes))

    def mbps(self, from_s: float, to_s: float) -> float:
        return (self.carried_bytes(to_s) - self.carried_bytes(from_s)) / BYTES_A_MEGABIT / (to_s - from_s)

    def arrival_s(self, start_s: float, size_bytes: float) -> float:
        """When the last of so many bytes has left, if the first is ready at `start_s`."""
        if size_bytes <= 0:
            return start_s
        lap_bytes, wanted = float(self._carried_bytes[-1]), self.carried_bytes(start_s) + size_bytes
        laps = math.ceil(wanted / lap_bytes) - 1
        rest = min(max(wanted - laps * lap_bytes, 1e-9), lap_bytes)
        end = int(self._carried_bytes.searchsorted(rest))
        span = slice(end - 1, end + 1)
        return laps * self.duration_s + float(np.interp(rest, self._carried_bytes[span], self._times_s[span]))
