"""The decorator for hot loops: Numba, with a cache that is never stale and needs no writable install.

May import `splitcore` only.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.core.cpu import CPUTargetOptions

from optimizer.compiled.cache import cache_folder
from optimizer.compiled.cache import source_digest as source_digest
from splitcore.progress import Progress

F = TypeVar("F", bound=Callable[..., Any])
_config: Any = numba.config
# Counting references to arrays takes a third of the search. The switch is Numba's own and not public, so it is used
# only while it exists; no result depends on it.
_UNCOUNTED = {"_nrt": False} if hasattr(CPUTargetOptions, "_nrt") else {}


def kernel(function: F) -> F:
    """Compile on first use. Division follows NumPy's rules, so a dead link gives infinity, not an exception."""
    return _compile(function)


def inner_kernel(function: F) -> F:
    """A small kernel, inlined into its callers: handing over its arrays would take most of its time.

    It may not allocate, return an array, or call a `kernel` that does.
    """
    return _compile(function, forceinline=True, **_UNCOUNTED)


def _compile(function: F, **options: Any) -> F:
    options |= {"nogil": True, "error_model": "numpy"}
    users_folder, _config.CACHE_DIR = _config.CACHE_DIR, cache_folder(_config.CACHE_DIR)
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
