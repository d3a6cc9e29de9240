"""Where output goes: results to standard output, notes and progress to standard error."""

import json
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any, TextIO

from rich import box
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, TextColumn, TimeElapsedColumn
from rich.progress import Progress as Bar
from rich.table import Table

from splitcore.progress import Progress
from splitplan.reports.grid import Grid

_UNWRAPPED_COLUMNS = 200
_LONGEST_SILENCE_S = 30


def _console(stderr: bool) -> Console:
    # Markup is off so that a user's "[id]" prints as typed. A pipe has no width to squeeze a table into.
    stream = sys.stderr if stderr else sys.stdout
    width = None if stream.isatty() else _UNWRAPPED_COLUMNS
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False, width=width)


def _inert(text: str) -> str:
    """A user's text must not be able to steer the terminal."""
    return text.replace("\x1b", "\\e")


def show(result: Any = "") -> None:
    """Print a line or a Rich renderable as a result."""
    is_text = isinstance(result, str)
    _console(stderr=False).print(_inert(result) if is_text else result, soft_wrap=is_text)


def show_json(result: Any) -> None:
    sys.stdout.write(json.dumps(result, indent=1) + "\n")
    sys.stdout.flush()


def show_line(result: Any, file: TextIO) -> None:
    """As one line of JSON, at once."""
    file.write(json.dumps(result) + "\n")
    file.flush()


def note(message: str) -> None:
    _console(stderr=True).print(_inert(message), soft_wrap=True)


def wrote(*paths: Path | None) -> None:
    for path in filter(None, paths):
        note(f"Wrote {path}")


def stdout_kept_clean() -> "redirect_stdout[Any]":
    """While a user's model or solver runs, what it prints goes to standard error, so that --json stays JSON."""
    return redirect_stdout(sys.stderr)


def show_table(grid: Grid, after_table: bool = False) -> None:
    """With a blank line on both sides. `after_table` says that the first is there already."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
    for index, header in enumerate(grid.headers):
        table.add_column(header, justify="left" if index < grid.text_columns else "right", overflow="fold")
    for row in grid.rows:
        table.add_row(*map(_inert, row))
    if not after_table:
        show()
    show(table)
    show()


@contextmanager
def progress(prefix: str = "") -> Iterator[Progress]:
    """Yield `report(stage, done, total)`: a bar on a terminal, a line per stage and quarter elsewhere.

    A total of 0 is not known. A long stage gets a line every half minute too.
    """
    console = _console(stderr=True)
    if not console.is_terminal:
        shown, shown_s = set[tuple[str, int]](), time.monotonic()

        def log(stage: str, done: int, total: int) -> None:
            nonlocal shown_s
            quarter = 4 * done // total if total else 0
            if (stage, quarter) not in shown or time.monotonic() > shown_s + _LONGEST_SILENCE_S:
                shown.add((stage, quarter))
                shown_s = time.monotonic()
                note(prefix + stage + (f": {done}/{total}" * (total > 1) if total else f": {done}"))

        yield log
        return
    columns = TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    with Bar(*columns, console=console, transient=True) as bar:
        task = bar.add_task("", total=None)
        yield lambda stage, done, total: bar.update(
            task, description=prefix + stage, completed=done, total=total or None
        )
