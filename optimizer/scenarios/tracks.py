"""Where users are over time, from SUMO's floating-car data or from a table with a row for each point."""

import hashlib
import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple
from xml.parsers import expat

import numpy as np
from pydantic import TypeAdapter, ValidationError

from optimizer.scenarios.sites import DEGREE_COLUMNS, KILOMETRE_COLUMNS, METRE_COLUMNS, Latitude, Longitude
from splitcore import limits
from splitcore.errors import InputError, located, shorten
from splitcore.files.clocks import DAY_S, clock_seconds, is_clock, with_date
from splitcore.files.records import describe, parse_number
from splitcore.files.table import Row, parse_table
from splitcore.files.text import check_decoded, read_text

MOVERS = "vehicle", "person", "container"  # what SUMO writes the places of


_STEPS = 1.5  # a simulator lists everyone at each step, so one missed step is an absence
_INTERVALS, _USUAL_QUANTILE = 5, 0.75  # a logger misses a few points, and waypoints lie unevenly
_FEWEST_INTERVALS = 3  # to tell that a simulator lists someone less often than at each step

_CLOCK_S = 1, 60, 3_600, 86_400  # --human-readable-time writes [days:]hours:minutes:seconds
# With this option x and y are degrees. SUMO copies its options into a comment, or into <metadata>.
_GEO_OPTION = "fcd-output.geo"
_TRUE = re.compile("true|yes|on|[1xt]", re.I)
_GEO_IN_COMMENT = re.compile(rf"<{re.escape(_GEO_OPTION)}\s+value=.({_TRUE.pattern})\b", re.I)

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

_MOST_S, _MOST_M = 1e11, 1e9


class Points(NamedTuple):
    """As they stand in the file."""

    rows: list[tuple[int, float, float, float]]  # the line, the time in s, and x and y, or longitude and latitude
    ids: list[str]  # of each row
    in_degrees: bool
    steps_s: Sequence[float] = ()  # the times of a simulator's steps, each of which lists all who are there


@dataclass(frozen=True)
class Tracks:
    """In the order in which they begin, each with its points in the order of time."""

    ids: list[str]
    first: np.ndarray = field(compare=False)  # [tracks + 1]: where each one's points begin
    times_s: np.ndarray = field(compare=False)  # [points], from the earliest of all
    places: np.ndarray = field(compare=False)  # [points, 2]: x and y, or longitude and latitude
    in_degrees: bool
    step_s: float | None  # of the simulator that wrote them, which lists at each step all who are there
    digest: str  # of the three arrays, and the step
    path: str = field(compare=False)

    def stays_s(self, user_ids: list[str]) -> tuple[np.ndarray, np.ndarray]:
        """When each user first enters and last leaves. One with no track is always there."""
        stays = dict(zip(self.ids, self.times_s[np.column_stack([self.first[:-1], self.first[1:] - 1])], strict=True))
        enter_s, leave_s = np.transpose([stays.get(name, (0, np.inf)) for name in user_ids])
        return enter_s, leave_s


def read_tracks(path: str | Path) -> Tracks:
    text = unicodedata.normalize("NFC", read_text(path, limits.TRACK_BYTES, strict=False))  # as users' ids are
    if text.lstrip().startswith("<"):
        with located(path):
            return _in_order(read_sumo(text), str(path))
    points = read_track_table(text, path)
    with located(path):
        tracks = _in_order(points, str(path))
        _check_spellings(tracks)
    return tracks


def absences(tracks: Tracks, max_gap_s: float | None) -> np.ndarray:
    """A mask of the points after which the user is away until its track's next point."""
    counts = np.diff(tracks.first)
    track = np.repeat(np.arange(len(counts)), counts)
    gaps_s = np.append(np.diff(tracks.times_s), 0)
    gaps_s[tracks.first[1:] - 1] = np.inf  # after a track's last point, which so sorts last
    by_length_s = gaps_s[np.lexsort((gaps_s, track))]
    if max_gap_s is not None:
        longest_s = np.full(len(counts), max_gap_s)
    elif tracks.step_s is not None:
        shortest_s = np.where(counts > _FEWEST_INTERVALS, by_length_s[tracks.first[:-1]], 0)
        longest_s = _STEPS * np.maximum(shortest_s, tracks.step_s)
    else:
        usual = np.ceil(_USUAL_QUANTILE * np.maximum(counts - 2, 0)).astype(int)
        longest_s = _INTERVALS * by_length_s[tracks.first[:-1] + usual]
    return np.asarray(np.isfinite(gaps_s) & (np.round(gaps_s - longest_s[track], 6) > 0))


def ids_of(movers: list[tuple[str, str]]) -> list[str]:
    """From each row's kind and id. A person may have a vehicle's id, and is then called person:ID."""
    first_kind = {name: kind for kind, name in sorted(set(movers), key=lambda mover: -MOVERS.index(mover[0]))}
    return [name if first_kind[name] == kind else f"{kind}:{name}" for kind, name in movers]


