"""The server's half of timing batches: one pass over the sizes, for a client that asks."""

import time
from statistics import fmean

import torch

from splitcore.errors import InputError
from splitplan.runtime.server_side.computing import ServedTail

_MOST_SIZE = 1024
_LEAST_PASS_S = 0.1


@torch.no_grad()
def timed_pass(served: ServedTail, body: bytes, most: int) -> dict[int, float]:
    """The ms for each size, doubling up to `most`. A tail that cannot be batched has the size 1 alone."""
    if served.tail.keeps_cache:
        raise InputError("a model that keeps a cache is never batched")
    # This brings the weights back into the processor's cache, and the first pair shows whether they can be batched.
    for found in served.answers([body] * min(most, 2)):
        if isinstance(found, InputError):
            raise found
    most = min(most, _MOST_SIZE) if served.batches else 1
    times_ms: dict[int, list[float]] = {size: [] for size in (*(2**x for x in range((most - 1).bit_length())), most)}
    ends_s = time.perf_counter() + _LEAST_PASS_S
    while not times_ms[1] or time.perf_counter() < ends_s:
        for size, found_ms in times_ms.items():
            began_s = time.perf_counter()
            served.answers([body] * size)
            found_ms.append(1e3 * (time.perf_counter() - began_s))
    return {size: fmean(found_ms) for size, found_ms in times_ms.items()}
