"""The folder of compiled kernels: one for each version of their source, with no damaged file in it."""

import hashlib
import io
import os
import pickletools
import warnings
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba.core.caching import UserProvidedCacheLocator

from splitcore.errors import InputWarning


class Locator(UserProvidedCacheLocator):
    """Our folder, even if it is read-only. Numba would then turn to the install, where a kernel's callers go stale."""

    @classmethod
    def from_function(cls, py_func: Any, py_file: str) -> "Locator":
        return cls(py_func, py_file)


LOCATOR = f"{__name__}.{Locator.__name__}"


def source_digest(containing: bytes = b"") -> str:
    """A short hash of the optimizer's source files that contain the given text, whatever their line ends."""
    sources = (path.read_bytes().replace(b"\r\n", b"\n") for path in sorted(Path(__file__).parents[1].rglob("*.py")))
    return hashlib.sha256(b"".join(source for source in sources if containing in source)).hexdigest()[:16]


@cache
def cache_folder(chosen: str) -> str:
    """Numba misses a change to a kernel that is called from another file, so key the folder on all of them.

    `chosen` is NUMBA_CACHE_DIR, or empty.
    """
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))  # noqa: PTH111
    folder = Path(chosen or home / "splitplan") / source_digest(b"kernel")
    with suppress(OSError):  # no folder yet, or one that is read-only
        discard_damaged(folder)
    return str(folder)


def forgive_disk_errors(compiled: Any) -> Any:
    """Numba lets a full or closed folder end the call. Its cache is not public, so it may be absent."""

    def forgiving(action: Callable[..., Any]) -> Callable[..., Any]:
        def attempt(*arguments: Any) -> Any:
            try:
                return action(*arguments)
            except OSError as error:
                return _warn_once(error.strerror or str(error))

        return attempt

    if stored := getattr(compiled, "_cache", None):
        stored.save_overload, stored.load_overload = forgiving(stored.save_overload), forgiving(stored.load_overload)
    return compiled


@cache
def _warn_once(cause: str) -> None:
    advice = "so the next run compiles again; NUMBA_CACHE_DIR names another folder"
    warnings.warn(f"the compiled solvers cannot be stored ({cause}), {advice}", InputWarning, 2)


def discard_damaged(folder: Path) -> None:
    """Numba compiles again if a file is missing, but fails on one that a full disk or a power cut left incomplete."""
    record = folder / "checked.txt"  # reading every file at every start would take a tenth of a second
    checked = set(record.read_text(errors="replace").splitlines()) if record.exists() else set()
    whole = set()
    for file in folder.glob("*/*.nb[ic]"):
        with suppress(FileNotFoundError):  # another process was quicker
            status = file.stat()
            version = f"{file.name} {status.st_size} {status.st_mtime_ns}"
            if version in checked or _is_whole(file):
                whole.add(version)
            else:
                file.unlink()
    if whole != checked:
        record.write_text("\n".join(sorted(whole)))


def _is_whole(file: Path) -> bool:
    """Walk its pickles without running them. An index has Numba's version before its entries."""
    stream = io.BytesIO(file.read_bytes())
    try:
        for _ in range(2 if file.suffix == ".nbi" else 1):
            deque(pickletools.genops(stream), maxlen=0)
    except (ValueError, OverflowError):
        return False
    return True
