"""Where output goes: results to standard output, notes and progress to standard error."""

import json
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Table

_UNWRAPPED_COLUMNS = 200


def _console(stderr: bool) -> Console:
    # Markup is off so that a user's "[id]" prints as typed. A pipe has no width to squeeze a table into.
    stream = sys.stderr if stderr else sys.stdout
    width = None if stream.isatty() else _UNWRAPPED_COLUMNS
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False, width=width)


def show(result: Any = "") -> None:
    """Print a line or a Rich renderable as a result."""
    _console(stderr=False).print(result, soft_wrap=isinstance(result, str))


def show_json(result: Any) -> None:
    sys.stdout.write(json.dumps(result, indent=1) + "\n")


def note(message: str) -> None:
    _console(stderr=True).print(message, soft_wrap=True)


def table(*headers: str, text_columns: int = 1) -> Table:
    """An empty table whose first `text_columns` columns are text and the rest figures."""
    result = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for index, header in enumerate(headers):
        result.add_column(header, justify="left" if index < text_columns else "right", overflow="fold")
    return result


@contextmanager
def progress() -> Iterator[Callable[[str, int, int], None]]:
    """Yield `report(stage, done, total)`: a bar on a terminal, a line per stage and quarter elsewhere."""
    console = _console(stderr=True)
    if not console.is_terminal:
        shown: set[tuple[str, int]] = set()

        def log(stage: str, done: int, total: int) -> None:
            quarter = 4 * done // max(total, 1)
            if (stage, quarter) not in shown:
                shown.add((stage, quarter))
                note(f"{stage}: {done}/{total}" if total > 1 else stage)

        yield log
        return
    columns = TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    with Progress(*columns, console=console, transient=True) as bar:
        task = bar.add_task("", total=None)
        yield lambda stage, done, total: bar.update(task, description=stage, completed=done, total=total)
