"""A recorded uplink: Mahimahi's file, Sabre's JSON, or a table of times and rates in any units."""

import json
import math
import re
import unicodedata
import warnings
from itertools import islice
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from splitcore import limits
from splitcore.errors import InputError, InputWarning, located, shorten
from splitcore.files.clocks import clock_seconds, is_clock, with_date
from splitcore.files.documents import parse_json
from splitcore.files.records import canonical_key, parse_number
from splitcore.files.table import (
    Fields,
    Row,
    column_values,
    find_header,
    settle_decimal_marks,
    table_rows,
    warn_of_skipped,
)
from splitcore.files.text import check_decoded, read_text

BYTES_A_MEGABIT = 1e6 / 8
PACKET_BYTES = 1500

TIME, DATE, DURATION, RATE, DIRECTION = "time", "date", "duration", "rate", "direction"  # the kinds of column
UP, DOWN = 1, -1

# Two bare columns are the field's format for seconds and Mbit/s. Past these bounds they are as likely in other units.
_SHORTEST_STEP_S, _LONGEST_STEP_S, _FASTEST_MBPS = 1e-3, 100, 100
_UNIX_S = 1e9, 4e9  # the years 2001 to 2096
_MOST = 1e30  # keeps every product and sum finite

_LINE = re.compile(r"^[^\S\n]*[^#\s]", re.M)  # neither empty nor a comment
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
_LINK = re.compile(r"[ud]l|(up|down)(link|load|stream)", re.I)
_LINES_BESIDE_ROWS = 101  # a title and a header

Line = tuple[int, str]


def _each(words: str, value: float) -> dict[str, float]:
    return dict.fromkeys(words.split(), value)


_SECONDS = {
    **_each("s sec secs second seconds", 1),
    **_each("ms msec millis millisecond milliseconds", 1e-3),
    **_each("us \N{GREEK SMALL LETTER MU}s usec microseconds", 1e-6),
    **_each("ns nanoseconds", 1e-9),
    **_each("minutes", 60),
    **_each("days", 86_400),
}
_MEGA = {"": 1e-6, "k": 1e-3, "m": 1, "g": 1e3, "ki": 2**10 / 1e6, "mi": 2**20 / 1e6, "gi": 2**30 / 1e6}
_RATE_UNIT = re.compile(
    r"(?<![a-z])(?P<prefix>(?:[kmg]i?)?)(?P<of>bits?|bytes?|b)"
    r"(?P<per>ps|(?:[ _]?/ ?|[ _]per[ _]|[ _])s(?:ec|econd)?)?(?![a-z])",
    re.I,
)
_DIRECTIONS = _each("up ul uplink upload upstream tx", UP) | _each("down dl downlink download downstream rx", DOWN)
_RATE_WORDS = {"rate", "bitrate", "datarate", "throughput", "goodput", "tput", "bandwidth", "bw", "capacity"}
_TIME_WORDS = {"time", "times", "t", "ts", "timestamp", "datetime", "elapsed", "clock", "epoch", "date"}
_DURATION_WORDS = {"duration", "interval", "period", "dt"}
_IDLE_WORDS = {"in", "stamp", "unix", "utc", "local", "data", "mean", "avg", "measured"}


class _Column(NamedTuple):
    kind: str
    unit: float | None = None  # in s or Mbit/s; None if the name does not say, and NaN if it says two things
    merit: tuple[float, ...] = ()  # of several of a kind, the highest is read
    direction: float = 0


class _Heading(NamedTuple):
    name: str  # empty in a file with no header
    column: _Column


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
        times_s, carried_bytes = _read(path, units)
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


