"""A fleet's uplinks and its server, as stages of the engine. Each takes a whole replay as one stretch."""

import math
from collections.abc import Sequence
from heapq import heappop, heappush
from typing import NamedTuple

import numpy as np

from optimizer.fleets.schema import SharedServer, Tail
from splitcore.serving.batch_times import BatchTimes
from splitcore.serving.schedule import Batch, Job, Schedule
from splitcore.traces import Trace

_SIGMA_A_SPREAD = math.sqrt(math.pi / 2)  # a normal's standard deviation over its mean distance from the middle
_LEAST_COMPUTING = 0.01  # the share of its time that a flooded server has left
_LEAST_SPAN_S = 1.0
_UNLUCKY = 2  # times the safe time of every batch in a row


class Uplink(NamedTuple):
    rate: Trace | float  # a recording, or bit/s
    offset_s: float = 0  # into the recording, at time 0

    def arrival_s(self, start_s: float, bits: float) -> float:
        if isinstance(self.rate, Trace):
            return self.rate.arrival_s(start_s + self.offset_s, bits / 8) - self.offset_s
        return start_s + bits / self.rate


class Uplinks:
    """Uploads take turns on a device's link, or all on one, each at its own rate. One is cut off when it is due."""

    def __init__(self, links: Sequence[Uplink], shared: bool, deadline_s: np.ndarray) -> None:
        self._links, self._shared, self._deadline_s = links, shared, deadline_s

    def serve(self, requests: np.ndarray, queue: np.ndarray, stage: int, until_s: float) -> None:
        queue, users, ready_s, due_s = _in_order(requests, queue, stage, self._deadline_s)
        free_s, starts_s, ends_s = [0.0] * len(self._links), [], []
        for user, ready, due, bits in zip(users, ready_s, due_s, requests["work"][queue, stage].tolist(), strict=True):
            link = 0 if self._shared else user
            start_s = max(ready, min(free_s[link], due))
            end_s = min(self._links[user].arrival_s(start_s, bits), due) if start_s < due else start_s
            free_s[link] = max(free_s[link], end_s)
            starts_s.append(start_s)
            ends_s.append(end_s)
        _record(requests, queue, stage, starts_s, ends_s, np.greater_equal(ends_s, due_s))


def batch_times(tail: Tail, slowed: float = 1) -> BatchTimes:
    return BatchTimes({n: slowed * ms / 1e3 for n, ms in zip(tail.sizes, tail.time_ms, strict=True)}, tail.spread)


