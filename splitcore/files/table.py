"""CSV tables, read as spreadsheets and people save them, and written so that text stays text."""

import csv
import io
import math
import re
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import islice
from pathlib import Path

from splitcore import limits
from splitcore.errors import InputError, InputWarning, located, shorten
from splitcore.files import atomic
from splitcore.files.column_names import check_foreign_columns
from splitcore.files.records import match_key, parse_number
from splitcore.files.text import UNDECODED, check_decoded, read_text

Row = tuple[int, dict[str, str]]  # the line number, and the cells that are not empty
Fields = tuple[int, list[str]]  # the line number, and all cells

_DELIMITERS = ",;\t|"
_LINES_ABOVE_HEADER, _COLUMNS_LISTED = 100, 12
_WITH_DECIMALS = re.compile(r"[-+]?(?:\d*|\d{1,3}(?:\.\d{3})+(?=,)|\d{1,3}(?:,\d{3})+(?=\.))([.,])\d+([eE][-+]?\d+)?")
_MAYBE_THOUSANDS = r"[-+]?[1-9]\d{0,2}[.,]\d{3}"
_SUMMARY = re.compile(r"(?:(?:grand |sub)?totals?|sum|(?P<mean>average|mean)):?", re.I)
_ROUNDING = 0.01  # of a total, as a spreadsheet shows it
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sept?|oct|nov|dec)"
_CONVERTED = re.compile(rf"[\t\r]|\s*[-=+@]|\s*([$(]?[\d.][\d\s.,:/%e+)-]*|true|false|{_MONTH}[ -]?\d+)$", re.I)


def read_table(
    path: str | Path,
    columns: Collection[str],
    numeric: Collection[str],
    max_rows: int,
    aliases: Mapping[str, str] | None = None,
) -> list[Row]:
    """Read the known `columns`. The header is the line that names most of them; whatever is above it is a title.

    `aliases` maps other names to columns. Any other column is skipped, unless it seems meant as one that is absent.
    """
    text = read_text(path, limits.TABLE_BYTES, strict=False)
    return parse_table(text, path, columns, numeric, max_rows, aliases or {}, have_defaults=True)


def parse_table(
    text: str,
    path: str | Path,
    columns: Collection[str],
    numeric: Collection[str],
    max_rows: int,
    aliases: Mapping[str, str],
    have_defaults: bool = False,
) -> list[Row]:
    """`read_table`, for a file that has been read. A misspelt column can go unnoticed only if they `have_defaults`."""
    spellings = {name: name for name in columns} | dict(aliases)

    def naming(header: list[str], lines: list[Fields]) -> list[str | None]:
        names = _name_columns(header, spellings)
        foreign = {cell: index for index, cell in enumerate(header) if cell and not names[index]}
        if have_defaults:
            values = {cell: column_values(lines, index) for cell, index in foreign.items()}
            check_foreign_columns(values, columns, names, numeric)
        warn_of_skipped(path, list(foreign))
        return names

    with located(path):
        header_at = find_header(text, partial(match_key, names=spellings))
        if header_at is None:
            check_decoded(text)
            raise InputError(f"no header line; it should name some of the columns {', '.join(columns)}")
        return table_rows(text, header_at, naming, numeric, max_rows, path)


def table_rows(
    text: str,
    header_at: tuple[str, int],
    naming: Callable[[list[str], list[Fields]], list[str | None]],
    numeric: Collection[str],
    max_rows: int,
    path: str | Path,
) -> list[Row]:
    """`naming` gives the column for each cell of the header: None for one to skip, "" for one with no name."""
    delimiter, header_line = header_at
    *_, body = text.split("\n", header_line)
    found = list(islice(_records(body, delimiter, header_line), max_rows + 2))
    if len(found) > max_rows + 1:
        raise InputError(f"the rows are over the limit of {max_rows:,}")
    header = found[0][1]
    lines = [line for line in found[1:] if line[1] != header]
    names = naming(header, lines)
    if UNDECODED in body:
        for line, cells in found:
            check_decoded(" ".join(cell for name, cell in zip(names, cells, strict=False) if name), line)
    if len(lines) > 1 and _is_note(lines[-1], lines[-2], names, numeric):
        warnings.warn(f"{path}: skipping line {lines.pop()[0]}, which is a note", InputWarning, 3)
    rows = [(line, _cells(line, cells, names)) for line, cells in lines]
    settle_decimal_marks(rows, numeric, delimiter)
    if len(lines) > 1 and _sums_up(lines[-1], rows, numeric):
        warnings.warn(f"{path}: skipping line {rows.pop()[0]}, which sums up the rows above", InputWarning, 3)
        lines.pop()
    for line, cells in lines:
        if lacking := [cell for cell, name in zip(header[len(cells) :], names[len(cells) :], strict=True) if name]:
            cause = f"line {line} has fewer cells than the header, and none for {shorten(lacking[0])}"
            raise InputError(f"{cause}; is it truncated? An empty cell still needs its {delimiter!r}")
    return rows


def column_values(lines: list[Fields], index: int) -> set[str]:
    return {cells[index] for _, cells in lines if index < len(cells)} - {""}


def _is_note(last: Fields, previous: Fields, names: list[str | None], numeric: Collection[str]) -> bool:
    """A sentence below rows that are otherwise filled. Where a name could stand, it could as well be a row."""
    line, (first, *rest) = last
    if any(rest) or " " not in first or sum(map(bool, previous[1])) <= 2:
        return False
    if names[0] in numeric and first[0].isalpha():
        return True
    raise InputError(
        f"line {line} has only {shorten(first)}. If it is a note, delete it; if it is a row, fill in one more cell"
    )