def _read(path: str | Path, units: str | None) -> tuple[np.ndarray, np.ndarray]:
    """Times in s, and the bytes that the link could have carried by each."""
    stated, text = _parse_units(units), read_text(path, limits.TABLE_BYTES, strict=False)
    with located(path):
        if not (start := _LINE.search(text)):
            raise InputError("the trace is empty")
        above, rest = text[: start.start()], text[start.start() :]
        first, second, *_ = (*rest.split("\n", 2), "")
        if re.fullmatch(r"\s*\d+\s*", first):
            if stated:
                raise InputError("it is a Mahimahi trace, in which each line is a millisecond; leave --trace-units out")
            return _from_opportunities(_lines(text))
        if re.match(r"\s*(\[\s*[{\]]|\{|//.*\s*\[)", rest):
            return _from_rates(*_json_rows(text, path), stated, path)
        if next(islice(_LINE.finditer(rest), limits.TRACE_ROWS + _LINES_BESIDE_ROWS, None), None):
            raise InputError(f"the rows are over the limit of {limits.TRACE_ROWS:,}")
        if _is_bare(first):  # as most published traces are; a comment may name the columns
            rows = _bare_rows(_lines(text), above.strip().rpartition("\n")[2].lstrip("# "), path)
        elif _is_bare(second) and not re.search("[,;\t|]", first):
            rows = _bare_rows(_lines(text)[1:], first, path)
        else:
            rows = _table_rows(text, path)
        return _from_rates(*rows, stated, path)


def _lines(text: str) -> list[Line]:
    numbered = enumerate(map(str.strip, text.split("\n")), 1)
    return [(number, line) for number, line in numbered if line and line[0] != "#"]


def _from_opportunities(lines: list[Line]) -> tuple[np.ndarray, np.ndarray]:
    """Each line is a millisecond by which one more packet can have left."""
    for number, line in lines:
        if not line.isdecimal() or len(line) > 12:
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


def _cells(line: str) -> list[str]:
    """A comma may be a decimal mark, and a space may lie inside a clock time, so those divide last."""
    for divider in (r"\s*;\s*", r"\s*\t\s*", r"\s+,\s*|,\s+", r"\s+", ","):
        if len(cells := re.split(divider, line.strip())) > 1 and (divider != r"\s+" or _NUMBER.fullmatch(cells[-1])):
            break
    return [cell for cell in cells if cell]


def _is_bare(line: str) -> bool:
    cells = _cells(line)
    return len(cells) > 1 and all(_NUMBER.fullmatch(cell) or is_clock(cell) for cell in cells)


def _bare_rows(lines: list[Line], title: str, path: str | Path) -> tuple[list[Row], dict[str, _Heading]]:
    """The columns are a time and a rate, unless the line above names them."""
    limits.check("rows", len(lines), limits.TRACE_ROWS)
    width, headings = len(_cells(lines[0][1])), dict[str, _Heading]()
    header = re.split(r"\s*[,;\t]\s*" if re.search("[,;\t]", title) else r"\s+(?![\s(\[])", title.strip())
    if len(header) == width and sum(_column_named(cell) is not None for cell in header) > 1:
        check_decoded(title, lines[0][0] - 1)
        kinds = _choose(header, headings, path)
    elif width == 2:
        kinds, headings = [TIME, RATE], {kind: _Heading("", _Column(kind)) for kind in (TIME, RATE)}
    else:
        raise InputError(f"line {lines[0][0]} has {width} columns; name them in a header, as in time_s,uplink_mbps")
    rows = []
    for number, line in lines:
        if len(cells := _cells(line)) != width:
            raise InputError(f"line {number}: expected {width} columns, found {shorten(line)}")
        rows.append((number, {kind: cell for kind, cell in zip(kinds, cells, strict=True) if kind}))
    settle_decimal_marks(rows, (TIME, DURATION, RATE), ";" if ";" in lines[0][1] else ",")
    return rows, headings