class Server:
    """Runs the real server's schedule. A batch takes its measured time, times a log-normal of the measured spread.

    Handling the requests that come, at their mean rate, takes its share of the time from every batch.

    Attributes:
        batches: The start, the seconds and the size of each.
    """

    def __init__(self, server: SharedServer, tails: Sequence[Tail | None], deadline_s: np.ndarray, seed: int) -> None:
        """`tails` are the devices'."""
        self._server, self._tails, self._deadline_s = server, tails, deadline_s
        self._normal = np.random.default_rng(seed).standard_normal
        self.batches: list[tuple[float, float, int]] = []

    def serve(self, requests: np.ndarray, queue: np.ndarray, stage: int, until_s: float) -> None:
        queue, users, ready_s, due_s = _in_order(requests, queue, stage, self._deadline_s)
        starts_s, ends_s, refused = ready_s.copy(), ready_s.copy(), np.ones(len(queue), bool)
        running: list[tuple[float, int, Batch]] = []
        now_s, held = 0.0, 0

        def refuse(job: Job, reason: str) -> None:
            nonlocal held
            starts_s[job.item], ends_s[job.item], held = now_s, now_s, held - 1

        def start_batches() -> None:
            while batch := schedule.start(now_s):
                times, size = batch.jobs[0].times, len(batch.jobs)
                sigma = _SIGMA_A_SPREAD * times.spread
                took_s = times.usual_s(size) * math.exp(sigma * self._normal() - sigma**2 / 2)
                for job in batch.jobs:
                    starts_s[job.item], ends_s[job.item], refused[job.item] = now_s, now_s + took_s, False
                self.batches.append((now_s, took_s, size))
                heappush(running, (now_s + took_s, len(self.batches), batch))

        schedule = Schedule(self._server.workers, self._server.batch, refuse)
        device_terms = self._terms(users, ready_s[-1] - ready_s[0])
        longest_s = self._longest_wait_s(device_terms)
        # A deadline that no wait can reach changes nothing, and the schedule would spend most of its time checking it.
        due_s = [due if due - ready < longest_s else math.inf for ready, due in zip(ready_s, due_s, strict=True)]
        places = self._server.queue - _mean_uploads(requests[queue], stage)
        for index, ready in enumerate([*ready_s, math.inf]):
            while running and running[0][0] <= ready:
                now_s, _, batch = heappop(running)
                held -= len(batch.jobs)
                batch.jobs[0].times.seen_at_s = now_s
                schedule.finish(batch, now_s)
                start_batches()
            if index < len(queue) and held < places and (terms := device_terms[users[index]]):
                now_s, held = ready, held + 1
                schedule.add(Job(index, *terms, due_s[index], users[index]), now_s)
                start_batches()
        _record(requests, queue, stage, starts_s, ends_s, refused)

    def _longest_wait_s(self, device_terms: list[tuple[int | None, BatchTimes] | None]) -> float:
        """Behind a full queue, with every request as slow as the slowest."""
        used = {terms[1] for terms in device_terms if terms}
        sizes = range(1, min(self._server.batch, self._server.queue) + 1)
        slowest_s = max((times.safe_s(size) / size for times in used for size in sizes), default=0)
        return _UNLUCKY * self._server.queue * slowest_s

    def _terms(self, users: list[int], span_s: float) -> list[tuple[int | None, BatchTimes] | None]:
        """The kind and the times of each device's jobs."""
        handling_s = np.array([tail.handling_ms / 1e3 if tail else 0 for tail in self._tails])[users].sum()
        slowed = 1 / max(1 - handling_s / max(span_s, _LEAST_SPAN_S), _LEAST_COMPUTING)
        times = {id(tail): batch_times(tail, slowed) for tail in self._server.tails}
        return [(id(x) if len(x.sizes) > 1 else None, times[id(x)]) if x else None for x in self._tails]


def _mean_uploads(requests: np.ndarray, stage: int) -> int:
    """How many are under way on average. Each holds a place in the server's queue."""
    times_s = requests["times_s"]
    span_s = times_s[:, stage].max() - times_s[:, stage - 1].min()
    return int(requests["served_s"][:, stage - 1].sum() / span_s) if span_s else 0


def _in_order(
    requests: np.ndarray, queue: np.ndarray, stage: int, deadline_s: np.ndarray
) -> tuple[np.ndarray, list[int], list[float], list[float]]:
    """The queue in the order in which they reach this stage, with their devices, those times, and when they are due."""
    queue = queue[np.argsort(requests["times_s"][queue, stage], kind="stable")]
    users, times_s = requests["user"][queue], requests["times_s"][queue]
    return queue, users.tolist(), times_s[:, stage].tolist(), (times_s[:, 0] + deadline_s[users]).tolist()


def _record(
    requests: np.ndarray, queue: np.ndarray, stage: int, starts_s: list[float], ends_s: list[float], lost: np.ndarray
) -> None:
    requests["waited_s"][queue, stage] = starts_s - requests["times_s"][queue, stage]
    requests["served_s"][queue, stage] = np.subtract(ends_s, starts_s)
    requests["times_s"][queue, stage + 1] = ends_s
    requests["times_s"][queue[lost], stage + 1 :] = np.array(ends_s)[lost, None]
    requests["dropped_at"][queue[lost]] = stage
