"""The files that a command writes: checked before the work, and never in the place of its inputs or of each other."""

import os
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cache, wraps
from pathlib import Path
from typing import Any

from splitcore.errors import InputError
from splitcore.files.atomic import check_writable
from splitplan import terminal
from splitplan.commands.options import RESULTS_FOLDER, flag_of

# The commands' parameters that name an output.
_FILES = "out", "csv", "users_csv", "latex", "report", "plot", "save", "leakage_page"
_WRITE_FOLDERS = "export", "sweep", "reproduce"  # their --out is a folder, so they reserve its files themselves
_STANDARD_STREAMS = 1, 2
_MODEL_FILES = "*.safetensors", "config.json", "bundle.json"  # in a model's folder

_Version = tuple[int, int, int]

_arguments: dict[str, Any] = {}  # of the command that runs
_reserved: dict[str, str] = {}  # each output's real path, and its flag
_replaced: dict[_Version, str] = {}  # the files that are there now, and the error for reading one


def checking_outputs(command: Callable[..., None]) -> Callable[..., None]:
    """Reserve what the command's flags name, before it runs."""

    @wraps(command)
    def checked(**arguments: Any) -> None:
        _arguments.update(arguments)
        try:
            for name in () if command.__name__ in _WRITE_FOLDERS else _FILES:
                if path := arguments.get(name):
                    reserve(path, flag_of(name))
            command(**arguments)
        finally:
            for state in (_arguments, _reserved, _replaced):
                state.clear()

    return checked


def reserve(path: Path, flag: str = "--out") -> Path:
    """Refuse a file that cannot be written, or that is another output. From now on, refuse to read it too."""
    check_writable(path)
    if path.exists() and not path.is_file():
        return path  # such as /dev/null
    if (other := _reserved.setdefault(os.path.normcase(path.resolve()), flag)) != flag:
        raise InputError(f"{other} and {flag} both name {path}; give each a file of its own")
    if version := _version(path):
        if version in map(_version, _STANDARD_STREAMS):
            raise InputError(f"{flag} names {path}, to which this command's own text is redirected; name another file")
        fault = f"{flag} would overwrite {path}, which this command reads; name another file"
        inputs = {name: value for name, value in _arguments.items() if name not in _FILES}
        if flag == "--out" and (start := inputs.pop("start", None)) and _version(start) == version:
            return path  # a plan may be brought up to date in place
        if version in map(_version, _named_files(inputs)):
            raise InputError(fault)
        _replaced[version] = fault
        _watch_reads()
    return path


def unfinished(path: Path) -> Path:
    """Where an interrupted command's result goes, so that it replaces no finished one."""
    return path.with_stem(f"{path.stem}-interrupted") if path.is_file() else path


def _named_files(arguments: Mapping[str, Any]) -> Iterator[Path]:
    """Also as in file.py:factory and hf:FOLDER. Libraries read some of these without Python's `open`."""
    for name, value in arguments.items():
        for each in value if isinstance(value, list | tuple) else [value]:
            if isinstance(each, str | Path):
                for path in map(Path, {str(each), str(each).rpartition(":")[0], str(each).removeprefix("hf:")} - {""}):
                    yield path
                    if name in ("model", "weights") and os.path.isdir(path):  # noqa: PTH112
                        yield from (file for pattern in _MODEL_FILES for file in path.glob(pattern))


def _version(path: Any) -> _Version | None:
    """The same through any link or spelling, and another once the file has been written anew."""
    with suppress(OSError, ValueError):
        status = os.stat(path)  # noqa: PTH116
        return status.st_dev, status.st_ino, status.st_mtime_ns
    return None


@cache
def _watch_reads() -> None:
    """A scenario names tables, a table names profiles, and a user's code reads what it likes. Python reports each."""

    def on_event(event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open" and _replaced and (version := _version(arguments[0])) in _replaced:
            raise InputError(_replaced[version])

    sys.addaudithook(on_event)


def default_output(stem: str) -> Path:
    """A result that took long is replaced only if the user names it."""
    if (out := RESULTS_FOLDER / f"{stem}.safetensors").exists():
        raise InputError(f"{out} holds a finished result; name another file with --out, or that one to replace it")
    return reserve(out)


@contextmanager
def resumable(out: Path) -> Iterator[Path]:
    """Yield the checkpoint's path. The block must write `out`."""
    if out.is_dir() or out.suffix != ".safetensors":
        raise InputError(f"cannot write {out}: --out must name a .safetensors file")
    checkpoint = out.with_suffix(".checkpoint")
    if checkpoint.exists():
        terminal.note(f"Resuming from {checkpoint}")
    try:
        yield checkpoint
    except KeyboardInterrupt:
        if checkpoint.exists():
            terminal.note(f"Interrupted. The same command resumes from {checkpoint}.")
        raise
    checkpoint.unlink(missing_ok=True)
