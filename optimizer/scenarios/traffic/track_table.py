"""Tracks as a table, with a row for each point: its time, whose it is, and where."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter, ValidationError

from optimizer.scenarios.places import DEGREE_COLUMNS, KILOMETRE_COLUMNS, METRE_COLUMNS, Latitude, Longitude
from optimizer.scenarios.traffic.points import MOVERS, Points, ids_of
from splitcore import limits
from splitcore.errors import InputError, located
from splitcore.files.clocks import DAY_S, clock_seconds, is_clock, with_date
from splitcore.files.records import describe, parse_number
from splitcore.files.table import Row, parse_table

_COLUMNS = "time_s", "id", "x_m", "y_m"
_KINDS = "user", "vehicle", "track", "node", "person"
_MORE_KINDS = "container", "device", "agent", "object", "ue", "car", "bus", "taxi", "cab"
# Any of these may name the tracks, so each is a column of its own until one is chosen.
_IDS = "id", *(f"{kind}_id" for kind in (*_KINDS, *_MORE_KINDS)), *_KINDS
_SUMO_TIME = "timestep_time"
_SUMO_MARKS = {"angle", "pos"}  # they tell its tables when `--output.column-header` leaves the kinds out
_SUMO_PLACES = [f"{kind}_{axis}" for kind in MOVERS for axis in "xy"]
_ALIASES = {
    **DEGREE_COLUMNS,
    **METRE_COLUMNS,
    **KILOMETRE_COLUMNS,
    **dict.fromkeys(("time", "t", "t_s", "seconds", "time_sec", "timestamp", "datetime"), "time_s"),
    **dict.fromkeys(("time_ms", "t_ms", "timestamp_ms"), "time_ms"),
    **{name: name for name in (*_IDS, "date", _SUMO_TIME, *_SUMO_PLACES, *_SUMO_MARKS)},
}
_TIMES = "time_s", "time_ms", _SUMO_TIME, "date"
_PLACES = ("x_m", "y_m"), ("x_km", "y_km"), ("longitude", "latitude")
_SCALE = {"time_ms": 1e-3, "x_km": 1e3, "y_km": 1e3}
_DEGREES: dict[str, TypeAdapter[Any]] = {"latitude": TypeAdapter(Latitude), "longitude": TypeAdapter(Longitude)}
_MOSTLY = 0.9  # a column with more distinct values than this share numbers the rows
_EPOCH_MS = 1e11  # as seconds since 1970 this would be the year 5138
_SERIAL_DAYS = 30_000, 60_000  # as days since 1900, these are the years 1982 to 2064


def read_track_table(text: str, path: str | Path) -> Points:
    numeric = {*_COLUMNS, *_ALIASES.values()} - {*_IDS, *_SUMO_MARKS, "date"}
    rows = parse_table(text, path, _COLUMNS, numeric, limits.TRACK_POINTS, _ALIASES)
    given = {name for _, cells in rows for name in cells}
    if given <= set(_TIMES):
        return Points([], [], False)
    with located(path):
        time = _first_given([(name,) for name in _TIMES], given, "time_s")[0]
        _check_filled(rows, time)
        if given.intersection(_SUMO_PLACES):
            return _sumo_points(rows, time)
        place = _first_given(_PLACES, given, "x_m and y_m, or latitude and longitude")
        steps_s = _times_s(rows, time, None) if time == _SUMO_TIME or given >= _SUMO_MARKS else ()
        rows = [row for row in rows if not row[1].keys() <= set(_TIMES)]  # a step at which nobody is there
        _check_filled(rows, *place)
        ids = _track_ids(rows, [name for name in _IDS if name in given], time, place)
        columns = [line for line, _ in rows], _times_s(rows, time, ids), *(_numbers(rows, name) for name in place)
    return Points(list(zip(*columns, strict=True)), ids, place[0] == "longitude", steps_s)


def _first_given(choices: Sequence[tuple[str, ...]], given: set[str], wanted: str) -> tuple[str, ...]:
    for names in choices:
        if given.issuperset(names):
            return names
    raise InputError(f"each point needs a time, an id and a place, but there is no {wanted}")


def _check_filled(rows: list[Row], *names: str) -> None:
    for line, cells in rows:
        if empty := [name for name in names if name not in cells]:
            raise InputError(f"line {line}: {empty[0]} is empty")


def _sumo_points(rows: list[Row], time: str) -> Points:
    """SUMO's own tables have three columns for each kind of mover, and a row with the time alone for an empty step."""
    steps_s = _times_s(rows, time, None)
    time_at = {line: time_s for (line, _), time_s in zip(rows, steps_s, strict=True)}
    points: list[tuple[int, float, float, float]] = []
    movers = []
    for kind in MOVERS:
        name, x, y = (f"{kind}_{key}" for key in ("id", "x", "y"))
        own = [row for row in rows if x in row[1] or y in row[1] or name in row[1]]
        _check_filled(own, name, x, y)
        lines = [line for line, _ in own]
        points += zip(lines, map(time_at.__getitem__, lines), _numbers(own, x), _numbers(own, y), strict=True)
        movers += [(kind, cells[name]) for _, cells in own]
    return Points(points, ids_of(movers), False, steps_s)


