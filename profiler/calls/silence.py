"""Silence for torch's tracers: no warnings, log records or stderr, in the threads that ask for that and no others."""

import logging
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, suppress
from typing import Any

_quiet: list[int] = []  # the threads, each as often as it has entered
_changing, _undoing = threading.Lock(), ExitStack()


@contextmanager
def quietly() -> Iterator[None]:
    """Keep torch's tracers from printing their warnings and partial graphs."""
    with _changing:
        if not _quiet:
            _intercept()
        _quiet.append(threading.get_ident())
        warnings.simplefilter("ignore", _FromAQuietThread)
    try:
        yield
    finally:
        with _changing:
            _quiet.remove(threading.get_ident())
            if not _quiet:
                _undoing.close()


def _is_quiet() -> bool:
    return threading.get_ident() in _quiet


class _MatchesInQuietThreads(type):
    def __subclasscheck__(cls, subclass: type) -> bool:
        return _is_quiet()


class _FromAQuietThread(Warning, metaclass=_MatchesInQuietThreads):
    """A filter asks whether a warning is of its category, and asks in the thread that warns."""


class _Stderr:
    def __init__(self, real: Any) -> None:
        self._real = real

    def write(self, text: str) -> int:
        return len(text) if _is_quiet() or self._real is None else self._real.write(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._real, name)


def _intercept() -> None:
    make_record = logging.getLogRecordFactory()

    def record(*args: Any, **kwargs: Any) -> logging.LogRecord:
        made = make_record(*args, **kwargs)
        made.levelno = logging.NOTSET - 1 if _is_quiet() else made.levelno  # below what any handler takes
        return made

    logging.setLogRecordFactory(record)
    _undoing.callback(logging.setLogRecordFactory, make_record)
    _undoing.enter_context(redirect_stderr(_Stderr(sys.stderr)))
    _undoing.callback(_remove_filter)


def _remove_filter() -> None:
    with suppress(ValueError):  # another thread's `catch_warnings` has put an earlier list back
        warnings.filters.remove(("ignore", None, _FromAQuietThread, None, 0))  # type: ignore[attr-defined]
