"""The server's threads, which run the batches that its scheduler forms."""

import asyncio
import math
import time
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

from splitcore.scheduler import QUEUE_FULL, Batch, BatchTimes, Job, Scheduler

Work = Callable[[Sequence[Any]], Sequence[Any]]  # for each item, its result or the exception that it caused

_REVIEW_S = 0.02  # so that those who wait behind a stalled batch are refused without its ending


class Shed(Exception):
    """The job was refused. Its argument is one of the scheduler's SHED_REASONS."""


class JobResult(NamedTuple):
    result: Any
    queue_ms: float
    work_ms: float
    batch: int


class RequestContext(NamedTuple):
    """The device that asks, and its deadline on the clock of `time.perf_counter`."""

    device: Hashable = None
    due_s: float = math.inf


class _Task(NamedTuple):
    work: Work
    item: Any
    future: asyncio.Future[JobResult]


NO_CONTEXT = RequestContext()


class Workers:
    """A pool of threads behind the scheduler. Everything but the work itself runs on the event loop."""

    def __init__(self, count: int, most_batch: int, start_thread: Callable[[], None]) -> None:
        self.threads = ThreadPoolExecutor(count, initializer=start_thread)
        self._scheduler = Scheduler(count, most_batch, _refuse)
        self._review: asyncio.TimerHandle | None = None

    @property
    def shed_share(self) -> float:
        return min(self._scheduler.shed_share, 1)

    async def run(
        self,
        work: Work,
        item: Any,
        kind: Hashable | None = None,
        exclusive: bool = False,
        times: BatchTimes | None = None,
        context: RequestContext = NO_CONTEXT,
    ) -> JobResult:
        """Jobs of one `kind` have the same `work`, whose `times` this learns. An exclusive job runs on its own."""
        task = _Task(work, item, asyncio.get_running_loop().create_future())
        job = Job(task, kind, times or BatchTimes(), context.due_s, context.device, exclusive)
        self._scheduler.add(job, time.perf_counter())
        self._dispatch()
        try:
            return await task.future
        except asyncio.CancelledError:  # its client has hung up
            self._scheduler.remove(job)
            raise

    def count_rejection(self) -> None:
        self._scheduler.count_rejection()

    def shed_last_of(self, device: Hashable) -> bool:
        """To free a slot in the queue. False if it has no job that waits."""
        job = next((job for job in reversed(self._scheduler.waiting()) if job.device == device), None)
        if job:
            self._scheduler.remove(job)
            self._scheduler.shed(job, QUEUE_FULL)
        return job is not None

    def _dispatch(self) -> None:
        while batch := self._scheduler.start(time.perf_counter()):
            self.threads.submit(self._work, batch)
        if not self._review and any(math.isfinite(job.due_s) for job in self._scheduler.waiting()):
            self._review = asyncio.get_running_loop().call_later(_REVIEW_S, self._reviewed)

    def _reviewed(self) -> None:
        self._review = None
        self._scheduler.review(time.perf_counter())
        self._dispatch()

    def _work(self, batch: Batch) -> None:
        jobs, began_s = batch.jobs, time.perf_counter()
        try:
            results = jobs[0].item.work([job.item.item for job in jobs])
        except Exception as error:
            results = [error] * len(jobs)
        work_ms = 1e3 * (time.perf_counter() - began_s)
        outcomes = [
            JobResult(result, 1e3 * (began_s - job.since_s), work_ms, len(jobs))
            for job, result in zip(jobs, results, strict=True)
        ]
        jobs[0].item.future.get_loop().call_soon_threadsafe(self._deliver, batch, outcomes)

    def _deliver(self, batch: Batch, outcomes: list[JobResult]) -> None:
        for job, outcome in zip(batch.jobs, outcomes, strict=True):
            if job.item.future.cancelled():
                continue
            if isinstance(outcome.result, Exception):
                job.item.future.set_exception(outcome.result)
            else:
                job.item.future.set_result(outcome)
        now_s = time.perf_counter()
        if not any(isinstance(outcome.result, Exception) for outcome in outcomes):  # a bad request takes no time
            batch.jobs[0].times.learn(len(outcomes), outcomes[0].work_ms / 1e3, now_s)
        self._scheduler.finish(batch, now_s)
        self._dispatch()


def _refuse(job: Job, reason: str) -> None:
    if not job.item.future.cancelled():
        job.item.future.set_exception(Shed(reason))
