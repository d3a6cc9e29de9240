"""Frames whose requests overlap, and whose answers come in order."""

import atexit
import os
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from queue import SimpleQueue
from typing import Any, TypeVar

import numpy as np

from splitcore.errors import InputError

T = TypeVar("T")

_EARLY_S = 0.05  # a sleep can end a little before its time


@dataclass(frozen=True)
class Frame:
    """One input of a stream, where a plain array, tuple or dict will not do.

    Attributes:
        args: The model's positional inputs.
        kwargs: Its keyword inputs.
        taken_s: By `time.perf_counter`. Its latency and its deadline count from then. None: when the client takes it.
    """

    args: Sequence[Any] = ()
    kwargs: Mapping[str, Any] = field(default_factory=dict)
    taken_s: float | None = None


def as_frame(given: Any) -> Frame:
    """With copies of its arrays: a camera may fill the same buffer again while this frame is under way."""
    if not isinstance(given, Frame):
        given = (
            Frame(kwargs=given)
            if isinstance(given, Mapping)
            else Frame(given if isinstance(given, tuple) else (given,))
        )
    if given.taken_s is not None and not given.taken_s <= time.perf_counter() + _EARLY_S:
        raise InputError(f"a frame's taken_s should be a past time of time.perf_counter(), found {given.taken_s}")
    return Frame(_copied(tuple(given.args)), _copied(given.kwargs), given.taken_s)


def _copied(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _copied(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(_copied, value))
    return value.copy() if isinstance(value, np.ndarray) else value.clone() if hasattr(value, "clone") else value


class Gate:
    """Once it is closed, no head runs or begins. Python must not exit under one."""

    def __init__(self) -> None:
        self.lock, self.closed, self._pid = threading.RLock(), False, os.getpid()

    def close(self) -> None:
        self.closed = True
        if self._pid == os.getpid():  # a forked child has no head to wait for
            with self.lock:
                pass


def overlapped(
    frames: Iterable[Any], begin: Callable[[Frame], Callable[[], T]], backlog: int, gate: Gate
) -> Iterator[T]:
    """One thread takes the frames and calls `begin`; others call what that returns.

    So a source that blocks, as a camera does, holds up no answer. A frame is taken only once there is room for it.
    """
    room, threads = threading.Semaphore(backlog - 1), ThreadPoolExecutor(backlog)
    under_way: SimpleQueue[Future[T] | BaseException | None] = SimpleQueue()

    def feed() -> None:
        try:
            for given in frames:
                with gate.lock:
                    if not gate.closed:
                        under_way.put(threads.submit(begin(as_frame(given))))
                if gate.closed or (room.acquire() and gate.closed):
                    break
            under_way.put(None)
        except BaseException as error:  # it is the caller's, after the answers before it
            under_way.put(error)

    atexit.register(gate.close)
    threading.Thread(target=feed, daemon=True).start()
    try:
        while (coming := under_way.get()) is not None:
            if isinstance(coming, BaseException):
                raise coming
            answer = coming.result()
            room.release()
            yield answer
    finally:
        gate.close()
        room.release()
        threads.shutdown(wait=False)
        atexit.unregister(gate.close)
