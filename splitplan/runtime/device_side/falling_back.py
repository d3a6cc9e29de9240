"""When the server fails: finish on the device, and leave the server alone for a while."""

import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

from splitplan.runtime.device_side.answers import Answer, NoAnswer
from splitplan.runtime.halves import Halves, Upload, slowed

T = TypeVar("T")

_RETRY_S = 2.0  # after a failure, answer locally for this long before asking again


class Fallback:
    """Times are those of `time.perf_counter`."""

    def __init__(self, server: str, slowdown: float) -> None:
        self._server, self._slowdown = server, slowdown
        self.failure, self._retry_at_s = "", -math.inf
        self.computing = threading.Lock()  # in a stream too, the device does one thing at a time
        self.silent_since_s: float | None = None  # the start of the first of the last requests, if all were overdue
        self.must_greet = False  # the server may have come, or been replaced, since its times were taken

    def note(self, failure: BaseException, is_outage: bool = True) -> str:
        """Returns the reason that answers will give."""
        self.failure = f"{self._server}: {failure}"
        if is_outage:
            self._retry_at_s, self.must_greet = time.perf_counter() + _RETRY_S, True
        return self.failure

    @property
    def resting(self) -> bool:
        """Whether the last failure is too recent to ask again."""
        return time.perf_counter() < self._retry_at_s

    def finish(self, halves: Halves, upload: Upload, began_s: float, answered: Future[None] | None = None) -> Answer:
        """The time since `began_s` was lost on the server. Raises Overtaken soon after `answered` is done."""
        if not halves.can_finish:
            raise NoAnswer(f"{self.failure}; this bundle has no tail, so the device cannot finish alone")
        with self.computing:
            lost_ms = 1e3 * (time.perf_counter() - began_s)
            output, tail_ms = on_device(halves, lambda: halves.finish(upload, answered), self._slowdown, answered)
        return Answer(output, tail_ms, lost_ms, 0.0, 0, self.failure)


def on_device(
    halves: Halves, work: Callable[[], T], slowdown: float, answered: Future[None] | None = None
) -> tuple[T, float]:
    """The result of some work of these halves, and its ms."""
    began_s = time.perf_counter()
    result = slowed(work, slowdown, not halves.keeps_state, answered)
    return result, 1e3 * (time.perf_counter() - began_s)
