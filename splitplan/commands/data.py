from pathlib import Path
from typing import Annotated

from typer import Option

from splitplan import terminal
from splitplan.commands import options


def data(
    folder: Annotated[Path, Option("--data", metavar="DIR", help="Where to put it.")] = options.DATA_FOLDER,
    url: Annotated[str | None, Option(help="A mirror of cifar-10-python.tar.gz.")] = None,
) -> None:
    """Download CIFAR-10 (163 MB). No other command goes online."""
    from profiler.inputs.cifar import find_cifar, read_cifar
    from splitcore.errors import InputError

    try:
        if (found := find_cifar(folder)) and read_cifar(found):
            terminal.show(f"CIFAR-10 is already there: {found}")
            return
    except InputError as error:
        terminal.note(f"{error}; downloading a new copy")
    from profiler.inputs.cifar import download_cifar10

    terminal.wrote(download_cifar10(folder, url))
