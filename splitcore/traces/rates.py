"""From a trace's rows of times and rates, in any units, to the bytes carried by each time."""

import math
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from splitcore.errors import InputError, InputWarning, shorten
from splitcore.files.clocks import clock_seconds, is_clock
from splitcore.files.records import parse_number
from splitcore.files.table import Row
from splitcore.traces.columns import DIRECTION, DURATION, FLAG, RATE, TIME, UP, Column, way_of

BYTES_A_MEGABIT = 1e6 / 8

# Past these, a column with no unit is more likely in ms, or in kbit/s, than in s or Mbit/s.
_LONGEST_STEP_S, _LATEST_S, _FASTEST_MBPS = 100, 1e11, 300
_SHORTEST_STEP_S = 1e-3  # and under this in days, as a spreadsheet stores its times
_MOST = 1e30  # keeps every product and sum finite


class Heading(NamedTuple):
    name: str  # empty in a file with no header
    column: Column


def carried_by_rates(
    rows: list[Row], headings: dict[str, Heading], stated: dict[str, float], path: str | Path
) -> tuple[np.ndarray, np.ndarray]:
    """A rate holds until the next row's time, and the last for as long as the one before."""

    def doubt(text: str) -> None:
        warnings.warn(f"{path}: {text}", InputWarning, 3)

    if DIRECTION in headings:
        rows = _uplink_rows(rows)
    if not rows:
        raise InputError("the table has no rows" + " of the uplink" * (DIRECTION in headings))
    kind = TIME if TIME in headings else DURATION
    unit_s, unit_mbps = _unit(headings[kind], stated.get(TIME)), _unit(headings[RATE], stated.get(RATE))
    if kind == TIME and is_clock(rows[0][1].get(TIME, "")):
        unit_s, times = 1, clock_seconds([(line, cells.get(TIME, "")) for line, cells in rows])
    else:
        times = _numbers(rows, headings[kind])
    rates = _numbers(rows, headings[RATE])
    spans = times
    if kind == TIME:
        if (back := np.flatnonzero(np.diff(times) < 0)).size:
            raise InputError(f"line {rows[back[0] + 1][0]}: time goes back")
        distinct, which, repeats = np.unique(times, return_inverse=True, return_counts=True)
        if (unlike := np.flatnonzero((np.diff(times) == 0) & (np.diff(rates) != 0))).size:
            doubt(f"line {rows[unlike[0] + 1][0]} repeats a time with another rate; such rows are averaged")
        rates, spans = np.bincount(which, rates) / repeats, np.diff(distinct)
        spans = np.append(spans, spans[-1] if len(spans) else 1 / (unit_s or 1))
    if not spans.any():
        raise InputError("the trace lasts no time")
    if unit_s is None and (
        not _SHORTEST_STEP_S <= (step := np.median(spans)) < _LONGEST_STEP_S or times.max() > _LATEST_S
    ):
        doubt(f"the times are read as seconds, which puts rows {step:,g} s apart; if that is wrong, give {FLAG}")
    # A logger's `UL_bitrate` is in kbit/s even where its values are small.
    mean, is_named = np.average(rates, weights=spans), bool(headings[RATE].name)
    if unit_mbps is None and (is_named or mean > _FASTEST_MBPS):
        doubt(f"the rates are read as Mbit/s, for a mean of {mean:,g}; if that is wrong, give {FLAG}")
    spans_s = spans[spans > 0] * (unit_s or 1)
    carried = np.cumsum(spans_s * rates[spans > 0] * (unit_mbps or 1)) * BYTES_A_MEGABIT
    return np.append(0, np.cumsum(spans_s)), np.append(0, carried)


def _uplink_rows(rows: list[Row]) -> list[Row]:
    """A column `direction` that says neither up nor down is some other thing, such as a heading."""
    ways = [way_of(cells.get(DIRECTION, "")) for _, cells in rows]
    if any(ways) and not all(ways):
        raise InputError(f"line {rows[ways.index(0)][0]}: the direction should be up or down")
    return [row for row, way in zip(rows, ways, strict=True) if way in (UP, 0)]


def _unit(heading: Heading, stated: float | None) -> float | None:
    named = heading.column.unit
    if named is not None and math.isnan(named):
        if stated is None:
            raise InputError(f"{heading.name!r} may be in bits or in bytes; give --trace-units, as in Mbit/s or MB/s")
    elif stated is not None and named not in (None, stated):
        raise InputError(f"{heading.name!r} states another unit than --trace-units does")
    return stated or named


def _numbers(rows: list[Row], heading: Heading) -> np.ndarray:
    kind, values = heading.column.kind, []
    for line, cells in rows:
        try:
            values.append(_amount(cells.get(kind, "")))
        except InputError as error:
            raise InputError(f"line {line}: {heading.name or f'the {kind}'}: {error}") from None
    return np.array(values)


def _amount(text: str) -> float:
    try:
        value = float(text)  # many times faster, over a million rows
    except ValueError:
        value = parse_number(text)
    if not 0 <= value < _MOST:
        raise InputError(f"expected a finite number of 0 or more, found {shorten(text)}")
    return float(value)
