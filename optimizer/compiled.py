"""The decorator for hot loops: Numba, with a cache that is never stale and needs no writable install."""

import hashlib
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from splitcore.progress import Progress

F = TypeVar("F", bound=Callable[..., Any])
_config: Any = numba.config


def source_digest(containing: bytes = b"") -> str:
    """A short hash of the optimizer's source files that contain the given text."""
    sources = (path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
    return hashlib.sha256(b"".join(source for source in sources if containing in source)).hexdigest()[:16]


@cache
def _cache_folder() -> str:
    """Numba misses a change to a kernel that is called from another file, so key the folder on all of them."""
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))  # noqa: PTH111
    return str(Path(_config.CACHE_DIR or home / "splitplan") / source_digest(b"kernel"))


def kernel(function: F) -> F:
    """Compile on first use. Division follows NumPy's rules, so a dead link gives infinity, not an exception."""
    return _compile(function)


def inner_kernel(function: F) -> F:
    """A small kernel, inlined into its callers: handing over its arrays would take most of its time."""
    return _compile(function, forceinline=True)


def _compile(function: F, **options: Any) -> F:
    options |= {"nogil": True, "error_model": "numpy"}
    users_folder, _config.CACHE_DIR = _config.CACHE_DIR, _cache_folder()
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # nowhere is writable
        return cast(F, numba.njit(**options)(function))
    finally:
        _config.CACHE_DIR = users_folder


class _FirstCompile(event.Listener):
    announced = False  # once a process is enough

    def __init__(self, notify: Callable[[], None]) -> None:
        self._notify = notify

    def on_start(self, event: event.Event) -> None:
        if not _FirstCompile.announced:
            _FirstCompile.announced = True
            self._notify()

    def on_end(self, event: event.Event) -> None:
        pass


@contextmanager
def announcing_compilation(progress: Progress) -> Iterator[None]:
    """Report it if anything in the block has to be compiled."""
    message = "Compiling the solvers: about half a minute, once. Later runs use the cache"
    with event.install_listener("numba:compile", _FirstCompile(lambda: progress(message, 0, 1))):
        yield
