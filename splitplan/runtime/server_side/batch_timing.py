"""Time tails by the size of their batch, as a busy server runs them."""

import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
import torch

from profiler.splitting.halves import Splitter
from splitcore.errors import InputError
from splitcore.profile import Batches, Cut, Profile
from splitcore.progress import Progress, silent
from splitplan.runtime.server_side.computing import ServedTail
from splitplan.runtime.with_torch import protocol
from splitplan.runtime.worthwhile_cuts import worth_sharing

MOST_BATCH = 1024

_FEWEST_PASSES, _MOST_PASSES = 3, 30
_SAMPLING_S = 1.5  # for each tail
_PAUSE = 2  # times the median. Longer ones count as this, so that one pause of the machine is not taken for the rule


def time_batches(splitter: Splitter, profile: Profile, most: int = 16, progress: Progress = silent) -> None:
    """Fill in a profile's `batches` at the cuts that a shared server may want, on torch's present threads.

    Args:
        splitter: Of the profile's model, with its encoding.
        profile: It is changed in place.
        most: The largest batch, as for `serve`.
        progress: Called along the way with the stage's name, the steps done and the steps in all.

    Raises:
        InputError: The model keeps a cache, so its requests are never batched.
    """
    if not 1 <= most <= MOST_BATCH:
        raise InputError(f"the largest batch must be from 1 to {MOST_BATCH:,}, found {most}")
    timers: list[tuple[Cut, BatchTimer]] = []
    for done, cut in enumerate(cuts := worth_sharing(profile)):
        progress("Preparing batches", done, len(cuts))
        served = ServedTail(splitter, splitter.split(cut.name, profile.encoding)[1])
        timers.append((cut, BatchTimer(served, example_body(splitter, cut.name, profile.encoding), most)))
    # In turns, so that a slow spell of the machine does not fall on one cut.
    while unfinished := [timer for _, timer in timers if not timer.done]:
        progress("Timing batches", len(timers) - len(unfinished), len(timers))
        min(unfinished, key=lambda timer: timer.share_done).time_a_pass()
    for cut, timer in timers:
        cut.batches = timer.result()


@torch.no_grad()
def example_body(splitter: Splitter, cut: str, encoding: str) -> bytes:
    return protocol.pack(splitter.example.run(splitter.split(cut, encoding)[0]))


class BatchTimer:
    """Of sizes that double up to `most`. A tail that cannot be batched has the size 1 alone."""

    def __init__(self, served: ServedTail, body: bytes, most: int) -> None:
        if served.tail.keeps_cache:
            raise InputError("a model that keeps a cache is never batched")
        self._answer: Callable[[int], Sequence[object]] = partial(_answer, served, body)
        for found in self._answer(min(most, 2)):  # which also shows whether it can be
            if isinstance(found, InputError):
                raise found
        self._sizes = list(_doubling(most if served.batches else 1))
        self._passes_ms: list[list[float]] = []

    @property
    def share_done(self) -> float:
        passes, took_s = len(self._passes_ms) - 1, sum(map(sum, self._passes_ms[1:])) / 1e3  # the first warms up
        return max(min(passes / _FEWEST_PASSES, took_s / _SAMPLING_S), passes / _MOST_PASSES)

    @property
    def done(self) -> bool:
        return self.share_done >= 1

    def time_a_pass(self) -> None:
        self._answer(1)  # another tail's weights may be in the processor's cache
        self._passes_ms.append([_took_ms(self._answer, size) for size in self._sizes])

    def result(self) -> Batches:
        """Means, since they decide how many requests a server holds."""
        times_ms = np.array(self._passes_ms[1:])
        times_ms = np.minimum(times_ms, _PAUSE * np.median(times_ms, axis=0))
        means_ms = times_ms.mean(axis=0)
        spread = float(np.abs(np.log(times_ms / means_ms)).mean())
        return Batches(sizes=self._sizes, time_ms=means_ms.tolist(), spread=spread)


def _doubling(most: int) -> Iterator[int]:
    yield from (2**power for power in range((most - 1).bit_length()))
    yield most


@torch.no_grad()
def _answer(served: ServedTail, body: bytes, size: int) -> Sequence[object]:
    return served.answers([body] * size)


def _took_ms(answer: Callable[[int], object], size: int) -> float:
    began_s = time.perf_counter()
    answer(size)
    return 1e3 * (time.perf_counter() - began_s)
