"""The `splitplan` command: the table of subcommands, and errors turned into exit statuses."""

import errno
import io
import os
import sys
import warnings
from collections.abc import Callable
from itertools import chain
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from splitcore.errors import InputError, InputWarning
from splitplan import __version__, terminal
from splitplan.commands.advise import advise
from splitplan.commands.calibrate import calibrate
from splitplan.commands.capacity import capacity
from splitplan.commands.compare import compare
from splitplan.commands.compress import compress
from splitplan.commands.data import data
from splitplan.commands.evaluate import evaluate
from splitplan.commands.export import export
from splitplan.commands.loadtest import loadtest
from splitplan.commands.optimize import optimize
from splitplan.commands.options import Topic, with_flag_groups
from splitplan.commands.outputs import checking_outputs
from splitplan.commands.pareto import pareto
from splitplan.commands.profile import profile
from splitplan.commands.reproduce import reproduce
from splitplan.commands.run import run
from splitplan.commands.serve import serve
from splitplan.commands.simulate import simulate
from splitplan.commands.sweep import sweep
from splitplan.commands.train import train

BAD_INPUT = 2

_FLAG_COLUMNS = 26
_NO_SPACE = errno.ENOSPC, errno.EDQUOT, errno.EFBIG
_NOT_ON_A_DEVICE = ("torch", "torchvision", "numba", "scipy", "matplotlib", "jinja2", "loky")

_GROUPS: dict[str, tuple[Callable[..., None], ...]] = {
    "Measure a model": (profile, compress, calibrate),
    "Plan a network of users": (optimize, evaluate, simulate),
    "Find what a network can do": (pareto, capacity),
    "Compare solvers": (compare, sweep, reproduce),
    "Split a model for real devices and a server": (advise, export),
    "Run a split model": (serve, run, loadtest),
    "Get data and trained weights": (data, train),
}


class _CommandsByGroup(TyperGroup):
    """Typer groups commands only in Rich's panels, whose markup would swallow the brackets in our help."""

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        width = max(map(len, self.commands))
        for heading, commands in _GROUPS.items():
            names = [command.__name__ for command in commands]
            with formatter.section(heading):
                formatter.write_dl([(x.ljust(width), self.commands[x].get_short_help_str(sys.maxsize)) for x in names])


class _FlagsByTopic(TyperCommand):
    """Likewise for a command's flags, each of which names its topic as its panel."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = {heading: [] for heading in ("Arguments", *Topic, "Help")}
        for parameter in self.get_params(ctx):
            default = "Arguments" if parameter.param_type_name == "argument" else "Help"
            if record := parameter.get_help_record(ctx):
                sections[getattr(parameter, "rich_help_panel", None) or default].append(record)
        for heading, records in sections.items():
            if records:
                with formatter.section(heading):
                    formatter.write_dl([(flag.ljust(_FLAG_COLUMNS), text) for flag, text in records], _FLAG_COLUMNS)


app = typer.Typer(
    cls=_CommandsByGroup,
    help="Find where to cut a neural network between a device and an edge server, and who gets which resources.",
    epilog="Start with `splitplan profile vgg16`, then `splitplan optimize`. Each command has its own --help.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for _command in chain(*_GROUPS.values()):
    app.command(cls=_FlagsByTopic)(checking_outputs(with_flag_groups(_command)))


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
    except OSError as error:
        if error.errno not in _NO_SPACE:
            raise
        terminal.note(f"error: cannot write {error.filename or 'the output'}: {error.strerror}")
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python would try again as it exits
        sys.exit(BAD_INPUT)
    except ModuleNotFoundError as error:
        if error.name not in _NOT_ON_A_DEVICE:
            raise
        terminal.note(
            f"error: this needs {error.name}, which is not installed. `pip install .` or `make setup` in a clone "
            "gives it; without it, `run`, `serve` and `profile` take a bundle's folder"
        )
        sys.exit(BAD_INPUT)
