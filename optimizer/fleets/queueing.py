"""A fleet's requests, replayed through its devices, its uplinks and its server under one mix of split options."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from heapq import heappop, heappush
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from optimizer.fleets.schema import PERCENTILES, SharedServer, Stream, Tail, Way
from optimizer.replay.arrivals import Arrivals, Arrived
from optimizer.replay.engine import DEVICE, EDGE, REQUEST, UPLINK_STAGE, Engine, Processors
from splitcore import limits
from splitcore.errors import located
from splitcore.scheduler import Batch, BatchTimes, Job, Schedule
from splitcore.traces import Trace

_SIGMA_A_SPREAD = math.sqrt(math.pi / 2)  # a normal's standard deviation over its mean distance from the middle
_LEAST_COMPUTING = 0.01  # the share of its time that a flooded server has left
_LEAST_SPAN_S = 1.0
_UNLUCKY = 2  # times the safe time of every batch in a row

STAGE_NAMES = "device", "uplink", "server"

_MOST_ROUNDS = 12
_LEAST_WARM_UP_S, _WARM_UP_DEADLINES, _WARM_UP_PERIODS = 1.0, 3, 3
_FILLING_DEADLINES = 25  # an overload of a few per cent takes so long to fill the queue, and until then loses nothing
_MOST_REQUESTS = 0.9
_ROUNDING = 1e-9  # a frame that waits out just its slack is on time
_MOST_TRACE_S = 120.0
_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples fall evenly between 0 and 1, however many there are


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


class Site:
    """What a fleet's devices have in common: the server, perhaps one uplink, and the recordings that they name."""

    def __init__(self, server: SharedServer, shared_uplink: bool) -> None:
        self.server, self.shared_uplink = server, shared_uplink
        self._tails: Mapping[tuple[str, str | None], Tail] = {(x.cut, x.encoding): x for x in server.tails}
        self._traces: dict[tuple[Path, str | None], Trace] = {}

    def with_server_slowed(self, factor: float) -> "Site":
        tails = [
            tail.model_copy(
                update={"time_ms": [factor * x for x in tail.time_ms], "handling_ms": factor * tail.handling_ms}
            )
            for tail in self.server.tails
        ]
        return self.with_server(self.server.model_copy(update={"tails": tails}))

    def with_server(self, server: SharedServer) -> "Site":
        site = Site(server, self.shared_uplink)
        site._traces = self._traces
        return site

    def tail(self, way: Way) -> Tail | None:
        return self._tails[way.cut, way.encoding] if way.encoding else None

    def rate(self, stream: Stream) -> Trace | float:
        """Its recording, or its bit/s."""
        if stream.trace is None:
            return 1e6 * (stream.uplink_mbps or math.inf)
        if (key := (Path(stream.trace).absolute(), stream.trace_units)) not in self._traces:
            self._traces[key] = Trace.load(*key)
        return self._traces[key]

    def mean_mbps(self, stream: Stream) -> float | None:
        return rate.mean_mbps if isinstance(rate := self.rate(stream), Trace) else stream.uplink_mbps

    def upload_s(self, stream: Stream, way: Way) -> float:
        return 8e-6 * way.upload_bytes / (self.mean_mbps(stream) or math.inf)

    def lone_s(self, stream: Stream, way: Way) -> tuple[float, float, float]:
        """What each of STAGE_NAMES takes of a request that never waits. The way back counts with the uplink."""
        tail = self.tail(way)
        return (
            way.device_ms / 1e3,
            self.upload_s(stream, way) + way.return_ms / 1e3,
            tail.time_ms[0] / 1e3 if tail else 0,
        )


@dataclass(frozen=True)
class Requests:
    """Those that arrived after the warm-up, in a replay or a real run."""

    device: np.ndarray
    latency_s: np.ndarray  # infinite if it was refused or dropped
    on_time: np.ndarray

    @property
    def on_time_share(self) -> float:
        return float(self.on_time.mean()) if len(self.on_time) else 1.0

    def figures(self, which: np.ndarray | slice = slice(None)) -> dict[str, Any]:
        """The keys of `Figures`."""
        on_time, latency_s = self.on_time[which], self.latency_s[which]
        found = {"on_time_share": float(on_time.mean())} if len(on_time) else {}
        if len(answered_ms := 1e3 * latency_s[np.isfinite(latency_s)]):
            percentiles_ms = zip(PERCENTILES, np.percentile(answered_ms, PERCENTILES), strict=True)
            found |= {f"p{percent}_latency_ms": float(time_ms) for percent, time_ms in percentiles_ms}
        return found

    def by_device(self, devices: int) -> list[np.ndarray]:
        order = np.argsort(self.device, kind="stable")
        return np.split(order, np.searchsorted(self.device[order], np.arange(1, devices)))


