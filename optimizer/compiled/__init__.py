"""The decorator for hot loops: Numba, with a cache that is never stale and needs no writable install."""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cached_property, update_wrapper
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.core.cpu import CPUTargetOptions
from numba.extending import typeof_impl

from optimizer.compiled.cache import LOCATOR, cache_folder, forgive_disk_errors
from splitcore.progress import Progress

F = TypeVar("F", bound=Callable[..., Any])
COMPILING = "Compiling the solvers: about half a minute, once. Later runs use the cache"
_config: Any = numba.config
_choosing_folder = threading.Lock()


def _while_known(**switches: bool) -> dict[str, Any]:
    """These are Numba's own and not public, so they are used only while they exist. No result depends on them."""
    return {name: value for name, value in switches.items() if hasattr(CPUTargetOptions, name)}


_USUAL: dict[str, Any] = {"nogil": True, "error_model": "numpy", **_while_known(no_cfunc_wrapper=True)}
_UNCOUNTED = _while_known(_nrt=False)  # counting references to arrays takes a third of the search
_UNWRAPPED = _while_known(no_cpython_wrapper=True)  # the way in from Python is most of a small kernel's compiling


def kernel(function: F) -> F:
    """Compile on first use. Division follows NumPy's rules, so a dead link gives infinity, not an exception."""
    return _compile(function)


def inner_kernel(function: F) -> F:
    """A small kernel, inlined into its callers: handing over its arrays would take most of its time.

    It may not allocate, return an array, or call a `kernel` that does.
    """
    return cast(F, _Inner(function))


class _Inner:
    """Kernels see `inlined`. A form that Python can call is compiled only if Python calls it."""

    def __init__(self, function: Callable[..., Any]) -> None:
        update_wrapper(self, function)
        self.py_func = function
        self.inlined = numba.njit(forceinline=True, **_USUAL, **_UNCOUNTED, **_UNWRAPPED)(function)

    @cached_property
    def _wrapped(self) -> Callable[..., Any]:
        return _compile(self.py_func, **_UNCOUNTED)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self._wrapped(*arguments, **keywords)

    def __reduce__(self) -> str:
        return self.py_func.__qualname__


typeof_impl.register(_Inner)(lambda inner, _: numba.typeof(inner.inlined))


def _compile(function: F, **options: Any) -> F:
    with _choosing_folder:
        users_settings = _config.CACHE_DIR, _config.CACHE_LOCATOR_CLASSES
        _config.CACHE_DIR, _config.CACHE_LOCATOR_CLASSES = cache_folder(_config.CACHE_DIR), LOCATOR
        try:
            return cast(F, forgive_disk_errors(numba.njit(cache=True, **_USUAL, **options)(function)))
        finally:
            _config.CACHE_DIR, _config.CACHE_LOCATOR_CLASSES = users_settings


class _Compiling(event.Listener):
    announced = False  # once a process is enough

    def __init__(self, notify: Callable[[], None]) -> None:
        self._notify = notify

    def on_start(self, event: event.Event) -> None:
        self._notify()

    def on_end(self, event: event.Event) -> None:
        pass


def when_compiling(notify: Callable[[], None]) -> AbstractContextManager[None]:
    """Call `notify` each time that something in the block has to be compiled."""
    return event.install_listener("numba:compile", _Compiling(notify))


@contextmanager
def announcing_compilation(progress: Progress) -> Iterator[None]:
    """Report it if anything in the block has to be compiled."""

    def announce() -> None:
        if not _Compiling.announced:
            _Compiling.announced = True
            progress(COMPILING, 0, 1)

    with when_compiling(announce):
        yield
