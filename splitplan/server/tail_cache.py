"""The tails that are ready. A new one is made beside the workers, so that the other devices do not wait for it."""

import asyncio
import time
from collections import OrderedDict
from collections.abc import Callable, Coroutine, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from statistics import median
from typing import Any, TypeVar

from profiler.codec_registry import rate_factor_of
from profiler.halves.lru_cache import LruCache
from splitcore.errors import InputError
from splitplan.runtime.video_halves import PIXELS
from splitplan.server.engine import Engine, TailKey
from splitplan.server.log import Log
from splitplan.server.tails import ServedTail
from splitplan.server.workers import NO_CONTEXT, JobResult, RequestContext, Workers

T = TypeVar("T")

_WARM_UP_RUNS = 3
_REST_S = 0.05  # before each, as a lone device's requests find the server


class TailCache:
    """Past `most` tails, the least recently used is dropped."""

    def __init__(
        self, engine: Engine, workers: Workers, most: int, batch: int, states: LruCache[Any], log: Log
    ) -> None:
        self._engine, self._workers, self._most, self._batch = engine, workers, most, batch
        self._states, self._log = states, log
        self._served: OrderedDict[TailKey, ServedTail] = OrderedDict()
        self._under_way: dict[Hashable, asyncio.Task[Any]] = {}
        self._preparing = asyncio.Lock()  # torch.export changes settings that all threads share

    def prepared(self, key: TailKey) -> ServedTail:
        """Before the first request. Not while serving."""
        key = _decoded(key)
        return self._kept(key, self._served.get(key) or self._beside(partial(self._made, key)).result())

    async def get(self, key: TailKey) -> ServedTail:
        if (key := _decoded(key)) in self._served:
            return self._kept(key, self._served[key])
        return await self._single_flight(key, partial(self._make, key))

    async def answer(
        self, served: ServedTail, body: bytes, resized: bool, context: RequestContext = NO_CONTEXT
    ) -> JobResult:
        if resized and served.tail.must_trace:  # apart from the job, so that it does not count as computing
            await self.exclusively(served.tail.trace)
        work, kind = partial(served.answers, resized=resized), served if served.batches and not resized else None
        return await self._workers.run(
            work, body, kind, served.tail.keeps_state, served.times_for(body, resized), context
        )

    async def warm_ms(self, served: ServedTail) -> float | None:
        """What a lone request takes."""
        if served.warm_ms is None:
            await self._single_flight(served, partial(self._warm_up, served))
        return served.warm_ms

    async def exclusively(self, function: Callable[[], T]) -> T:
        """While nothing else computes."""

        async def locked() -> T:
            async with self._preparing:
                return (await self._workers.run(lambda _: [function()], None, exclusive=True)).result

        return await self._single_flight(function, locked)

    async def _make(self, key: TailKey) -> ServedTail:
        async with self._preparing:
            began_s = time.perf_counter()
            served = await asyncio.wrap_future(self._beside(partial(self._made, key)))
        self._log.info("new tail", f"made the tail at {key[0]!r} for {key[1]} in {time.perf_counter() - began_s:.2f} s")
        return self._kept(key, served)

    def _made(self, key: TailKey) -> ServedTail:
        served = ServedTail(self._engine.tail(*key, self._states))
        with suppress(InputError):  # the example may not suit this encoding, where other inputs do
            if served.example and not served.tail.keeps_state:
                served.learn_times(self._batch)
        return served

    def _beside(self, function: Callable[[], T]) -> Future[T]:
        """On a thread that then ends. With its team left over, OpenMP would count more threads than cores."""
        thread = ThreadPoolExecutor(1, initializer=self._engine.start_thread)
        done = thread.submit(function)
        thread.shutdown(wait=False)
        return done

    async def _warm_up(self, served: ServedTail) -> None:
        times_ms = []
        for _ in range(1 + _WARM_UP_RUNS):
            times_ms.append((await self.answer(served, served.example, served.tail.keeps_state)).work_ms)
            await asyncio.sleep(_REST_S)
        served.tail.forget_example(served.example)
        served.warm_ms = median(times_ms[1:])

    def _kept(self, key: TailKey, served: ServedTail) -> ServedTail:
        self._served[key] = served
        self._served.move_to_end(key)
        if len(self._served) > self._most:
            self._served.popitem(last=False)
        return served

    async def _single_flight(self, name: Hashable, work: Callable[[], Coroutine[Any, Any, T]]) -> T:
        """All who need the work share it. It goes on when they hang up, or one that is impatient would never get it."""

        def forget(task: asyncio.Task[T]) -> None:
            del self._under_way[name]
            if not task.cancelled():
                task.exception()  # or asyncio would log an error that nobody has waited for

        if name not in self._under_way:
            self._under_way[name] = asyncio.create_task(work())
            self._under_way[name].add_done_callback(forget)
        return await asyncio.shield(self._under_way[name])


def _decoded(key: TailKey) -> TailKey:
    """A video's frames reach their tail as pixels."""
    return (key[0], PIXELS) if rate_factor_of(key[1]) else key
