"""Frames whose requests overlap, and whose answers come in order."""

import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from queue import SimpleQueue
from typing import Any, TypeVar

T = TypeVar("T")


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
    if isinstance(given, Frame):
        return given
    return Frame(kwargs=given) if isinstance(given, Mapping) else Frame(given if isinstance(given, tuple) else (given,))


def overlapped(frames: Iterable[Any], begin: Callable[[Frame], Callable[[], T]], backlog: int) -> Iterator[T]:
    """One thread takes the frames and calls `begin`; others call what that returns.

    So a source that blocks, as a camera does, holds up no answer. A frame is taken only once there is room for it.
    """
    room, beginning, stopped = threading.Semaphore(backlog), threading.Lock(), threading.Event()
    under_way: SimpleQueue[Future[T] | BaseException | None] = SimpleQueue()
    threads = ThreadPoolExecutor(backlog)

    def feed() -> None:
        try:
            room.acquire()
            for given in frames:
                with beginning:
                    if not stopped.is_set():
                        under_way.put(threads.submit(begin(as_frame(given))))
                if stopped.is_set() or (room.acquire() and stopped.is_set()):
                    break
            under_way.put(None)
        except BaseException as error:  # it is the caller's, after the answers before it
            under_way.put(error)

    threading.Thread(target=feed, daemon=True).start()
    try:
        while (coming := under_way.get()) is not None:
            if isinstance(coming, BaseException):
                raise coming
            answer = coming.result()
            room.release()
            yield answer
    finally:
        stopped.set()
        room.release()
        with beginning:  # Python must not exit under a head that still runs
            threads.shutdown(wait=False)
