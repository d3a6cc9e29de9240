"""A shared server's scheduler: deadlines, dynamic batching, fairness and load shedding.

It has no clock or thread of its own, so the real server and a fleet's replay run the same code.
"""

import math
from bisect import bisect_left
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import cache
from heapq import heappush, heapreplace
from operator import attrgetter
from typing import Any

QUEUE, BATCH = 64, 16  # a server's default limits: requests admitted, and requests in a batch
TOO_LATE, OVER_FAIR_SHARE, QUEUE_FULL = SHED_REASONS = "deadline", "fairness", "queue"

_LEARNING_RATE = 0.1  # how far an estimate moves towards each new time
_MOST_LOG_ERROR = math.log(2)  # a pause of the machine says little about the next batch
_FIRST_SPREAD = 0.05
_SAFE_SPREADS = 1.5  # more would refuse more requests than it keeps from being late
_ANSWERING_S = 0.002  # from a batch's end until its answers have left
_NEARLY_BEST, _CLEARLY_WORSE = 1.1, 1.5
_STALE_S = 1.0  # an idle server no longer trusts an estimate of this age

_USAGE_DECAY_S = 3.0  # work counts for less by e in this long
_UNFAIR = 1.5  # times another's share. Closer than that, the difference may be chance
_MOST_DEVICES = 20_000
_SHED_DECAY = 1 / 32  # of the shed share, with each job
_DUE_S = attrgetter("due_s")


class BatchTimes:
    """An online estimate of a batch's time: the machine's pace, which every batch tells, times a figure for its size.

    Between two known sizes the time is a straight line. Past the largest, batching is taken to gain no more, so a
    larger batch is tried only when it would be in time even then. With nothing known, all times are 0.

    Figures are learned for powers of two alone, and those of larger sizes move with them. Otherwise an old figure for
    five could make a fifth request seem not to pay, and no batch of five would ever run again to correct it.

    Attributes:
        spread: The mean error of the estimates, as a share.
        seen_at_s: When the last batch ended.
    """

    def __init__(self, known_s: Mapping[int, float] | None = None, spread: float = _FIRST_SPREAD) -> None:
        self._by_size, self._pace = dict(known_s or {}), 1.0
        self.spread, self.seen_at_s = spread, -math.inf
        self.usual_s, self.safe_s = cache(self._usual_s), cache(self._safe_s)

    def _usual_s(self, size: int) -> float:
        return self._pace * self._interpolated(size) if self._by_size else 0.0

    def _interpolated(self, size: int) -> float:
        known = [(0, 0.0), *sorted(self._by_size.items())]
        above = bisect_left(known, (size, 0.0))
        (low, low_s), (high, high_s) = (known[0], known[-1]) if above == len(known) else known[above - 1 : above + 1]
        return low_s + (high_s - low_s) * (size - low) / (high - low)

    def _safe_s(self, size: int) -> float:
        """Within which nearly every such batch is answered."""
        return self.usual_s(size) * (1 + _SAFE_SPREADS * self.spread) + _ANSWERING_S

    def pays_to_grow(self, size: int) -> bool:
        """A large batch of large tensors can take longer for one more request than that would take alone."""
        return self.usual_s(size + 1) - self.usual_s(size) <= _CLEARLY_WORSE * self.usual_s(1)

    def good_size(self, most: int, within_s: float) -> int:
        """The largest batch that is safely within that time, and nearly as efficient as any that is.

        A size that has never run seems to gain nothing. Were the smallest taken, it would never be tried.
        """
        each_s = [self.usual_s(1)]
        while (size := len(each_s) + 1) <= most and self.safe_s(size) <= within_s:
            each_s.append(self.usual_s(size) / size)
        good_s = _NEARLY_BEST * min(each_s)
        return max(size for size, time_s in enumerate(each_s, 1) if time_s <= good_s)

    def learn(self, size: int, took_s: float, now_s: float) -> None:
        expected_s, took_s = self.usual_s(size), max(took_s, 1e-9)
        above = 1 << (size - 1).bit_length()
        if not expected_s:
            self._by_size[above] = took_s * above / size
        elif above not in self._by_size:  # the first of a size also pays for setting it up
            self._by_size[above] = self._interpolated(above)
            self._scale_from(above, min(took_s / expected_s, 1))
        else:
            log_error = max(-_MOST_LOG_ERROR, min(math.log(took_s / expected_s), _MOST_LOG_ERROR))
            below = max((known for known in self._by_size if known < above), default=0)
            nearness = (size - below) / (above - below)
            self._pace *= math.exp(_LEARNING_RATE * log_error)
            self._scale_from(below, math.exp(_LEARNING_RATE * log_error * (1 - nearness)))
            self._scale_from(above, math.exp(_LEARNING_RATE * log_error * nearness))
            self.spread += _LEARNING_RATE * (abs(log_error) - self.spread)
        self.seen_at_s = now_s
        self.usual_s.cache_clear()
        self.safe_s.cache_clear()

    def _scale_from(self, size: int, factor: float) -> None:
        self._by_size |= {known: time_s * factor for known, time_s in self._by_size.items() if known >= size}


