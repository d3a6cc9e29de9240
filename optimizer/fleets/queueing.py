"""The fleet's simulator: requests pass their devices, their uplinks and a server, under one mix of split options.

It runs on the engine of the network's replay, with two stages of its own: uplinks that follow a rate or a trace in
place of radio links, and the real server's scheduler in place of fixed shares of its units. The loop is open, so
requests arrive on schedule whether or not earlier ones have been answered.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from heapq import heappop, heappush
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from optimizer.fleets.schema import PERCENTILES, RequestStream, SharedServer, TailTimes
from optimizer.replay.arrivals import Arrivals, Arrived
from optimizer.replay.engine import DEVICE, EDGE, REQUEST, UPLINK_STAGE, Engine, Processors
from splitcore import limits
from splitcore.errors import located
from splitcore.scheduler import Batch, BatchTimes, Job, Scheduler
from splitcore.split_option import OVERDUE_GRACE_S, OptionKey, SplitOption, is_key_frame
from splitcore.traces import Trace

STAGE_NAMES = "device", "uplink", "server"

_SIGMA_PER_SPREAD = math.sqrt(math.pi / 2)  # a normal's standard deviation over its mean distance from the middle
_LEAST_COMPUTING = 0.01  # the share of its time that a flooded server has left
_LEAST_SPAN_S = 1.0
_WAIT_MARGIN = 2  # times the safe time of every batch in a row

_MOST_ROUNDS, _UNLUCKY_ROUNDS = 12, 0.1
_LEAST_WARM_UP_S, _WARM_UP_DEADLINES, _WARM_UP_PERIODS = 1.0, 3, 3
_FILLING_DEADLINES = 25  # an overload of a few per cent takes so long to fill the queue, and until then loses nothing
_MOST_REQUESTS = 0.9
_ROUNDING = 1e-9  # a frame that waits out just its slack is on time
_MOST_TRACE_S = 120.0
_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples fall evenly between 0 and 1, however many there are


class SharedResources:
    """What a fleet's devices have in common: the servers, perhaps one uplink, and the recordings that they name."""

    def __init__(self, server: SharedServer, shared_uplink: bool, servers: int = 1) -> None:
        self.server, self.shared_uplink, self.servers = server, shared_uplink, servers
        self._tails: Mapping[OptionKey, TailTimes] = {(x.cut, x.encoding): x for x in server.tails}
        self._traces: dict[tuple[Path, str | None], Trace] = {}

    def with_server_slowed(self, factor: float) -> "SharedResources":
        tails = [
            tail.model_copy(
                update={"time_ms": [factor * x for x in tail.time_ms], "handling_ms": factor * tail.handling_ms}
            )
            for tail in self.server.tails
        ]
        return self.with_server(self.server.model_copy(update={"tails": tails}))

    def with_server(self, server: SharedServer, servers: int | None = None) -> "SharedResources":
        resources = SharedResources(server, self.shared_uplink, servers or self.servers)
        resources._traces = self._traces
        return resources

    def tail(self, option: SplitOption) -> TailTimes | None:
        return self._tails[option.key] if option.encoding else None

    def rate(self, stream: RequestStream) -> Trace | float:
        """Its recording, or its bit/s."""
        if stream.trace is None:
            return 1e6 * (stream.uplink_mbps or math.inf)
        if (key := (Path(stream.trace).absolute(), stream.trace_units)) not in self._traces:
            self._traces[key] = Trace.load(*key)
        return self._traces[key]

    def mean_mbps(self, stream: RequestStream) -> float | None:
        return rate.mean_mbps if isinstance(rate := self.rate(stream), Trace) else stream.uplink_mbps

    def upload_s(self, stream: RequestStream, option: SplitOption) -> float:
        return 8e-6 * option.upload_bytes / (self.mean_mbps(stream) or math.inf)

    def unloaded_s(self, stream: RequestStream, option: SplitOption) -> tuple[float, float, float]:
        """What each of STAGE_NAMES takes of a request that never waits. The return counts with the uplink."""
        tail = self.tail(option)
        return (
            option.device_ms / 1e3,
            self.upload_s(stream, option) + option.return_ms / 1e3,
            tail.time_ms[0] / 1e3 if tail else 0,
        )


