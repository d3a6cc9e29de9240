"""The `splitplan` command: the table of subcommands, and errors turned into exit statuses."""

import importlib
import pkgutil
import sys
import warnings
from typing import Any

import typer

from splitcore.errors import InputError, InputWarning
from splitplan import commands, terminal

BAD_INPUT = 2

app = typer.Typer(
    help="Find where to cut a neural network between a device and an edge server, and who gets which resources.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for _module in pkgutil.iter_modules(commands.__path__):
    if not _module.name.startswith("_"):
        app.command(_module.name)(getattr(importlib.import_module(f"splitplan.commands.{_module.name}"), _module.name))


@app.callback()
def _root() -> None:
    pass


def main() -> None:
    show_other = warnings.showwarning

    def show_warning(message: Warning | str, category: type[Warning], *details: Any, **named: Any) -> None:
        if issubclass(category, InputWarning):
            terminal.note(f"warning: {message}")
        else:
            show_other(message, category, *details, **named)

    warnings.showwarning = show_warning
    try:
        app(prog_name="splitplan")
    except InputError as error:
        terminal.note(f"error: {error}")
        sys.exit(BAD_INPUT)
