"""From a trace's rows of times and rates, in any units, to the bytes carried by each time."""

import math
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from splitcore.errors import InputError, InputWarning, shorten
from splitcore.files.clocks import clock_seconds, is_clock, with_date
from splitcore.files.records import parse_number
from splitcore.files.table import Row
from splitcore.traces.columns import DATE, DIRECTION, DURATION, RATE, TIME, UP, Column, way_of

BYTES_A_MEGABIT = 1e6 / 8

# Two bare columns are the field's format for seconds and Mbit/s. Past these bounds they are as likely in other units.
_SHORTEST_STEP_S, _LONGEST_STEP_S, _FASTEST_MBPS = 1e-3, 100, 100
_UNIX_S = 1e9, 4e9  # the years 2001 to 2096
_MOST = 1e30  # keeps every product and sum finite


class Heading(NamedTuple):
    name: str  # empty in a file with no header
    column: Column


def carried_by_rates(
    rows: list[Row], headings: dict[str, Heading], stated: dict[str, float], path: str | Path
) -> tuple[np.ndarray, np.ndarray]:
    """A rate holds until the next row's time, and the last for as long as the one before."""
    if DIRECTION in headings:
        rows = _uplink_rows(rows)
    if not rows:
        raise InputError("the table has no rows" + " of the uplink" * (DIRECTION in headings))
    kind = TIME if TIME in headings else DURATION
    unit_s, unit_mbps = _unit(headings[kind], stated.get(TIME)), _unit(headings[RATE], stated.get(RATE))
    if kind == TIME and is_clock(with_date(rows[0][1].get(DATE), rows[0][1].get(TIME, ""))):
        unit_s = 1
        times = clock_seconds([(line, with_date(cells.get(DATE), cells.get(TIME, ""))) for line, cells in rows])
    else:
        times = _numbers(rows, headings[kind])
    rates = _numbers(rows, headings[RATE])
    spans = times
    if kind == TIME:
        if (back := np.flatnonzero(np.diff(times) < 0)).size:
            raise InputError(f"line {rows[back[0] + 1][0]}: time goes back")
        distinct, which, repeats = np.unique(times, return_inverse=True, return_counts=True)
        if (unlike := np.flatnonzero((np.diff(times) == 0) & (np.diff(rates) != 0))).size:
            repeat = f"line {rows[unlike[0] + 1][0]} repeats a time with another rate"
            warnings.warn(f"{path}: {repeat}; such rows are averaged", InputWarning, 2)
        rates, spans = np.bincount(which, rates) / repeats, np.diff(distinct)
        spans = np.append(spans, spans[-1] if len(spans) else 1 / (unit_s or 1))
    if not spans.any():
        raise InputError("the trace lasts no time")
    lacking = {}
    if unit_s is None and len(spans) > 1 and not _are_seconds(headings[kind], times, spans):
        lacking["times"] = "s or ms"
    if unit_mbps is None and (headings[RATE].name or rates.max() > _FASTEST_MBPS):
        lacking["rates"] = "Mbit/s or kbit/s"
    if lacking:
        cause = f"the {' and '.join(lacking)} state no unit, such as {', and '.join(lacking.values())}"
        raise InputError(f"{cause}; give --trace-units, as in s,kbit/s, or name the columns, as in time_s,uplink_kbps")
    spans_s = spans[spans > 0] * (unit_s or 1)
    carried = np.cumsum(spans_s * rates[spans > 0] * (unit_mbps or 1)) * BYTES_A_MEGABIT
    return np.append(0, np.cumsum(spans_s)), np.append(0, carried)


def _are_seconds(heading: Heading, times: np.ndarray, spans: np.ndarray) -> bool:
    if _UNIX_S[0] < times.min() < _UNIX_S[1]:
        return bool(np.median(spans) < _LONGEST_STEP_S)
    return not heading.name and times.max() < _UNIX_S[0] and _SHORTEST_STEP_S <= np.median(spans) < _LONGEST_STEP_S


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