@dataclass(frozen=True)
class Outcomes:
    """Of the requests that arrived after the warm-up, in a simulation or a load test."""

    device: np.ndarray
    latency_s: np.ndarray  # infinite if it was refused or dropped
    on_time: np.ndarray

    @property
    def on_time_share(self) -> float:
        return float(self.on_time.mean()) if len(self.on_time) else 1.0

    def stats(self, which: np.ndarray | slice = slice(None)) -> dict[str, Any]:
        """The keys of `LatencyStats`."""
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
class SimulatedOutcomes(Outcomes):
    late_at: np.ndarray  # how many each of STAGE_NAMES made late
    used_share: float  # of the deadline, on average; all of it for one that is not on time
    server_busy_share: float
    mean_batch: float | None
    assured_share: float  # on time, in nine rounds of ten


class FleetSimulation:
    """Every mix is replayed with the same arrivals, and the same offsets into the devices' traces.

    Periodic devices keep their phases, and much depends on those. So there are several rounds, each with its own.
    """

    def __init__(
        self,
        resources: SharedResources,
        streams: Sequence[RequestStream],
        seconds: float,
        rounds: int = 1,
        warm_up_s: float = 0,
        seed: int = 0,
    ) -> None:
        """`seconds` is a round's length, with its warm-up."""
        self.resources, self.streams, self.seconds, self._rounds = resources, streams, seconds, rounds
        self._seeds = range(seed, seed + rounds)
        self.warm_up_s = warm_up_s or min(_warm_up_s(streams), seconds / 2)
        self.deadline_s = np.array([stream.deadline_ms / 1e3 for stream in streams])
        self._rate_hz = np.array([stream.frame_rate_hz for stream in streams])
        with located("fewer devices, or a shorter time, are needed"):
            limits.check("requests in one replay", round(self._rate_hz.sum() * seconds), limits.REQUESTS_UNDER_WAY)

    @classmethod
    def with_about(
        cls, requests: int, resources: SharedResources, streams: Sequence[RequestStream]
    ) -> "FleetSimulation":
        counted_s = requests / sum(stream.frame_rate_hz for stream in streams)
        if resources.shared_uplink:  # with links of their own, the devices cover a recording between them
            recorded_s = [rate.duration_s for rate in map(resources.rate, streams) if isinstance(rate, Trace)]
            counted_s = max(counted_s, min(max(recorded_s, default=0), _MOST_TRACE_S))
        filling_s = _FILLING_DEADLINES * _long_deadline_s(streams)
        warm_up_s = max(_warm_up_s(streams), min(filling_s, counted_s / 3))
        # A long deadline must not make a replay long. What it would take that long to fill starts full instead.
        period_s = _of_most_requests(streams, [1 / stream.frame_rate_hz for stream in streams])
        warm_up_s = min(warm_up_s, max(_LEAST_WARM_UP_S, _WARM_UP_PERIODS * period_s, counted_s / 3))
        rounds = int(np.clip(counted_s // (2 * warm_up_s), 1, _MOST_ROUNDS))
        return cls(resources, streams, warm_up_s + max(counted_s / rounds, 2 * warm_up_s), rounds, warm_up_s)

    @cached_property
    def arrived(self) -> list[Arrived]:
        """In each round."""
        count, poisson = len(self.streams), np.array([stream.arrivals == "poisson" for stream in self.streams])
        present = np.zeros(count), np.full(count, np.inf)
        ids = [str(index) for index in range(count)]
        return [Arrivals(ids, poisson, self._rate_hz, 0, x, *present).until(self.seconds) for x in self._seeds]

    @cached_property
    def normals(self) -> list[np.ndarray]:
        """In each round, [2, requests]: what draws each request's time on its device, and the size of its upload."""
        generators = (np.random.default_rng([seed, len(self.streams)]) for seed in self._seeds)
        return [x.standard_normal((2, len(arrived.user))) for x, arrived in zip(generators, self.arrived, strict=True)]

    def uplinks(self, round_: int = 0) -> "list[Uplink]":
        """Devices with links of their own are at different places of a recording, so that they do not fade as one."""
        links = []
        for index, rate in enumerate(map(self.resources.rate, self.streams)):
            place = round_ / self._rounds + _GOLDEN * index * (not self.resources.shared_uplink)
            links.append(Uplink(rate, place % 1 * rate.duration_s if isinstance(rate, Trace) else 0))
        return links

    def replay(self, options: Sequence[SplitOption]) -> SimulatedOutcomes:
        """With a split option for each device."""
        resources, count, tails = self.resources, len(options), list(map(self.resources.tail, options))
        work = np.zeros((count, *REQUEST["work"].shape))
        work[:, DEVICE] = [option.device_ms / 1e3 for option in options]
        work[:, EDGE] = [tail is not None for tail in tails]
        work[:, UPLINK_STAGE] = [8 * option.other_frame_bytes for option in options]
        key_bits = np.array([8 * option.key_frame_bytes for option in options])
        is_video = np.array([option.key_frame_share > 0 for option in options])
        return_s = np.array([option.return_ms / 1e3 for option in options])
        unloaded_s = np.array([*map(resources.unloaded_s, self.streams, options)])
        # A frame that waits longer than this for its device is skipped.
        slack_s = np.maximum(self.deadline_s - unloaded_s.sum(axis=1), 0)
        upload_s = np.array([*map(resources.upload_s, self.streams, options)])
        sent = 1 - np.array([option.skipped_share for option in options])
        backlog_s = self._backlog_s(sent * unloaded_s[:, DEVICE], sent * upload_s, slack_s)
        slack_s, due_s = slack_s - backlog_s, self.deadline_s - return_s - backlog_s
        spreads, ended, batches = np.array([(x.device_spread, x.upload_spread) for x in options]).T, [], []
        for round_, arrived in enumerate(self.arrived):
            requests = np.zeros(len(arrived.user), REQUEST)
            requests["user"], requests["work"], requests["dropped_at"] = arrived.user, work[arrived.user], -1
            requests["times_s"], requests["due_s"] = np.inf, arrived.time_s + slack_s[arrived.user]
            requests["times_s"][:, 0] = arrived.time_s
            requests["work"][:, [DEVICE, UPLINK_STAGE]] *= log_normal(spreads[:, arrived.user], self.normals[round_]).T
            is_skipped, is_key = self._frame_kinds(round_, options)
            requests["work"][is_key, UPLINK_STAGE] = key_bits[arrived.user[is_key]]
            requests["times_s"][is_skipped] = arrived.time_s[is_skipped, None]
            uplinks = UplinkStage(self.uplinks(round_), resources.shared_uplink, due_s, is_video)
            server = ServerStage(resources, tails, due_s, round_, is_video)
            engine = Engine([Processors(count), uplinks, server, Processors(count)])
            requests = np.concatenate([engine.advance(requests[~is_skipped], math.inf), requests[is_skipped]])
            ended.append(requests[requests["times_s"][:, 0] >= self.warm_up_s])
            batches += [each[1:] for each in server.batches if self.warm_up_s <= each[0] < self.seconds]
        return self._outcomes(ended, return_s, backlog_s, unloaded_s, np.reshape(batches, (-1, 2)))

    def _frame_kinds(self, round_: int, options: Sequence[SplitOption]) -> tuple[np.ndarray, np.ndarray]:
        """Which requests are skipped, each by itself, and which are key frames. Each camera has its own phase."""
        user, number = self.arrived[round_][:2]
        skipped_share, key_share = np.array([(x.skipped_share, x.key_frame_share) for x in options]).T
        generator = np.random.default_rng([self._seeds[round_], len(options), len(user)])
        is_skipped = (generator.random(len(user)) < skipped_share[user]) & (number > 0)
        phase = generator.random(len(options))[user]
        return is_skipped, ~is_skipped & is_key_frame(np.cumsum(~is_skipped), key_share[user], phase)

    def _backlog_s(self, device_s: np.ndarray, upload_s: np.ndarray, slack_s: np.ndarray) -> np.ndarray:
        """A wait that each of a device's requests is given, where a queue could not fill within the warm-up.

        Before a stage that cannot keep up, requests in the end wait for all but a period of their slack.
        """
        uplink_load = upload_s / np.maximum(1 / self._rate_hz, device_s)  # the device skips what it cannot compute
        if self.resources.shared_uplink:
            uplink_load = np.where(upload_s > 0, uplink_load.sum(), 0)
        falls_behind = np.maximum(device_s * self._rate_hz, uplink_load) > 1
        fills_late = _WARM_UP_DEADLINES * self.deadline_s > self.warm_up_s
        return np.where(falls_behind & fills_late, np.maximum(slack_s - 1 / self._rate_hz, 0), 0)

    def _outcomes(
        self,
        rounds: Sequence[np.ndarray],
        return_s: np.ndarray,
        backlog_s: np.ndarray,
        unloaded_s: np.ndarray,
        batches: np.ndarray,
    ) -> SimulatedOutcomes:
        requests = np.concatenate(rounds)
        device, times_s, lost = requests["user"], requests["times_s"], requests["dropped_at"] >= 0
        latency_s = np.where(lost, np.inf, times_s[:, -1] - times_s[:, 0] + (return_s + backlog_s)[device])
        used = latency_s / self.deadline_s[device]
        cause = _late_at(requests, return_s[device], unloaded_s[device], (self.deadline_s - backlog_s)[device])
        counted_s = self._rounds * (self.seconds - self.warm_up_s) * self.resources.server.workers
        by_round = np.split(used <= 1 + _ROUNDING, np.cumsum([len(each) for each in rounds[:-1]], dtype=int))
        return SimulatedOutcomes(
            device,
            latency_s,
            used <= 1 + _ROUNDING,
            np.bincount(cause[used > 1 + _ROUNDING], minlength=len(STAGE_NAMES)),
            float(np.minimum(used, 1).mean()) if len(used) else 0.0,
            min(float(batches[:, 0].sum()) / counted_s / self.resources.servers, 1),
            float(batches[:, 1].mean()) if len(batches) else None,
            float(np.quantile([each.mean() for each in by_round if len(each)] or [1], _UNLUCKY_ROUNDS)),
        )


def log_normal(spread: Any, normal: Any) -> Any:
    """A factor with a mean of 1."""
    return np.exp(spread * normal - spread**2 / 2)


def _late_at(requests: np.ndarray, return_s: np.ndarray, unloaded_s: np.ndarray, deadline_s: np.ndarray) -> np.ndarray:
    """The stage that takes longest, if it would be late even alone; else one that used half its slack, or ended it."""
    slack_s = deadline_s - unloaded_s.sum(axis=1)
    took_s = (requests["waited_s"] + requests["served_s"])[:, : len(STAGE_NAMES)]
    took_s[:, UPLINK_STAGE] += return_s
    lost_s = took_s - unloaded_s
    waited = (requests["dropped_at"] < 0) | (lost_s.max(axis=1) > slack_s / 2)
    return np.select([slack_s < 0, waited], [unloaded_s.argmax(axis=1), lost_s.argmax(axis=1)], requests["dropped_at"])


def _warm_up_s(streams: Sequence[RequestStream]) -> float:
    return max(_LEAST_WARM_UP_S, _WARM_UP_DEADLINES * _long_deadline_s(streams))


def _long_deadline_s(streams: Sequence[RequestStream]) -> float:
    return _of_most_requests(streams, [stream.deadline_ms / 1e3 for stream in streams])


def _of_most_requests(streams: Sequence[RequestStream], values: Sequence[float]) -> float:
    """The largest for all but a few of the requests, so that one patient sensor does not make every replay long."""
    rates_hz = [stream.frame_rate_hz for stream in streams]
    return float(np.quantile(values, _MOST_REQUESTS, weights=rates_hz, method="inverted_cdf"))


class Uplink(NamedTuple):
    rate: Trace | float  # a recording, or bit/s
    offset_s: float = 0  # into the recording, at time 0

    def arrival_s(self, start_s: float, bits: float) -> float:
        if isinstance(self.rate, Trace):
            return self.rate.arrival_s(start_s + self.offset_s, bits / 8) - self.offset_s
        return start_s + bits / self.rate


class UplinkStage:
    """Uploads take turns on a device's link, or all on one, each at its own rate. One is cut off when it is due.

    A video's frame goes on for a while, to keep its stream whole. The frames that its camera takes meanwhile are lost.
    """

    def __init__(self, links: Sequence[Uplink], shared: bool, deadline_s: np.ndarray, is_video: np.ndarray) -> None:
        self._links, self._shared, self._deadline_s, self._is_video = links, shared, deadline_s, is_video.tolist()

    def serve(self, requests: np.ndarray, queue: np.ndarray, stage: int, until_s: float) -> None:
        queue, users, ready_s, due_s = _in_order(requests, queue, stage, self._deadline_s)
        free_s, starts_s, ends_s = [0.0] * len(self._links), [], []
        overdue_s = [(math.inf, 0.0)] * len(self._links)  # from when and until when each has such a frame under way
        for user, ready, due, bits in zip(users, ready_s, due_s, requests["work"][queue, stage].tolist(), strict=True):
            link = 0 if self._shared else user
            start_s = end_s = max(ready, due)
            from_s, to_s = overdue_s[user] if ready < overdue_s[user][1] else (math.inf, 0)
            if ready < from_s:
                last_s = due + OVERDUE_GRACE_S * self._is_video[user]
                start_s = max(ready, min(free_s[link], last_s))
                end_s = min(self._links[user].arrival_s(start_s, bits), last_s) if start_s < last_s else start_s
                free_s[link] = max(free_s[link], end_s)
                if end_s > due and self._is_video[user]:
                    overdue_s[user] = min(from_s, due), max(to_s, end_s)
            starts_s.append(min(start_s, max(ready, due)))
            ends_s.append(min(end_s, max(ready, due)))
        _record(requests, queue, stage, starts_s, ends_s, np.greater_equal(ends_s, due_s))


def batch_times(tail: TailTimes, slowed: float = 1) -> BatchTimes:
    return BatchTimes({n: slowed * ms / 1e3 for n, ms in zip(tail.sizes, tail.time_ms, strict=True)}, tail.spread)


class ServerStage:
    """Runs the real server's scheduler. A batch takes its measured time, times a log-normal of the measured spread.

    Handling the requests that come, at their mean rate, takes its share of the time from every batch. Several servers
    get the requests in turn, as each begins its upload, but a video stays with one, which a hash has chosen.

    Attributes:
        batches: The start, the seconds and the size of each.
    """

    def __init__(
        self,
        resources: SharedResources,
        tails: Sequence[TailTimes | None],
        deadline_s: np.ndarray,
        seed: int,
        is_video: np.ndarray,
    ) -> None:
        """`tails` are the devices'."""
        self._server, self._servers = resources.server, resources.servers
        self._tails, self._deadline_s = tails, deadline_s
        self._normal = np.random.default_rng(seed).standard_normal
        self._hashed = np.where(is_video, np.random.default_rng(seed).integers(self._servers, size=len(tails)), -1)
        self.batches: list[tuple[float, float, int]] = []

    def serve(self, requests: np.ndarray, queue: np.ndarray, stage: int, until_s: float) -> None:
        began_s = requests["times_s"][queue, stage] - requests["served_s"][queue, stage - 1]
        queue = queue[np.argsort(began_s, kind="stable")]
        hashed = self._hashed[requests["user"][queue]]
        servers = np.where(hashed < 0, (np.cumsum(hashed < 0) - 1) % self._servers, hashed)
        for server in np.unique(servers):
            self._serve_on_one(requests, queue[servers == server], stage)

    def _serve_on_one(self, requests: np.ndarray, queue: np.ndarray, stage: int) -> None:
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
                sigma = _SIGMA_PER_SPREAD * times.spread
                took_s = times.usual_s(size) * math.exp(sigma * self._normal() - sigma**2 / 2)
                for job in batch.jobs:
                    starts_s[job.item], ends_s[job.item], refused[job.item] = now_s, now_s + took_s, False
                self.batches.append((now_s, took_s, size))
                heappush(running, (now_s + took_s, len(self.batches), batch))

        schedule = Scheduler(self._server.workers, self._server.batch, refuse)
        job_types = self._job_types(users, ready_s[-1] - ready_s[0])
        longest_s = self._longest_wait_s(job_types)
        # A deadline that no wait can reach changes nothing, and the schedule would spend most of its time checking it.
        due_s = [due if due - ready < longest_s else math.inf for ready, due in zip(ready_s, due_s, strict=True)]
        queue_slots = self._server.queue - _mean_uploads(requests[queue], stage)
        for index, ready in enumerate([*ready_s, math.inf]):
            while running and running[0][0] <= ready:
                now_s, _, batch = heappop(running)
                held -= len(batch.jobs)
                batch.jobs[0].times.seen_at_s = now_s
                schedule.finish(batch, now_s)
                start_batches()
            if index < len(queue) and held < queue_slots and (job_type := job_types[users[index]]):
                now_s, held = ready, held + 1
                schedule.add(Job(index, *job_type, due_s[index], users[index]), now_s)
                start_batches()
        _record(requests, queue, stage, starts_s, ends_s, refused)

    def _longest_wait_s(self, job_types: list[tuple[int | None, BatchTimes] | None]) -> float:
        """Behind a full queue, with every request as slow as the slowest."""
        used = {job_type[1] for job_type in job_types if job_type}
        sizes = range(1, min(self._server.batch, self._server.queue) + 1)
        slowest_s = max((times.safe_s(size) / size for times in used for size in sizes), default=0)
        return _WAIT_MARGIN * self._server.queue * slowest_s

    def _job_types(self, users: list[int], span_s: float) -> list[tuple[int | None, BatchTimes] | None]:
        """The kind and the times of each device's jobs."""
        handling_s = np.array([tail.handling_ms / 1e3 if tail else 0 for tail in self._tails])[users].sum()
        slowed = 1 / max(1 - handling_s / max(span_s, _LEAST_SPAN_S), _LEAST_COMPUTING)
        times = {id(tail): batch_times(tail, slowed) for tail in self._server.tails}
        return [(id(x) if len(x.sizes) > 1 else None, times[id(x)]) if x else None for x in self._tails]


def _mean_uploads(requests: np.ndarray, stage: int) -> int:
    """How many are under way on average. Each holds a slot in the server's queue."""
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
