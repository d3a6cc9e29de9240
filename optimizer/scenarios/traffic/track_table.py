"""Tracks as a table, with a row for each point: its time, whose it is, and where."""

import math
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter, ValidationError

from optimizer.scenarios.places import DEGREE_COLUMNS, KILOMETRE_COLUMNS, METRE_COLUMNS, Latitude, Longitude
from optimizer.scenarios.traffic.points import Points
from splitcore import limits
from splitcore.errors import InputError, located
from splitcore.files.clocks import clock_seconds, is_clock
from splitcore.files.records import describe, parse_number
from splitcore.files.table import Row, parse_table

_COLUMNS = "time_s", "id", "x_m", "y_m"
_ALIASES = {
    **DEGREE_COLUMNS,
    **METRE_COLUMNS,
    **KILOMETRE_COLUMNS,
    **dict.fromkeys(("time", "t", "t_s", "seconds", "time_sec", "timestamp", "datetime"), "time_s"),
    **dict.fromkeys(("time_ms", "t_ms", "timestamp_ms"), "time_ms"),
    **{f"{kind}{end}": "id" for kind in ("user", "vehicle", "track", "node") for end in ("", "_id")},
    **{"timestep_time": "time_s", "vehicle_x": "x_m", "vehicle_y": "y_m"},  # SUMO's own tables
}
_PLACES = ("x_m", "y_m"), ("x_km", "y_km"), ("longitude", "latitude")
_SCALE = {"time_ms": 1e-3, "x_km": 1e3, "y_km": 1e3}
_DEGREES: dict[str, TypeAdapter[Any]] = {"latitude": TypeAdapter(Latitude), "longitude": TypeAdapter(Longitude)}
_EPOCH_MS = 1e11  # as seconds since 1970 this would be the year 5138
_SERIAL_DAYS = 30_000, 60_000  # as days since 1900, these are the years 1982 to 2064


def read_track_table(text: str, path: str | Path) -> Points:
    numeric = {*_COLUMNS, *_ALIASES.values()} - {"id"}
    rows = parse_table(text, path, _COLUMNS, numeric, limits.TRACK_POINTS, _ALIASES)
    if not rows:
        return Points([], [], False)
    with located(path):
        given = {name for _, cells in rows for name in cells}
        time = next((name for name in ("time_s", "time_ms") if name in given), None)
        place = next((pair for pair in _PLACES if given.issuperset(pair)), None)
        if not (time and place and "id" in given):
            lacking = "time_s" if not time else "id" if place else "x_m and y_m, or latitude and longitude"
            raise InputError(f"each point needs a time, an id and a place, but there is no {lacking}")
        rows = [row for row in rows if row[1].keys() != {time}]  # a step at which nobody is there
        for line, cells in rows:
            if empty := [name for name in (time, "id", *place) if name not in cells]:
                raise InputError(f"line {line}: {empty[0]} is empty")
        columns = [line for line, _ in rows], _times_s(rows, time), *(_numbers(rows, name) for name in place)
    ids = [cells["id"] for _, cells in rows]
    return Points(list(zip(*columns, strict=True)), ids, place[0] == "longitude")


def _times_s(rows: list[Row], name: str) -> list[float]:
    line, cells = rows[0]
    if is_clock(cells[name]):
        return list(clock_seconds([(line, cells[name]) for line, cells in rows]))
    times_s = _numbers(rows, name)
    if _SERIAL_DAYS[0] < times_s[0] < _SERIAL_DAYS[1] and 0 < max(times_s) - min(times_s) < 1:
        raise InputError(f"line {line}: {cells[name]} looks like a spreadsheet's count of days; give seconds, or dates")
    if _EPOCH_MS < times_s[0] < math.inf:
        raise InputError(
            f"line {line}: {cells[name]} is too large for seconds; if it is in ms, call the column time_ms"
        )
    return times_s


def _numbers(rows: list[Row], name: str) -> list[float]:
    parse = _DEGREES[name].validate_python if name in _DEGREES else parse_number
    numbers, line = [], 0
    try:
        for line, cells in rows:  # noqa: B007
            numbers.append(parse(cells[name]) * _SCALE.get(name, 1.0))
    except (InputError, ValidationError) as error:
        cause = describe(error) if isinstance(error, ValidationError) else error
        raise InputError(f"line {line}: {name}: {cause}") from None
    return numbers