def read_sumo(text: str) -> Points:
    check_decoded(text)
    body = text.lstrip()
    reader = _Reader(text.count("\n", 0, len(text) - len(body)))
    try:
        reader.parser.Parse(body, True)
    except expat.ExpatError as error:
        cause = f"not valid XML: {expat.ErrorString(error.code)}; is the file damaged, or cut short?"
        raise InputError(f"line {reader.lines_above + error.lineno}: {cause}") from None
    except InputError as error:
        raise InputError(f"line {reader.line}: {error}") from None
    return Points(reader.rows, ids_of(reader.movers), reader.in_degrees, reader.steps_s)


class _Reader:
    def __init__(self, lines_above: int) -> None:
        self.lines_above, self.line = lines_above, 0
        self.rows: list[tuple[int, float, float, float]] = []
        self.movers: list[tuple[str, str]] = []
        self.steps_s: list[float] = []
        self.in_degrees = False
        self._time_s: float | None = None
        self.parser = expat.ParserCreate()
        self.parser.StartElementHandler, self.parser.EndElementHandler = self._start, self._end
        self.parser.CommentHandler, self.parser.EntityDeclHandler = self._comment, self._entity

    def _start(self, tag: str, keys: dict[str, str]) -> None:
        is_root, self.line = not self.line, self.lines_above + self.parser.CurrentLineNumber
        if is_root and tag != "fcd-export":
            raise InputError(f"expected SUMO's <fcd-export>, which --fcd-output writes, found <{tag[:60]}>")
        if tag == "timestep":
            parts = _value(tag, keys, "time").split(":", len(_CLOCK_S) - 1)[::-1]
            self._time_s = sum(_number("time", part) * unit_s for part, unit_s in zip(parts, _CLOCK_S, strict=False))
            self.steps_s.append(self._time_s)
        elif tag == _GEO_OPTION:
            self.in_degrees |= bool(_TRUE.fullmatch(keys.get("value", "")))
        elif tag in MOVERS:
            if self._time_s is None:
                raise InputError(f"a <{tag}> stands outside any <timestep>")
            x, y = (_number(name, _value(tag, keys, name)) for name in "xy")
            self.rows.append((self.line, self._time_s, x, y))
            self.movers.append((tag, _value(tag, keys, "id")))
            limits.check("points of tracks", len(self.rows), limits.TRACK_POINTS)

    def _end(self, tag: str) -> None:
        if tag == "timestep":
            self._time_s = None

    def _comment(self, text: str) -> None:
        self.in_degrees |= bool(_GEO_IN_COMMENT.search(text))

    def _entity(self, *_: object) -> None:
        self.line = self.lines_above + self.parser.CurrentLineNumber
        raise InputError("it declares an XML entity, which SUMO never does")


def _value(tag: str, keys: dict[str, str], name: str) -> str:
    if not (text := keys.get(name, "").strip()):
        raise InputError(f"a <{tag}> has no {name}")
    return text


def _number(name: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{name}: expected a number, found {shorten(text)}") from None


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


def _check_spellings(tracks: Tracks) -> None:
    """An id that is typed in two ways would make two users of one. Those that are there at once are two."""
    times_s = np.split(tracks.times_s, tracks.first[1:-1])
    first_alike: dict[str, int] = {}
    for track, name in enumerate(tracks.ids):
        other = first_alike.setdefault(unicodedata.normalize("NFKC", name).casefold().rstrip("."), track)
        if other != track and not np.intersect1d(times_s[other], times_s[track]).size:
            raise InputError(f"{tracks.ids[other]!r} and {name!r} may be one track; spell them alike, or less alike")


def _in_order(points: Points, path: str) -> Tracks:
    if not points.rows:
        raise InputError("there are no points in it")
    rows = np.array(points.rows)
    if not (sound := (np.abs(rows[:, 1:]) <= (_MOST_S, _MOST_M, _MOST_M)).all(axis=1)).all():
        raise InputError(f"line {rows[sound.argmin(), 0]:.0f}: its time or its place is not finite, or far too large")
    ids = list(dict.fromkeys(points.ids[row] for row in np.lexsort((rows[:, 0], rows[:, 1]))))
    limits.check("tracks", len(ids), limits.USERS)
    number = {name: index for index, name in enumerate(ids)}
    track = np.array([number[name] for name in points.ids])
    order = np.lexsort((rows[:, 1], track))
    track, lines, times_s, places = track[order], rows[order, 0], rows[order, 1], rows[order, 2:]
    repeats = (np.diff(track) == 0) & (np.diff(times_s) == 0)
    if (clashes := repeats & np.diff(places, axis=0).any(axis=1)).any():
        at = clashes.argmax()
        cause = f"{ids[track[at]]!r} is at another place at the same time on line {lines[at]:.0f}"
        raise InputError(f"line {lines[at + 1]:.0f}: {cause}")
    kept = np.append(True, ~repeats)
    first = np.searchsorted(track[kept], np.arange(len(ids) + 1))
    times_s, places = times_s[kept] - times_s.min(), places[kept]
    steps_s = np.diff(np.unique(points.steps_s))
    step_s = float(np.quantile(steps_s, 0.5, method="higher")) if len(steps_s) else None
    digest = hashlib.sha256(first.tobytes() + times_s.tobytes() + places.tobytes() + f"{step_s}".encode()).hexdigest()
    return Tracks(ids, first, times_s, places, points.in_degrees, step_s, digest, path)