class _FairShares:
    """Each device's recent use of the server, with exponential decay."""

    def __init__(self) -> None:
        self._usage: dict[Hashable, tuple[float, float]] = {}  # seconds of work, and when; the longest idle first

    def add(self, device: Hashable, work_s: float, now_s: float) -> None:
        total_s = self._used_s(device, now_s) + work_s
        self._usage.pop(device, None)
        self._usage[device] = total_s, now_s
        if len(self._usage) > _MOST_DEVICES:
            del self._usage[next(iter(self._usage))]

    def _used_s(self, device: Hashable, now_s: float) -> float:
        work_s, at_s = self._usage.get(device, (0.0, now_s))
        return work_s * math.exp((at_s - now_s) / _USAGE_DECAY_S)

    def over_share(self, others: set[Hashable], device: Hashable, work_s: float, now_s: float) -> set[Hashable]:
        """Those of `others` who have had clearly more than `device` would have with that work."""
        fair_s = _UNFAIR * (self._used_s(device, now_s) + work_s)
        return {other for other in others if self._used_s(other, now_s) > fair_s}


_NO_TIME = BatchTimes()


@dataclass(eq=False, slots=True)
class Job:
    item: Any
    kind: Hashable | None = None  # those of a kind can share a batch; None cannot
    times: BatchTimes = _NO_TIME
    due_s: float = math.inf
    device: Hashable = None
    exclusive: bool = False  # it runs while no other does
    since_s: float = 0


@dataclass(eq=False, slots=True)
class Batch:
    jobs: list[Job]
    due_s: float  # the earliest of theirs