def _table_rows(text: str, path: str | Path) -> tuple[list[Row], dict[str, _Heading]]:
    headings: dict[str, _Heading] = {}
    header = find_header(text, lambda cell: (found := _column_named(cell)) and found.kind)
    if header is None:
        raise InputError("no header line; it should name a time and a rate, as in time_s,uplink_mbps")

    def naming(cells: list[str], lines: list[Fields]) -> list[str | None]:
        """A column of any name that holds only uplink and downlink is the direction."""
        for index, cell in enumerate(cells):
            values = column_values(lines, index) if cell and not _column_named(cell) else ()
            if values and all(map(_LINK.fullmatch, values)):
                headings[DIRECTION] = _Heading(cell, _Column(DIRECTION))
        return _choose(cells, headings, path)

    rows = table_rows(text, header, naming, (TIME, DURATION, RATE), limits.TRACE_ROWS, path)
    return rows, headings


def _json_rows(text: str, path: str | Path) -> tuple[list[Row], dict[str, _Heading]]:
    """Sabre's: a list of periods, each with its duration_ms and bandwidth_kbps."""
    limits.check("rows", text.count("{"), limits.TRACE_ROWS)
    check_decoded(text)
    periods, headings = parse_json(text), dict[str, _Heading]()
    if not (isinstance(periods, list) and periods and all(isinstance(each, dict) for each in periods)):
        raise InputError('a JSON trace is a list of periods, such as {"duration_ms": 1000, "bandwidth_kbps": 3000}')
    keys = {kind: key for key, kind in zip(periods[0], _choose([*periods[0]], headings, path), strict=True) if kind}
    rows, line, position, decoder = [], 1, 0, json.JSONDecoder()
    for period in periods:
        start = text.index("{", position)
        line += text.count("\n", position, start)
        rows.append((line, {kind: str(period[key]) for kind, key in keys.items() if key in period}))
        position = decoder.raw_decode(text, start)[1]
        line += text.count("\n", start, position)
    return rows, headings


def _choose(header: list[str], headings: dict[str, _Heading], path: str | Path) -> list[str | None]:
    """The kind of each column that is read, and None for the others. It fills in `headings`."""
    found = [_Heading(cell, column) for cell in header if (column := _column_named(cell))]
    if not any(each.column.kind in (TIME, DURATION) for each in found):  # then `date` has the times too
        found = [_Heading(name, _Column(TIME) if column.kind == DATE else column) for name, column in found]
    for kinds in ((TIME, DURATION), (RATE,), (DIRECTION,), (DATE,)):
        rivals = [each for each in found if each.column.kind in kinds]
        if not rivals and kinds[0] in (TIME, RATE):
            raise InputError(f"no column is named as a {kinds[0]}; call them, for example, time_s and uplink_mbps")
        best = [each for each in rivals if each.column.merit == max(other.column.merit for other in rivals)]
        if len(best) > 1 and (kinds == (RATE,) or best[0] == best[1]):
            raise InputError(f"{best[0].name!r} and {best[1].name!r} could both be the uplink's {kinds[0]}; keep one")
        headings |= {each.column.kind: each for each in best[:1]}
    if headings[RATE].column.direction == DOWN:
        name = headings[RATE].name
        raise InputError(f"{name!r} is a downlink, and there is no uplink; to use it as one, rename it, as in UL_kbps")
    kind_of = {heading.name: kind for kind, heading in headings.items()}
    warn_of_skipped(path, [cell for cell in header if cell and cell not in kind_of and not _column_named(cell)])
    return [kind_of.get(cell) if cell or index == 0 else "" for index, cell in enumerate(header)]


