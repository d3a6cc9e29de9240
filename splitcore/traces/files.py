"""The kinds of file that hold a trace: Mahimahi's, Sabre's JSON, a table, or two bare columns."""

import json
import re
from itertools import islice
from pathlib import Path

import numpy as np

from splitcore import limits
from splitcore.errors import InputError, located, shorten
from splitcore.files.clocks import is_clock
from splitcore.files.documents import parse_json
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
from splitcore.traces.columns import DATE, DIRECTION, DOWN, DURATION, RATE, TIME, Column, column_named, parse_units
from splitcore.traces.rates import Heading, carried_by_rates

PACKET_BYTES = 1500

_LINE = re.compile(r"^[^\S\n]*[^#\s]", re.M)  # neither empty nor a comment
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
_LINK = re.compile(r"[ud]l|(up|down)(link|load|stream)", re.I)
_LINES_BESIDE_ROWS = 101  # a title and a header

Line = tuple[int, str]


def read_trace(path: str | Path, units: str | None) -> tuple[np.ndarray, np.ndarray]:
    """Times in s, and the bytes that the link could have carried by each."""
    stated, text = parse_units(units), read_text(path, limits.TABLE_BYTES, strict=False)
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
            return carried_by_rates(*_json_rows(text, path), stated, path)
        if next(islice(_LINE.finditer(rest), limits.TRACE_ROWS + _LINES_BESIDE_ROWS, None), None):
            raise InputError(f"the rows are over the limit of {limits.TRACE_ROWS:,}")
        if _is_bare(first):  # as most published traces are; a comment may name the columns
            rows = _bare_rows(_lines(text), above.strip().rpartition("\n")[2].lstrip("# "), path)
        elif _is_bare(second) and not re.search("[,;\t|]", first):
            rows = _bare_rows(_lines(text)[1:], first, path)
        else:
            rows = _table_rows(text, path)
        return carried_by_rates(*rows, stated, path)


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


def _bare_rows(lines: list[Line], title: str, path: str | Path) -> tuple[list[Row], dict[str, Heading]]:
    """The columns are a time and a rate, unless the line above names them."""
    limits.check("rows", len(lines), limits.TRACE_ROWS)
    width, headings = len(_cells(lines[0][1])), dict[str, Heading]()
    header = re.split(r"\s*[,;\t]\s*" if re.search("[,;\t]", title) else r"\s+(?![\s(\[])", title.strip())
    if len(header) == width and sum(column_named(cell) is not None for cell in header) > 1:
        check_decoded(title, lines[0][0] - 1)
        kinds = _choose(header, headings, path)
    elif width == 2:
        kinds, headings = [TIME, RATE], {kind: Heading("", Column(kind)) for kind in (TIME, RATE)}
    else:
        raise InputError(f"line {lines[0][0]} has {width} columns; name them in a header, as in time_s,uplink_mbps")
    rows = []
    for number, line in lines:
        if len(cells := _cells(line)) != width:
            raise InputError(f"line {number}: expected {width} columns, found {shorten(line)}")
        rows.append((number, {kind: cell for kind, cell in zip(kinds, cells, strict=True) if kind}))
    settle_decimal_marks(rows, (TIME, DURATION, RATE), ";" if ";" in lines[0][1] else ",")
    return rows, headings


def _table_rows(text: str, path: str | Path) -> tuple[list[Row], dict[str, Heading]]:
    headings: dict[str, Heading] = {}
    header = find_header(text, lambda cell: (found := column_named(cell)) and found.kind)
    if header is None:
        raise InputError("no header line; it should name a time and a rate, as in time_s,uplink_mbps")

    def naming(cells: list[str], lines: list[Fields]) -> list[str | None]:
        """A column of any name that holds only uplink and downlink is the direction."""
        for index, cell in enumerate(cells):
            values = column_values(lines, index) if cell and not column_named(cell) else ()
            if values and all(map(_LINK.fullmatch, values)):
                headings[DIRECTION] = Heading(cell, Column(DIRECTION))
        return _choose(cells, headings, path)

    rows = table_rows(text, header, naming, (TIME, DURATION, RATE), limits.TRACE_ROWS, path)
    return rows, headings


def _json_rows(text: str, path: str | Path) -> tuple[list[Row], dict[str, Heading]]:
    """Sabre's: a list of periods, each with its duration_ms and bandwidth_kbps."""
    limits.check("rows", text.count("{"), limits.TRACE_ROWS)
    check_decoded(text)
    periods, headings = parse_json(text), dict[str, Heading]()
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


def _choose(header: list[str], headings: dict[str, Heading], path: str | Path) -> list[str | None]:
    """The kind of each column that is read, and None for the others. It fills in `headings`."""
    found = [Heading(cell, column) for cell in header if (column := column_named(cell))]
    if not any(each.column.kind in (TIME, DURATION) for each in found):  # then `date` has the times too
        found = [Heading(name, Column(TIME) if column.kind == DATE else column) for name, column in found]
    for kinds in ((TIME, DURATION), (RATE,), (DIRECTION,), (DATE,)):
        rivals = [each for each in found if each.column.kind in kinds]
        if not rivals and kinds[0] in (TIME, RATE):
            raise InputError(f"no column is named as a {kinds[0]}; call them, for example, time_s and uplink_mbps")
        best = [each for each in rivals if each.column.merit == max(other.column.merit for other in rivals)]
        if len(best) > 1 and (kinds == (RATE,) or best[0] == best[1]):
            raise InputError(f"{best[0].name!r} and {best[1].name!r} could both be the uplink's {kinds[0]}; keep one")
        headings |= {each.column.kind: each for each in best[:1]}
    if headings[RATE].column.way == DOWN:
        name = headings[RATE].name
        raise InputError(f"{name!r} is a downlink, and there is no uplink; to use it as one, rename it, as in UL_kbps")
    kind_of = {heading.name: kind for kind, heading in headings.items()}
    warn_of_skipped(path, [cell for cell in header if cell and cell not in kind_of and not column_named(cell)])
    return [kind_of.get(cell) if cell or index == 0 else "" for index, cell in enumerate(header)]
