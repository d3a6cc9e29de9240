"""A request's answer, and finishing on the device when the server fails."""

import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any, TypeVar

from splitcore.errors import InputError
from splitplan.client.connection import Lost, Rejected
from splitplan.runtime.halves import Halves, Upload, slowed

OUTRUN = "the device was faster than the server"  # as a fallback's reason, this is no failure
REFUSED = "the server was too busy to answer in time"  # nor are these
OVERDUE = "the deadline passed"
STALE = "the frame had waited too long for the device"
BEHIND = "an overdue frame was still being sent"
NO_FAILURES = OUTRUN, REFUSED, OVERDUE, STALE, BEHIND

T = TypeVar("T")

_RETRY_S = 2.0  # after a failure, answer locally for this long before asking again


class NoAnswer(InputError):
    """The server gave no answer, and the bundle has no tail with which the device could."""


@dataclass(frozen=True)
class Answer:
    """One inference: the model's output, and where its time went."""

    output: Any  # what the model returns; None if it was dropped
    device_ms: float = 0.0
    transfer_ms: float = 0.0  # the request's time less the server's computing; after a failure, the time lost
    server_ms: float = 0.0
    sent_bytes: int = 0
    fallback: str | None = None  # why the device finished alone, or dropped it
    cut: str = ""
    encoding: str | None = None  # None at the last cut
    queue_ms: float = 0  # the part of `transfer_ms` that it waited at the server
    started_s: float = 0  # since the client was made, which is also the time in its trace
    waited_ms: float = 0  # in a stream, for the device
    dropped: bool = False
    reused: bool = False  # the picture had not changed, so this is an earlier frame's output

    @property
    def latency_ms(self) -> float:
        return self.waited_ms + self.device_ms + self.transfer_ms + self.server_ms


class Fallback:
    """A circuit breaker: after an outage the device finishes alone for a while. Times are by `time.perf_counter`."""

    def __init__(self, server: str, slowdown: float) -> None:
        self._server, self._slowdown = server, slowdown
        self.failure, self._retry_at_s = "", -math.inf
        self.computing = threading.Lock()  # in a stream too, the device does one thing at a time
        self.silent_since_s: float | None = None  # the start of the first of the last requests, if all were overdue
        self.lost_at_s = math.inf  # when a proxy first lost a request, unless one has been answered since
        self.must_greet = False  # the server may have come, or been replaced, since its times were taken

    def note(self, failure: BaseException, is_outage: bool = True) -> str:
        """Returns the reason that answers will give."""
        self.failure = f"{self._server}: {failure}"
        if is_outage:
            self._retry_at_s, self.must_greet = time.perf_counter() + _RETRY_S, True
        return self.failure

    def note_request(self, failure: BaseException, began_s: float) -> str:
        """A proxy's loss of one server is an outage only if a request that began after it is lost too."""
        if not isinstance(failure, Lost):
            return self.note(failure, is_outage=not isinstance(failure, Rejected))
        self.lost_at_s = min(self.lost_at_s, time.perf_counter())
        return self.note(failure, is_outage=began_s > self.lost_at_s)

    @property
    def in_outage(self) -> bool:
        """Whether the last failure is too recent to ask again."""
        return time.perf_counter() < self._retry_at_s

    def finish(self, halves: Halves, upload: Upload, began_s: float, answered: Future[None] | None = None) -> Answer:
        """The time since `began_s` was lost on the server. Raises Overtaken soon after `answered` is done."""
        if not halves.can_finish:
            raise NoAnswer(f"{self.failure}; this bundle has no tail, so the device cannot finish alone")
        with self.computing:
            lost_ms = 1e3 * (time.perf_counter() - began_s)
            output, tail_ms = on_device(halves, lambda: halves.finish(upload, answered), self._slowdown, answered)
        return Answer(output, tail_ms, lost_ms, fallback=self.failure)


def on_device(
    halves: Halves, work: Callable[[], T], slowdown: float, answered: Future[None] | None = None
) -> tuple[T, float]:
    """The result of some work of these halves, and its ms."""
    began_s = time.perf_counter()
    result = slowed(work, slowdown, halves.repeatable, answered)
    return result, 1e3 * (time.perf_counter() - began_s)
