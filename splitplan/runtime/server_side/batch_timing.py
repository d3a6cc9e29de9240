"""The server times a tail's batches: briefly for its own schedule, and with care for a client that asks."""

import time
from statistics import fmean

import torch

from splitcore.errors import InputError
from splitplan.runtime.server_side.computing import ServedTail

_MOST_SIZE = 1024
_LEAST_PASS_S = 0.1
_LONGEST_TRIAL_S = 0.3  # everyone waits meanwhile, so longer batches are left to be learned from real requests


@torch.no_grad()
def learn_times(served: ServedTail, body: bytes, most: int) -> None:
    """So that the schedule knows from the first request what a batch gains."""
    times = served.times_for(body, resized=False)
    for size in _sizes(most):
        if size > 1 and (not served.batches or times.usual_s(size) > _LONGEST_TRIAL_S):
            return
        runs = 2 if size <= 2 else 1  # the first run is cold, and the first pair is checked against each on its own
        times.learn(size, min(_took_s(served, body, size) for _ in range(runs)), time.perf_counter())


@torch.no_grad()
def timed_pass(served: ServedTail, body: bytes, most: int) -> dict[int, float]:
    """The ms for each size, doubling up to `most`. A tail that cannot be batched has the size 1 alone."""
    if served.tail.keeps_cache:
        raise InputError("a model that keeps a cache is never batched")
    # This brings the weights back into the processor's cache, and the first pair shows whether they can be batched.
    _took_s(served, body, min(most, 2))
    times_ms: dict[int, list[float]] = {size: [] for size in _sizes(most if served.batches else 1)}
    ends_s = time.perf_counter() + _LEAST_PASS_S
    while not times_ms[1] or time.perf_counter() < ends_s:
        for size, found_ms in times_ms.items():
            found_ms.append(1e3 * _took_s(served, body, size))
    return {size: fmean(found_ms) for size, found_ms in times_ms.items()}


def _sizes(most: int) -> list[int]:
    most = min(most, _MOST_SIZE)
    return [*(2**power for power in range((most - 1).bit_length())), most]


def _took_s(served: ServedTail, body: bytes, size: int) -> float:
    began_s = time.perf_counter()
    for found in served.answers([body] * size):
        if isinstance(found, InputError):
            raise found
    return time.perf_counter() - began_s