class Scheduler:
    """Plans the batches to come so that each meets its deadlines. A job that cannot be fitted in is refused.

    Nothing is held back to fill a batch, and jobs with no deadline keep their order. Times are on any one clock.

    Attributes:
        shed_share: Of the last few dozen jobs, those that were refused for the load.
    """

    def __init__(self, workers: int, most_batch: int, refuse: Callable[[Job, str], None]) -> None:
        self._workers, self._most_batch, self._refuse = workers, most_batch, refuse
        self.shed_share = 0.0
        self._planned: list[Batch] = []
        self._ends_s: dict[Batch, float] = {}  # of those that run, as expected
        self._idle, self._shares, self._overloaded_until_s = workers, _FairShares(), -math.inf

    def waiting(self) -> list[Job]:
        return [job for batch in self._planned for job in batch.jobs]

    def add(self, job: Job, now_s: float) -> None:
        """Plan the job or refuse it. Call `start` next."""
        self.shed_share *= 1 - _SHED_DECAY
        job.since_s, work_s = now_s, job.times.usual_s(1)
        if self._idle and not self._planned:
            # A try costs nobody anything, and without one an estimate from a bad spell would stand for good.
            if now_s + work_s * (now_s < job.times.seen_at_s + _STALE_S) >= job.due_s:
                return self._refuse(job, TOO_LATE)
            self._planned.append(Batch([job], job.due_s))
        elif now_s + job.times.safe_s(1) > job.due_s:
            return self._refuse(job, TOO_LATE)
        else:
            self.review(now_s)
            if not self._place(job, now_s, self._room_for(job, now_s)):
                self._overloaded_until_s = job.due_s
                if not self._displace(job, now_s):
                    return self.shed(job, TOO_LATE)
        return self._shares.add(job.device, work_s, now_s)

    def _room_for(self, job: Job, now_s: float) -> int:
        """The size to which a new batch must be able to grow.

        In an overload, every batch would otherwise be opened by a job with just the time to run alone, and stay at one.
        The job must last while its batch fills, and then while it runs. The more are refused, the sooner it fills.
        """
        if job.kind is None or now_s >= self._overloaded_until_s:
            return 1
        filling_share = max(1 - self.shed_share, 0)  # of the time that the batch runs
        return job.times.good_size(self._most_batch, (job.due_s - now_s) / (1 + filling_share))

    def _place(self, job: Job, now_s: float, room: int = 1) -> bool:
        """In the first batch that it can join, or else in a new one: last, or before those that are due later."""
        planned = self._planned
        for batch in planned if job.kind is not None else ():
            if batch.jobs[0].kind == job.kind and (size := len(batch.jobs)) < self._most_batch:
                if math.isfinite(job.due_s) and not job.times.pays_to_grow(size):
                    continue
                before_s, batch.due_s = batch.due_s, min(batch.due_s, job.due_s)
                batch.jobs.append(job)
                if self._all_in_time(now_s):
                    return True
                batch.jobs.pop()
                batch.due_s = before_s
        for index in range(len(planned), -1, -1):
            planned.insert(index, batch := Batch([job] * room, job.due_s))
            if math.isinf(job.due_s) or self._all_in_time(now_s):
                batch.jobs = [job]
                return True
            del planned[index]
            if index and not job.due_s < planned[index - 1].due_s < math.inf:
                break
        return False

    def _all_in_time(self, now_s: float) -> bool:
        if math.isinf(self._planned[0].due_s) and all(map(math.isinf, map(_DUE_S, self._planned))):
            return True
        free_s = [now_s] * (self._workers - len(self._ends_s))
        for end_s in self._ends_s.values():
            heappush(free_s, end_s if end_s > now_s else now_s)
        for batch in self._planned:
            times, size = batch.jobs[0].times, len(batch.jobs)
            if free_s[0] + times.safe_s(size) > batch.due_s:
                return False
            heapreplace(free_s, free_s[0] + times.usual_s(size))
        return True

    def _displace(self, job: Job, now_s: float) -> bool:
        """Put it before the jobs of devices that have had more than their share, if that gets it in."""
        waiting, before = self.waiting(), self._planned
        others = {each.device for each in waiting} - {job.device, None}
        if not (greedy := self._shares.over_share(others, job.device, job.times.usual_s(1), now_s)):
            return False
        first = [each for each in waiting if each.device not in greedy]
        self._planned = []
        if not all(self._place(each, now_s) for each in (*first, job)):
            self._planned = before
            return False
        self._place_or_refuse([each for each in waiting if each.device in greedy], now_s, OVER_FAIR_SHARE)
        return True

    def _place_or_refuse(self, jobs: list[Job], now_s: float, reason: str) -> None:
        for job in jobs:
            if not self._place(job, now_s):
                self.shed(job, reason)

    def count_rejection(self) -> None:
        """For a request that admission control refused before it became a job."""
        self.shed_share += _SHED_DECAY * (1 - self.shed_share)

    def shed(self, job: Job, reason: str) -> None:
        """Refuse a job for the load. It must not be waiting."""
        self.shed_share += _SHED_DECAY
        self._refuse(job, reason)

    def review(self, now_s: float) -> None:
        """Plan again if a batch has taken so long that a later one would be late."""
        if self._planned and not self._all_in_time(now_s):
            waiting, self._planned = self.waiting(), []
            self._place_or_refuse(waiting, now_s, TOO_LATE)

    def remove(self, job: Job) -> None:
        """Take a job out of its batch, if it still waits."""
        for batch in self._planned:
            if job in batch.jobs:
                batch.jobs.remove(job)
                batch.due_s = min((each.due_s for each in batch.jobs), default=math.inf)
        self._planned = [batch for batch in self._planned if batch.jobs]

    def start(self, now_s: float) -> Batch | None:
        """The next batch, if there are workers for it."""
        if not self._planned or self._idle < self._workers_for(self._planned[0]):
            return None
        batch = self._planned.pop(0)
        self._idle -= self._workers_for(batch)
        self._ends_s[batch] = now_s + batch.jobs[0].times.usual_s(len(batch.jobs))
        return batch

    def finish(self, batch: Batch, now_s: float) -> None:
        self._idle += self._workers_for(batch)
        del self._ends_s[batch]
        self.review(now_s)

    def _workers_for(self, batch: Batch) -> int:
        return self._workers if batch.jobs[0].exclusive else 1