def _column_named(name: str) -> _Column | None:
    """None for a column of something else."""
    name = re.sub(r"(?i)(uplink|rate|throughput)(?=[kmg]b)", r"\1 ", unicodedata.normalize("NFKC", name[:200]))
    name = re.sub(r"(?<=[a-z])(?=[KMG][Bb])", " ", name)
    mbps, rest = _rate_unit(name)
    words = set(canonical_key(rest).split("_")) - _IDLE_WORDS - {""}
    all_known = words <= _RATE_WORDS | _DIRECTIONS.keys()
    if words in ({"direction"}, {"dir"}) and mbps is None:
        return _Column(DIRECTION)
    if words == {"date"} and mbps is None:
        return _Column(DATE)
    if mbps is not None or (words and all_known):
        direction = _direction_of(rest)
        return _Column(RATE, mbps, (direction, all_known, mbps is not None), direction)
    units = [_SECONDS[word] for word in words if word in _SECONDS]
    for kind, known in ((TIME, _TIME_WORDS), (DURATION, _DURATION_WORDS)):
        if words and words - _SECONDS.keys() <= known and len(units) < 2:
            return _Column(kind, next(iter(units), None), (kind == TIME, bool(units)))
    return None


def _direction_of(text: str) -> float:
    """UP, DOWN, or 0 if the text says neither."""
    directions = {_DIRECTIONS[word] for word in canonical_key(text).split("_") if word in _DIRECTIONS}
    return directions.pop() if len(directions) == 1 else 0


def _rate_unit(name: str) -> tuple[float | None, str]:
    """The unit's Mbit/s, and the rest of the name. Case matters: B is a byte, and b a bit."""
    for found in _RATE_UNIT.finditer(name):
        prefix, of, per = found["prefix"], found["of"], found["per"] or ""
        if not per and not (prefix and of.lower().startswith("bit")):  # an amount, such as bytes
            continue
        in_bytes = of.lower().startswith("byte") or (of == "B" and per != "PS")
        mbps = _MEGA[prefix.lower()] * (8 if in_bytes else 1)
        if of == "b" and per != "ps" and found[0].islower() and found[0] != "kb/s":  # as in mb_s, which lost its case
            mbps = float("nan")
        return mbps, f"{name[: found.start()]} {name[found.end() :]}"
    return None, name


def _parse_units(text: str | None) -> dict[str, float]:
    """`ms,kbit/s`, or either alone, as the s of a TIME and the Mbit/s of a RATE."""
    units: dict[str, float] = {}
    for word in filter(None, map(str.strip, (text or "").split(","))):
        column = _column_named(word)
        if column is None or column.unit is None or not column.unit > 0 or column.kind in units:
            known = (
                "one of s, ms, us, ns, minutes and days, and one of bit/s, kbit/s, Mbit/s, Gbit/s, B/s, kB/s and MB/s"
            )
            raise InputError(f"--trace-units: expected {known}; found {shorten(word)}")
        units[column.kind] = column.unit
    return units


def _from_rates(
    rows: list[Row], headings: dict[str, _Heading], stated: dict[str, float], path: str | Path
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


def _are_seconds(heading: _Heading, times: np.ndarray, spans: np.ndarray) -> bool:
    if _UNIX_S[0] < times.min() < _UNIX_S[1]:
        return bool(np.median(spans) < _LONGEST_STEP_S)
    return not heading.name and times.max() < _UNIX_S[0] and _SHORTEST_STEP_S <= np.median(spans) < _LONGEST_STEP_S


def _uplink_rows(rows: list[Row]) -> list[Row]:
    """A column `direction` that says neither up nor down is some other thing, such as a heading."""
    directions = [_direction_of(cells.get(DIRECTION, "")) for _, cells in rows]
    if any(directions) and not all(directions):
        raise InputError(f"line {rows[directions.index(0)][0]}: the direction should be up or down")
    return [row for row, direction in zip(rows, directions, strict=True) if direction in (UP, 0)]


def _unit(heading: _Heading, stated: float | None) -> float | None:
    named = heading.column.unit
    if named is not None and math.isnan(named):
        if stated is None:
            raise InputError(f"{heading.name!r} may be in bits or in bytes; give --trace-units, as in Mbit/s or MB/s")
    elif stated is not None and named not in (None, stated):
        raise InputError(f"{heading.name!r} states another unit than --trace-units does")
    return stated or named


def _numbers(rows: list[Row], heading: _Heading) -> np.ndarray:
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