@dataclass(frozen=True)
class Replayed(Requests):
    late_at: np.ndarray  # how many each of STAGE_NAMES made late
    used_share: float  # of the deadline, on average; all of it for one that is not on time
    server_busy_share: float
    mean_batch: float | None


class World:
    """When these devices' requests come, and where their recordings stand. It is the same for every mix.

    Periodic devices keep their phases, and much depends on those. So there are several rounds, each with its own.
    """

    def __init__(
        self, site: Site, streams: Sequence[Stream], seconds: float, rounds: int = 1, warm_up_s: float = 0
    ) -> None:
        """`seconds` is a round's length, with its warm-up."""
        self.site, self.streams, self.seconds, self._rounds = site, streams, seconds, rounds
        self.warm_up_s = warm_up_s or min(_warm_up_s(streams), seconds / 2)
        self.deadline_s = np.array([stream.deadline_ms / 1e3 for stream in streams])
        self._rate_hz = np.array([stream.frame_rate_hz for stream in streams])
        with located("fewer devices, or a shorter time, are needed"):
            limits.check("requests in one replay", round(self._rate_hz.sum() * seconds), limits.REQUESTS_UNDER_WAY)

    @classmethod
    def with_about(cls, requests: int, site: Site, streams: Sequence[Stream]) -> "World":
        counted_s = requests / sum(stream.frame_rate_hz for stream in streams)
        if site.shared_uplink:  # with links of their own, the devices cover a recording between them
            recorded_s = [rate.duration_s for rate in map(site.rate, streams) if isinstance(rate, Trace)]
            counted_s = max(counted_s, min(max(recorded_s, default=0), _MOST_TRACE_S))
        filling_s = _FILLING_DEADLINES * _long_deadline_s(streams)
        warm_up_s = max(_warm_up_s(streams), min(filling_s, counted_s / 3))
        # A long deadline must not make a replay long. What it would take that long to fill starts full instead.
        period_s = _of_most_requests(streams, [1 / stream.frame_rate_hz for stream in streams])
        warm_up_s = min(warm_up_s, max(_LEAST_WARM_UP_S, _WARM_UP_PERIODS * period_s, counted_s / 3))
        rounds = int(np.clip(counted_s // (2 * warm_up_s), 1, _MOST_ROUNDS))
        return cls(site, streams, warm_up_s + max(counted_s / rounds, 2 * warm_up_s), rounds, warm_up_s)

    @cached_property
    def arrived(self) -> list[Arrived]:
        """In each round."""
        count, poisson = len(self.streams), np.array([stream.arrivals == "poisson" for stream in self.streams])
        present = np.zeros(count), np.full(count, np.inf)
        ids = [str(index) for index in range(count)]
        return [Arrivals(ids, poisson, self._rate_hz, 0, x, *present).until(self.seconds) for x in range(self._rounds)]

    def uplinks(self, round_: int = 0) -> list[Uplink]:
        """Devices with links of their own are at different places of a recording, so that they do not fade as one."""
        links = []
        for index, rate in enumerate(map(self.site.rate, self.streams)):
            place = round_ / self._rounds + _GOLDEN * index * (not self.site.shared_uplink)
            links.append(Uplink(rate, place % 1 * rate.duration_s if isinstance(rate, Trace) else 0))
        return links

    def replay(self, ways: Sequence[Way]) -> Replayed:
        """With a way for each device."""
        site, count, tails = self.site, len(ways), list(map(self.site.tail, ways))
        work = np.zeros((count, *REQUEST["work"].shape))
        work[:, DEVICE], work[:, EDGE] = [way.device_ms / 1e3 for way in ways], [tail is not None for tail in tails]
        work[:, UPLINK_STAGE] = [8 * way.upload_bytes for way in ways]
        return_s = np.array([way.return_ms / 1e3 for way in ways])
        lone_s = np.array([*map(site.lone_s, self.streams, ways)])
        # A frame that waits longer than this for its device is skipped.
        slack_s = np.maximum(self.deadline_s - lone_s.sum(axis=1), 0)
        backlog_s = self._backlog_s(lone_s[:, DEVICE], np.array([*map(site.upload_s, self.streams, ways)]), slack_s)
        slack_s, due_s = slack_s - backlog_s, self.deadline_s - return_s - backlog_s
        ended, batches = [], []
        for round_, arrived in enumerate(self.arrived):
            requests = np.zeros(len(arrived.user), REQUEST)
            requests["user"], requests["work"], requests["dropped_at"] = arrived.user, work[arrived.user], -1
            requests["times_s"], requests["due_s"] = np.inf, arrived.time_s + slack_s[arrived.user]
            requests["times_s"][:, 0] = arrived.time_s
            uplinks = Uplinks(self.uplinks(round_), site.shared_uplink, due_s)
            server = Server(site.server, tails, due_s, round_)
            requests = Engine([Processors(count), uplinks, server, Processors(count)]).advance(requests, math.inf)
            ended.append(requests[requests["times_s"][:, 0] >= self.warm_up_s])
            batches += [each[1:] for each in server.batches if self.warm_up_s <= each[0] < self.seconds]
        return self._summed(np.concatenate(ended), return_s, backlog_s, lone_s, np.reshape(batches, (-1, 2)))

    def _backlog_s(self, device_s: np.ndarray, upload_s: np.ndarray, slack_s: np.ndarray) -> np.ndarray:
        """A wait that each of a device's requests is given, where a queue could not fill within the warm-up.

        Before a stage that cannot keep up, requests in the end wait for all but a period of their slack.
        """
        uplink_load = upload_s / np.maximum(1 / self._rate_hz, device_s)  # the device skips what it cannot compute
        if self.site.shared_uplink:
            uplink_load = np.where(upload_s > 0, uplink_load.sum(), 0)
        falls_behind = np.maximum(device_s * self._rate_hz, uplink_load) > 1
        fills_late = _WARM_UP_DEADLINES * self.deadline_s > self.warm_up_s
        return np.where(falls_behind & fills_late, np.maximum(slack_s - 1 / self._rate_hz, 0), 0)

    def _summed(
        self, requests: np.ndarray, return_s: np.ndarray, backlog_s: np.ndarray, lone_s: np.ndarray, batches: np.ndarray
    ) -> Replayed:
        device, times_s, lost = requests["user"], requests["times_s"], requests["dropped_at"] >= 0
        latency_s = np.where(lost, np.inf, times_s[:, -1] - times_s[:, 0] + (return_s + backlog_s)[device])
        used = latency_s / self.deadline_s[device]
        cause = _late_at(requests, return_s[device], lone_s[device], (self.deadline_s - backlog_s)[device])
        counted_s = self._rounds * (self.seconds - self.warm_up_s) * self.site.server.workers
        return Replayed(
            device,
            latency_s,
            used <= 1 + _ROUNDING,
            np.bincount(cause[used > 1 + _ROUNDING], minlength=len(STAGE_NAMES)),
            float(np.minimum(used, 1).mean()) if len(used) else 0.0,
            min(float(batches[:, 0].sum()) / counted_s, 1),
            float(batches[:, 1].mean()) if len(batches) else None,
        )


def _late_at(requests: np.ndarray, return_s: np.ndarray, lone_s: np.ndarray, deadline_s: np.ndarray) -> np.ndarray:
    """The stage that takes longest, if it would be late even alone; else one that used half its slack, or ended it."""
    slack_s = deadline_s - lone_s.sum(axis=1)
    took_s = (requests["waited_s"] + requests["served_s"])[:, : len(STAGE_NAMES)]
    took_s[:, UPLINK_STAGE] += return_s
    lost_s = took_s - lone_s
    waited = (requests["dropped_at"] < 0) | (lost_s.max(axis=1) > slack_s / 2)
    return np.select([slack_s < 0, waited], [lone_s.argmax(axis=1), lost_s.argmax(axis=1)], requests["dropped_at"])


def _warm_up_s(streams: Sequence[Stream]) -> float:
    return max(_LEAST_WARM_UP_S, _WARM_UP_DEADLINES * _long_deadline_s(streams))


def _long_deadline_s(streams: Sequence[Stream]) -> float:
    return _of_most_requests(streams, [stream.deadline_ms / 1e3 for stream in streams])


def _of_most_requests(streams: Sequence[Stream], values: Sequence[float]) -> float:
    """The largest for all but a few of the requests, so that one patient sensor does not make every replay long."""
    rates_hz = [stream.frame_rate_hz for stream in streams]
    return float(np.quantile(values, _MOST_REQUESTS, weights=rates_hz, method="inverted_cdf"))
