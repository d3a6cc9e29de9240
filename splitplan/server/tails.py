"""A served tail: from the bodies of requests to those of their answers, and the times of its batches."""

import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from statistics import fmean
from typing import Any

from splitcore.errors import InputError
from splitcore.scheduler import BatchTimes
from splitplan.server.engine import Tail

_MOST_SIZE = 1024
_LEAST_PASS_S = 0.1
_LONGEST_TRIAL_S = 0.3  # longer batches are left to be learned from real requests
_LEAST_GAIN = 0.1  # of a request's time. A batch that saves less only makes its first request wait for its last
_BRIEF_S = 0.002  # a batch of such requests pays anyway, since they are handed to a worker together


class ServedTail:
    """Several requests run as one batch, where the tail allows it and gains by it."""

    def __init__(self, tail: Tail) -> None:
        self.tail, self._gains = tail, True
        self.warm_ms: float | None = None  # for one request, once it has been warmed up
        self._times: defaultdict[int | None, BatchTimes] = defaultdict(BatchTimes)
        self._example = b""

    @property
    def batches(self) -> bool:
        return self.tail.batches and self._gains

    @property
    def example(self) -> bytes:
        found = self._example or _or_error(self.tail.example)
        if isinstance(found, InputError):
            raise found
        self._example = found
        return found

    def times_for(self, body: bytes, resized: bool) -> BatchTimes:
        """An input of other sizes is expected to take as long as those whose bodies were about as large."""
        return self._times[len(body).bit_length() if resized else None]

    def answers(self, bodies: Sequence[bytes], resized: bool = False) -> list[bytes | InputError]:
        """A request that is bad, or that makes the tail fail, fails alone."""
        tail = self.tail
        found: list[Any] = [_or_error(tail.decode, body, resized) for body in bodies]
        good = [index for index, each in enumerate(found) if not isinstance(each, InputError)]
        together = None
        if len(good) > 1 and tail.batches:
            with suppress(Exception):  # they then take turns, which shows whose fault it is
                together = tail.predict([found[index] for index in good], resized)
        for row, index in enumerate(good):
            output = together[row] if together else _or_error(lambda x: tail.predict([x], resized)[0], found[index])
            found[index] = output if isinstance(output, InputError) else _or_error(tail.encode, output)
        return found

    def learn_times(self, most: int) -> None:
        """So that no request finds the tail cold, and the scheduler knows from the first what a batch gains."""
        times, each_s = self.times_for(b"", resized=False), {}
        for size in _sizes(most):
            if size > 1 and (not self.batches or times.usual_s(size) > _LONGEST_TRIAL_S):
                break
            runs = 3 if size == 1 else 2 if size == 2 else 1  # the first are cold, and the first pair is checked
            took_s = min(self._took_s(size) for _ in range(runs))
            times.learn(size, took_s, time.perf_counter())
            each_s[size] = took_s / size
        alone_s = each_s.pop(1)
        self._gains = alone_s < _BRIEF_S or min(each_s.values(), default=0) < (1 - _LEAST_GAIN) * alone_s

    def timed_pass(self, most: int) -> dict[int, float]:
        """The ms for each size, doubling up to `most`. A tail that is not batched has the size 1 alone."""
        if self.tail.keeps_state:
            raise InputError("a model that keeps a cache is never batched")
        self._took_s(1)  # this brings the weights back into the processor's cache
        times_ms: dict[int, list[float]] = {size: [] for size in _sizes(most if self.batches else 1)}
        ends_s = time.perf_counter() + _LEAST_PASS_S
        while not times_ms[1] or time.perf_counter() < ends_s:
            for size, found_ms in times_ms.items():
                found_ms.append(1e3 * self._took_s(size))
        return {size: fmean(found_ms) for size, found_ms in times_ms.items()}

    def _took_s(self, size: int) -> float:
        bodies, began_s = [self.example] * size, time.perf_counter()
        for found in self.answers(bodies):
            if isinstance(found, InputError):
                raise found
        return time.perf_counter() - began_s


def _or_error(function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except InputError as error:
        return error
    except Exception as error:  # the right shapes can still hold a token out of range, or fail the model's own check
        return InputError(f"the tail failed on these tensors: {str(error).partition(chr(10))[0]}")


def _sizes(most: int) -> list[int]:
    most = min(most, _MOST_SIZE)
    return [*(2**power for power in range((most - 1).bit_length())), most]
