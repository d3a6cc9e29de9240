"""A served tail: from the bodies of requests to those of their answers, and the times of its batches."""

import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from statistics import fmean
from typing import Any

import torch
from torch import fx
from torch.utils import _pytree as pytree

from profiler.calls.example import tensors_in
from profiler.halves import payloads
from profiler.halves.splitter import Splitter, Tail
from profiler.measurement.batching import Batched
from splitcore.errors import InputError
from splitcore.scheduler import BatchTimes
from splitplan.runtime import serialization

_MOST_SIZE = 1024
_LEAST_PASS_S = 0.1
_LONGEST_TRIAL_S = 0.3  # everyone waits meanwhile, so longer batches are left to be learned from real requests


class ServedTail:
    """Several requests run as one batch, where the tail allows it."""

    def __init__(self, splitter: Splitter, tail: Tail) -> None:
        self.tail = tail
        if self.tail.codecs is None:
            raise InputError("the last cut runs on the device; it has no tail")
        self._outline = serialization.outline(splitter.expected)
        self.example_body = b""
        self.warm_ms: float | None = None  # for one request, once it has been warmed up
        self._times: defaultdict[int | None, BatchTimes] = defaultdict(BatchTimes)
        self._batched: Batched | None = None
        if isinstance(tail.body, fx.GraphModule) and not tail.caches:
            self._batched = Batched(tail.body, splitter.network.dtypes)

    @property
    def batches(self) -> bool:
        return self._batched is not None and self._batched.works is not False

    def times_for(self, body: bytes, resized: bool) -> BatchTimes:
        """An input of other sizes is expected to take as long as those whose bodies were about as large."""
        return self._times[len(body).bit_length() if resized else None]

    def answers(self, bodies: Sequence[bytes], resized: bool = False) -> list[bytes | InputError]:
        """A request that is bad, or that makes the tail fail, fails alone."""
        found: list[Any] = [_or_error(self._payload, body, resized) for body in bodies]
        good = {index: each for index, each in enumerate(found) if not isinstance(each, InputError)}
        together = self._together(list(good.values())) if len(good) > 1 and self.batches else None
        for row, (index, payload) in enumerate(good.items()):
            result = together[row] if together else _or_error(self.tail.from_unpacked, payload)
            found[index] = result if isinstance(result, InputError) else _or_error(self._body, result)
        return found

    def _payload(self, body: bytes, resized: bool) -> Sequence[torch.Tensor]:
        payload = payloads.unpacked(self.tail.packing, serialization.unpack(body), same_sizes=not resized)
        if not resized:
            payloads.check_tensors("without sizes=other in the query, the tail", payload, self.tail.parts)
        return payload

    def _body(self, result: Any) -> bytes:
        if serialization.outline(result) != self._outline:
            raise InputError("this input takes a branch whose result is laid out differently from the example's")
        return serialization.pack(tensors_in(result))

    def _together(self, batch: list[Sequence[torch.Tensor]]) -> list[Any] | None:
        """Run them as one batch. None if they must run one by one."""
        decoded = [_or_error(payloads.decode, self.tail.codecs, payload) for payload in batch]
        if not self._batched or any(isinstance(each, InputError) for each in decoded):
            return None
        rows = self._batched.together(decoded)
        return [pytree.tree_unflatten(list(row), self.tail.out_spec) for row in rows] if rows else None


def _or_error(function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except InputError as error:
        return error
    except Exception as error:  # the right shapes can still hold a token out of range, or fail the model's own check
        return InputError(f"the tail failed on these tensors: {str(error).partition(chr(10))[0]}")


@torch.no_grad()
def learn_times(served: ServedTail, most: int) -> None:
    """So that the scheduler knows from the first request what a batch gains."""
    times = served.times_for(served.example_body, resized=False)
    for size in _sizes(most):
        if size > 1 and (not served.batches or times.usual_s(size) > _LONGEST_TRIAL_S):
            return
        runs = 2 if size <= 2 else 1  # the first run is cold, and the first pair is checked against each on its own
        times.learn(size, min(_took_s(served, size) for _ in range(runs)), time.perf_counter())


@torch.no_grad()
def timed_pass(served: ServedTail, most: int) -> dict[int, float]:
    """The ms for each size, doubling up to `most`. A tail that cannot be batched has the size 1 alone."""
    if served.tail.keeps_cache:
        raise InputError("a model that keeps a cache is never batched")
    # This brings the weights back into the processor's cache, and the first pair shows whether they can be batched.
    _took_s(served, min(most, 2))
    times_ms: dict[int, list[float]] = {size: [] for size in _sizes(most if served.batches else 1)}
    ends_s = time.perf_counter() + _LEAST_PASS_S
    while not times_ms[1] or time.perf_counter() < ends_s:
        for size, found_ms in times_ms.items():
            found_ms.append(1e3 * _took_s(served, size))
    return {size: fmean(found_ms) for size, found_ms in times_ms.items()}


def _sizes(most: int) -> list[int]:
    most = min(most, _MOST_SIZE)
    return [*(2**power for power in range((most - 1).bit_length())), most]


def _took_s(served: ServedTail, size: int) -> float:
    began_s = time.perf_counter()
    for found in served.answers([served.example_body] * size):
        if isinstance(found, InputError):
            raise found
    return time.perf_counter() - began_s
