from pathlib import Path
from typing import Annotated

from splitcore.errors import InputError
from splitplan import terminal
from splitplan.commands import options
from splitplan.commands.options import Topic


def data(
    folder: Annotated[Path, Topic.OUTPUT.option("DIR", "Where to put it.", "--data")] = options.DATA_FOLDER,
    url: Annotated[str | None, Topic.INPUTS.option("ADDRESS", "A mirror of cifar-10-python.tar.gz.")] = None,
) -> None:
    """Download CIFAR-10 (163 MB)."""
    from profiler.inputs.cifar import find_cifar, read_cifar
    from profiler.inputs.download import download_cifar10

    try:
        if (found := find_cifar(folder)) and read_cifar(found):
            terminal.show(f"CIFAR-10 is already there: {found}")
            return
    except InputError as error:
        terminal.note(f"{error}; downloading a new copy")
    terminal.wrote(download_cifar10(folder, url))
