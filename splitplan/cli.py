"""The `splitplan` command: the table of subcommands, and errors turned into exit statuses."""

import io
import sys
import warnings
from typing import Annotated, Any

import typer

from splitcore.errors import InputError, InputWarning
from splitplan import __version__, terminal
from splitplan.commands.advise import advise
from splitplan.commands.calibrate import calibrate
from splitplan.commands.compare import compare
from splitplan.commands.compress import compress
from splitplan.commands.data import data
from splitplan.commands.evaluate import evaluate
from splitplan.commands.export import export
from splitplan.commands.optimize import optimize
from splitplan.commands.profile import profile
from splitplan.commands.reproduce import reproduce
from splitplan.commands.run import run
from splitplan.commands.serve import serve
from splitplan.commands.simulate import simulate
from splitplan.commands.sweep import sweep
from splitplan.commands.train import train

BAD_INPUT = 2

_NOT_ON_A_DEVICE = ("torch", "torchvision", "numba", "scipy", "matplotlib", "jinja2", "loky")

app = typer.Typer(
    help="Find where to cut a neural network between a device and an edge server, and who gets which resources.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
_PLANNING = (profile, optimize, evaluate, simulate, compare, sweep, reproduce)
for _command in (*_PLANNING, compress, export, advise, calibrate, serve, run, data, train):
    app.command()(_command)


def _show_version(asked: bool) -> None:
    if asked:
        terminal.show(f"splitplan {__version__}")
        raise typer.Exit


@app.callback()
def _common_flags(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    """Typer reads the flags that come before a subcommand from this signature."""


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name that the terminal cannot show is no reason to fail
        sys.stdout.reconfigure(errors="backslashreplace")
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
    except ModuleNotFoundError as error:
        if error.name not in _NOT_ON_A_DEVICE:
            raise
        terminal.note(
            f"error: this needs {error.name}, which is not installed. `pip install .` in a clone gives it; "
            "without it, `run` and `profile` take a bundle's folder"
        )
        sys.exit(BAD_INPUT)