def _sums_up(last: Fields, rows: list[Row], numeric: Collection[str]) -> bool:
    """Whether the last row is called a total or a mean, and is one. It is refused if it is only called so."""
    line, label = last[0], next(filter(None, last[1]))
    if not (called := _SUMMARY.fullmatch(label)):
        return False

    def agrees(name: str) -> bool:
        try:
            *above, stated = (parse_number(cells[name]) for _, cells in rows if name in cells)
        except InputError:
            return False
        wanted = sum(above) / (len(above) if called["mean"] and above else 1)
        return math.isclose(stated, wanted, rel_tol=_ROUNDING)

    figures = [name for name, cell in rows[-1][1].items() if name in numeric and cell != label]
    if figures and all(map(agrees, figures)):
        return True
    raise InputError(f"line {line} is called {label!r}, but does not sum up the rows above; delete it, or rename it")


def find_header(text: str, column_of: Callable[[str], object]) -> tuple[str, int] | None:
    """The delimiter, and the index of the line that names the most columns. `column_of` gives None for other cells."""
    best = (0, ",", 0)
    for index, line in enumerate(text.split("\n", _LINES_ABOVE_HEADER)[:_LINES_ABOVE_HEADER]):
        for delimiter in _DELIMITERS:
            known = set(map(column_of, line[:4000].split(delimiter))) - {None}
            if len(known) > best[0]:
                best = (len(known), delimiter, index)
    return best[1:] if best[0] else None


def _records(body: str, delimiter: str, lines_above: int) -> Iterator[Fields]:
    # Strict, so that an unclosed quote cannot swallow the rows below; strict mode rejects padding after a quote.
    body = re.sub(rf'(?<=[^"{delimiter}\n ])" +(?=[{delimiter}\n]|$)', '"', body)
    reader = csv.reader(io.StringIO(body), delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        for record in reader:
            cells = [cell.strip() for cell in record]
            comment = record and cells[0].startswith("# ") and not any(cells[1:]) and reader.line_num > 1
            if any(cells) and not comment:
                yield lines_above + reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"line {lines_above + reader.line_num}: not valid CSV: {error}; check the quotes") from None


def _name_columns(header: list[str], spellings: dict[str, str]) -> list[str | None]:
    spelt = [match_key(cell, spellings) if cell or index == 0 else "" for index, cell in enumerate(header)]
    # Beside a column under its own name, an alias of it is some other column.
    names = [key and (None if spellings[key] != key and spellings[key] in spelt else spellings[key]) for key in spelt]
    for name in filter(None, names):
        if names.count(name) > 1:
            raise InputError(f"duplicate column {name!r}")
    return names


def warn_of_skipped(path: str | Path, cells: Sequence[str]) -> None:
    if cells:
        listed = ", ".join(map(shorten, cells[:_COLUMNS_LISTED])) + ", ..." * (len(cells) > _COLUMNS_LISTED)
        warnings.warn(f"{path}: ignoring the unknown column{'s' * (len(cells) > 1)} {listed}", InputWarning, 4)


def _cells(line: int, cells: list[str], names: list[str | None]) -> dict[str, str]:
    if any(cell and (index >= len(names) or names[index] == "") for index, cell in enumerate(cells)):
        raise InputError(f"line {line} has more cells than the header; quote a cell that holds the separator")
    return {name: cell for name, cell in zip(names, cells, strict=False) if name and cell}


def settle_decimal_marks(rows: list[Row], numeric: Collection[str], delimiter: str) -> None:
    """Let the table's other numbers decide what "1,250" means. If they cannot, the number's reader refuses it."""
    numbers = [(line, row, name) for line, row in rows for name in row if name in numeric]
    plain = [row[name] for _, row, name in numbers if not re.fullmatch(_MAYBE_THOUSANDS, row[name])]
    marks = {match[1] for cell in plain if (match := _WITH_DECIMALS.fullmatch(cell))}
    if marks == {"."}:
        for _, row, name in numbers:
            if re.fullmatch(_MAYBE_THOUSANDS, row[name]):
                row[name] = row[name].replace(",", "")
    elif marks == {","} or (not marks and delimiter == ";"):
        for line, row, name in numbers:
            if re.fullmatch(_MAYBE_THOUSANDS, row[name]):
                if marks and "." in row[name]:
                    raise InputError(f"line {line}: {name}: {row[name]!r} is ambiguous beside decimal commas")
                row[name] = row[name].replace(",", ".")


def write_table(path: str | Path, columns: Sequence[str], rows: Iterable[Mapping[str, object]]) -> None:
    """Write a CSV file. Text that a spreadsheet would run, or turn into a number or date, gets a leading `'`."""
    buffer = io.StringIO()
    writer = csv.writer(buffer)
    writer.writerow(map(_as_text, columns))
    writer.writerows([_as_text(row.get(column)) for column in columns] for row in rows)
    text = buffer.getvalue()
    atomic.write_text(path, text if text.isascii() else f"\ufeff{text}")  # Excel needs the mark to see UTF-8


def _as_text(value: object) -> object:
    if isinstance(value, float) and math.isnan(value):
        return None
    return f"'{value}" if isinstance(value, str) and _CONVERTED.match(value) else value
