"""An uplink's capacity over time. No torch."""

import math
import re
from pathlib import Path
from typing import Self

import numpy as np

from splitcore import limits
from splitcore.errors import InputError, located, shorten
from splitcore.records import NonNegative, Record
from splitcore.table import read_table
from splitcore.text import read_text

PACKET_BYTES = 1500

_BYTES_A_MEGABIT = 1e6 / 8
_ALIASES = dict.fromkeys(("seconds", "second", "time", "t", "s", "t_s", "sec", "timestamp"), "time_s")
_ALIASES |= dict.fromkeys(
    ("mbps", "mbit_s", "mbits", "rate", "rate_mbps", "rate_mbit_s", "uplink_mbit_s", "throughput_mbps"), "uplink_mbps"
)
_PLAIN_NUMBER = r"\d+(?:\.\d*)?(?:[eE][-+]?\d+)?"


class _Row(Record):
    time_s: NonNegative
    uplink_mbps: NonNegative


class Trace:
    """How many bytes a link has been able to carry by each time. It repeats when it ends."""

    def __init__(self, times_s: np.ndarray, carried_bytes: np.ndarray) -> None:
        """Both start at 0 and never fall. The rate is steady between two times."""
        if not carried_bytes[-1] > 0:
            raise InputError("the link never carries a byte")
        self._times_s, self._carried_bytes = times_s, carried_bytes
        self.duration_s = float(times_s[-1])
        self.mean_mbps = float(carried_bytes[-1]) / _BYTES_A_MEGABIT / self.duration_s

    @classmethod
    def steady(cls, mbps: float) -> Self:
        return cls(np.array([0.0, 1.0]), np.array([0.0, mbps * _BYTES_A_MEGABIT]))

    @classmethod
    def load(cls, path: str | Path) -> Self:
        """From a Mahimahi trace, or a table of seconds and Mbit/s."""
        numbered = enumerate(read_text(path, limits.TABLE_BYTES).split("\n"), 1)
        lines = [(number, line.strip()) for number, line in numbered if line.strip() and line.lstrip()[0] != "#"]
        if not lines:
            raise InputError(f"{path}: the trace is empty")
        if re.fullmatch(r"\d+", lines[0][1]):
            with located(path):
                return cls(*_from_opportunities(lines))
        bare = [re.fullmatch(rf"({_PLAIN_NUMBER})\s*[\s,;]\s*({_PLAIN_NUMBER})", line) for _, line in lines]
        if all(bare):  # two columns and no header, as in most published traces
            rows = [
                (at, dict(zip(_Row.model_fields, x.groups(), strict=True)))
                for (at, _), x in zip(lines, bare, strict=True)
                if x
            ]
        else:
            rows = read_table(path, _Row.model_fields, _Row.model_fields, limits.TRACE_ROWS, _ALIASES)
        with located(path):
            return cls(*_from_rates(rows))

    def carried_bytes(self, by_s: float) -> float:
        laps, into_s = divmod(by_s, self.duration_s)
        return float(laps * self._carried_bytes[-1] + np.interp(into_s, self._times_s, self._carried_bytes))

    def mbps(self, from_s: float, to_s: float) -> float:
        return (self.carried_bytes(to_s) - self.carried_bytes(from_s)) / _BYTES_A_MEGABIT / (to_s - from_s)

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


def _from_opportunities(lines: list[tuple[int, str]]) -> tuple[np.ndarray, np.ndarray]:
    """Each line is a millisecond by which one more packet can have left."""
    for number, line in lines:
        if not re.fullmatch(r"\d{1,12}", line):
            raise InputError(f"line {number}: expected a whole number of milliseconds, found {shorten(line)}")
    stamps_ms = np.array([int(line) for _, line in lines])
    if (back := np.flatnonzero(np.diff(stamps_ms) < 0)).size:
        raise InputError(f"line {lines[back[0] + 1][0]}: time goes back. A table of rates needs a column of seconds")
    if not stamps_ms[-1]:
        raise InputError("the trace lasts no time")
    ends_ms, packets = np.unique(np.maximum(stamps_ms, 1), return_counts=True)
    totals = np.cumsum(packets)
    times_ms, carried = (np.column_stack(pair).ravel() for pair in ((ends_ms - 1, ends_ms), (totals - packets, totals)))
    return np.append(0, times_ms) / 1e3, np.append(0, carried) * float(PACKET_BYTES)


def _from_rates(rows: list[tuple[int, dict[str, str]]]) -> tuple[np.ndarray, np.ndarray]:
    """A rate holds until the next row's time, and the last for as long as the one before."""
    parsed: list[_Row] = []
    for number, cells in rows:
        with located(f"line {number}"):
            parsed.append(_Row.parse(cells))
            if len(parsed) > 1 and parsed[-1].time_s <= parsed[-2].time_s:
                raise InputError("each time must be later than the one before")
    if not parsed:
        raise InputError("the table has no rows")
    spans_s = np.diff([row.time_s for row in parsed])
    spans_s = np.append(spans_s, spans_s[-1] if len(spans_s) else 1.0)
    carried = np.cumsum(spans_s * [row.uplink_mbps for row in parsed]) * _BYTES_A_MEGABIT
    return np.append(0, np.cumsum(spans_s)), np.append(0, carried)
