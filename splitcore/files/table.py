"""CSV tables, read as spreadsheets and people save them, and written so that text stays text."""

import csv
import difflib
import io
import re
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import islice
from pathlib import Path

from splitcore import limits
from splitcore.errors import InputError, InputWarning, located, shorten, unknown
from splitcore.files import atomic
from splitcore.files.records import canonical_key, match_key
from splitcore.files.text import read_text

Row = tuple[int, dict[str, str]]  # the line number, and the cells that are not empty

_DELIMITERS = ",;\t|"
_LINES_ABOVE_HEADER, _COLUMNS_LISTED = 100, 12
_RESEMBLANCE = 0.75
_COINED = re.compile("_|flops")  # names that nobody writes unless they mean ours
_WITH_DECIMALS = re.compile(r"[-+]?(?:\d*|\d{1,3}(?:\.\d{3})+(?=,)|\d{1,3}(?:,\d{3})+(?=\.))([.,])\d+([eE][-+]?\d+)?")
_MAYBE_THOUSANDS = r"[-+]?[1-9]\d{0,2}[.,]\d{3}"


def read_table(
    path: str | Path,
    columns: Collection[str],
    numeric: Collection[str],
    max_rows: int,
    aliases: Mapping[str, str] | None = None,
) -> list[Row]:
    """Read the known `columns`. The header is the line that names most of them; whatever is above it is a title.

    `aliases` maps other names to columns. A header that is merely close to one is not taken for a misspelling.
    """
    return parse_table(read_text(path, limits.TABLE_BYTES), path, columns, numeric, max_rows, aliases or {})


def parse_table(
    text: str,
    path: str | Path,
    columns: Collection[str],
    numeric: Collection[str],
    max_rows: int,
    aliases: Mapping[str, str],
) -> list[Row]:
    """`read_table`, for a file that has been read."""
    spellings = {name: name for name in columns} | dict(aliases)
    with located(path):
        header = find_header(text, partial(match_key, names=spellings))
        if header is None:
            raise InputError(f"no header line; it should name some of the columns {', '.join(columns)}")
        naming = partial(_name_columns, columns=columns, spellings=spellings, path=path)
        return table_rows(text, header, naming, numeric, max_rows, path)


def table_rows(
    text: str,
    header_at: tuple[str, int],
    naming: Callable[[list[str]], list[str | None]],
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
    (_, header), *lines = found
    names = naming(header)
    if len(lines) > 1 and _is_footer(lines[-1][1], lines[-2][1]):
        warnings.warn(f"{path}: skipping line {lines.pop()[0]}, which looks like a total or a note", InputWarning, 3)
    rows = [(line, _cells(line, cells, names)) for line, cells in lines if cells != header]
    short = [line for line, cells in lines if any(names[len(cells) :])]
    if short and short[-1] == lines[-1][0] and not text.endswith("\n"):
        raise InputError(f"line {short[-1]} ends early; is the file truncated?")
    if short:
        warnings.warn(f"{path}: line {short[0]} has fewer cells than the header; defaults apply", InputWarning, 3)
    settle_decimal_marks(rows, numeric, delimiter)
    return rows


def _is_footer(last: list[str], previous: list[str]) -> bool:
    """A row of totals, or a sentence below rows that are otherwise filled."""
    first, *rest = filter(None, last)
    is_sentence = not rest and " " in first and sum(map(bool, previous)) > 2
    return is_sentence or bool(re.fullmatch(r"(grand )?totals?:?|(sum|average|mean):?", first, re.I))


def find_header(text: str, column_of: Callable[[str], object]) -> tuple[str, int] | None:
    """The delimiter, and the index of the line that names the most columns. `column_of` gives None for other cells."""
    best = (0, ",", 0)
    for index, line in enumerate(text.split("\n", _LINES_ABOVE_HEADER)[:_LINES_ABOVE_HEADER]):
        for delimiter in _DELIMITERS:
            known = set(map(column_of, line[:4000].split(delimiter))) - {None}
            if len(known) > best[0]:
                best = (len(known), delimiter, index)
    return best[1:] if best[0] else None


def _records(body: str, delimiter: str, lines_above: int) -> Iterator[tuple[int, list[str]]]:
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


def _name_columns(
    header: list[str], columns: Collection[str], spellings: dict[str, str], path: str | Path
) -> list[str | None]:
    spelt = [match_key(cell, spellings) if cell or index == 0 else "" for index, cell in enumerate(header)]
    # Beside a column under its own name, an alias of it is some other column.
    names = [key and (None if spellings[key] != key and spellings[key] in spelt else spellings[key]) for key in spelt]
    for name in filter(None, names):
        if names.count(name) > 1:
            raise InputError(f"duplicate column {name!r}")
    skipped = [cell for cell, name in zip(header, names, strict=True) if cell and not name]
    absent = [name for name in columns if name not in names]
    near = {x: y for x in skipped for y in difflib.get_close_matches(canonical_key(x)[:100], absent, 1, _RESEMBLANCE)}
    # A table from elsewhere has columns of its own, and a plain word such as `count` has innocent neighbours.
    if skipped and all(_COINED.search(near.get(cell, "")) for cell in skipped):
        raise unknown("column", canonical_key(skipped[0])[:100], columns)
    warn_of_skipped(path, skipped, "".join(f". {shorten(x)} is not read as {y!r}" for x, y in near.items()))
    return names


def warn_of_skipped(path: str | Path, cells: Sequence[str], remark: str = "") -> None:
    if cells:
        listed = ", ".join(map(shorten, cells[:_COLUMNS_LISTED])) + ", ..." * (len(cells) > _COLUMNS_LISTED)
        warnings.warn(f"{path}: ignoring the unknown column{'s' * (len(cells) > 1)} {listed}{remark}", InputWarning, 4)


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


_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sept?|oct|nov|dec)"
_CONVERTED = re.compile(rf"[\t\r]|\s*[-=+@]|\s*([$(]?[\d.][\d\s.,:/%e+)-]*|true|false|{_MONTH}[ -]?\d+)$", re.I)


def _as_text(value: object) -> object:
    return f"'{value}" if isinstance(value, str) and _CONVERTED.match(value) else value
