"""The server's threads. Jobs wait for one in order, and those of a kind that wait together run as one."""

import asyncio
import time
from collections import deque
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any, NamedTuple

Work = Callable[[Sequence[Any]], Sequence[Any]]  # for each item, its result or the exception that it caused


class Done(NamedTuple):
    result: Any
    queue_ms: float
    work_ms: float
    batch: int


@dataclass(eq=False)
class _Job:
    work: Work
    item: Any
    kind: Hashable | None
    exclusive: bool
    done: asyncio.Future[Done]
    since_s: float = field(default_factory=time.perf_counter)


class Workers:
    """Nothing is held back to fill a batch, so a lone request waits for nothing."""

    def __init__(self, count: int, most_batch: int, start_thread: Callable[[], None]) -> None:
        self.threads = ThreadPoolExecutor(count, initializer=start_thread)
        self._count, self._idle, self._most_batch = count, count, most_batch
        self._waiting: deque[_Job] = deque()

    async def run(self, work: Work, item: Any, kind: Hashable | None = None, exclusive: bool = False) -> Done:
        """Jobs of one `kind` have the same `work`. An exclusive job runs while no other does."""
        self._waiting.append(job := _Job(work, item, kind, exclusive, asyncio.get_running_loop().create_future()))
        self._dispatch()
        return await job.done

    def _dispatch(self) -> None:
        self._waiting = deque(job for job in self._waiting if not job.done.cancelled())  # their clients have hung up
        while self._waiting and self._idle >= (taken := self._count if self._waiting[0].exclusive else 1):
            first = self._waiting.popleft()
            alike = [job for job in self._waiting if job.kind == first.kind] if first.kind is not None else []
            for job in (others := alike[: self._most_batch - 1]):
                self._waiting.remove(job)
            self._idle -= taken
            self.threads.submit(self._work, [first, *others], taken)

    def _work(self, jobs: list[_Job], taken: int) -> None:
        began_s = time.perf_counter()
        try:
            results = jobs[0].work([job.item for job in jobs])
        except Exception as error:
            results = [error] * len(jobs)
        work_ms = 1e3 * (time.perf_counter() - began_s)
        done = [
            Done(x, 1e3 * (began_s - job.since_s), work_ms, len(jobs)) for job, x in zip(jobs, results, strict=True)
        ]
        jobs[0].done.get_loop().call_soon_threadsafe(self._deliver, jobs, done, taken)

    def _deliver(self, jobs: list[_Job], outcomes: list[Done], taken: int) -> None:
        for job, outcome in zip(jobs, outcomes, strict=True):
            if job.done.cancelled():
                continue
            if isinstance(outcome.result, Exception):
                job.done.set_exception(outcome.result)
            else:
                job.done.set_result(outcome)
        self._idle += taken
        self._dispatch()