def _track_ids(rows: list[Row], names: list[str], time: str, place: tuple[str, ...]) -> list[str]:
    """Of several columns of ids, a row's number joins no points, and a kind of vehicle is at two places at once."""
    if not names:
        raise InputError("each point needs a time, an id and a place, but there is no id")
    filled = {name: [cells[name] for _, cells in rows] for name in names if all(name in cells for _, cells in rows)}
    if not filled:
        return _ids_by_kind(rows, names)
    joining = {name: ids for name, ids in filled.items() if len(set(ids)) <= max(_MOSTLY * len(ids), 1)}
    if not joining:
        cause = f"by the column {next(iter(filled))}, most tracks have one point, so their users would send nothing"
        raise InputError(f"{cause}. If it numbers the rows, name the column of the tracks track_id")
    if len(joining) > 1:
        points = [(cells.get("date"), cells[time], *map(cells.get, place)) for _, cells in rows]
        joining = {name: ids for name, ids in joining.items() if _is_at_one_place(ids, points)} or joining
    (first, ids), *others = joining.items()
    for other, theirs in others:
        if not len(set(ids)) == len(set(theirs)) == len(set(zip(ids, theirs, strict=True))):
            raise InputError(f"both {first} and {other} could be the tracks' id; rename or delete the one that is not")
    return ids


def _ids_by_kind(rows: list[Row], names: list[str]) -> list[str]:
    """Where no column has an id in every row, vehicles and persons may each have their own."""
    movers = []
    for line, cells in rows:
        if len(kinds := [kind for kind in MOVERS if f"{kind}_id" in cells]) != 1:
            raise InputError(f"line {line}: {next(name for name in names if name not in cells)} is empty")
        movers.append((kinds[0], cells[f"{kinds[0]}_id"]))
    return ids_of(movers)


def _is_at_one_place(ids: list[str], points: list[tuple[str | None, ...]]) -> bool:
    distinct = set(zip(ids, points, strict=True))
    return len(distinct) == len({(name, day, time) for name, (day, time, *_) in distinct})


def _times_s(rows: list[Row], name: str, ids: list[str] | None) -> list[float]:
    line, cells = rows[0]
    if is_clock(cells[name]):
        return list(clock_seconds([(line, with_date(cells.get("date"), cells[name])) for line, cells in rows], ids))
    times_s = _numbers(rows, name)
    if name != "time_ms" and _SERIAL_DAYS[0] < times_s[0] < _SERIAL_DAYS[1] and 0 < max(times_s) - min(times_s) < 1:
        raise InputError(f"line {line}: {cells[name]} looks like a spreadsheet's count of days; give seconds, or dates")
    if _EPOCH_MS < times_s[0] < math.inf:
        raise InputError(
            f"line {line}: {cells[name]} is too large for seconds; if it is in ms, call the column time_ms"
        )
    if max(times_s) <= DAY_S and len({cells.get("date") for _, cells in rows}) > 1:
        raise InputError("there are several dates beside times in seconds; write the times as HH:MM:SS, or drop `date`")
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
