"""What `--cut auto` would do on a recorded link, with no server."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from random import Random
from statistics import fmean

from optimizer.advice import Advice
from splitcore.traces import Trace
from splitplan.client.selection import Chooser, Way

_MOST_REQUESTS = 20_000


@dataclass(frozen=True)
class Request:
    started_s: float
    way: Way
    latency_ms: float
    finished_alone: bool


@dataclass(frozen=True)
class Comparison:
    """Each rival goes through the trace on its own clock, and sends its next request when its last is answered.

    At another's moments, one outage would be charged to a rival once for each request that the other made in it.
    """

    auto: Sequence[Request]
    best_each: Sequence[Request]  # with the best way for each request, known in hindsight
    fixed: Sequence[Request]  # of the way with the least mean

    @property
    def auto_ms(self) -> float:
        return mean_ms(self.auto)

    @property
    def best_each_ms(self) -> float:
        return mean_ms(self.best_each)

    @property
    def best_fixed_ms(self) -> float:
        return mean_ms(self.fixed)

    @property
    def best_fixed(self) -> Way:
        return self.fixed[0].way


def mean_ms(requests: Sequence[Request]) -> float:
    return fmean(each.latency_ms for each in requests)


def worst_ms(requests: Sequence[Request]) -> float:
    return max(each.latency_ms for each in requests)


def latency_ms(way: Way, trace: Trace, started_s: float, rtt_ms: float) -> float:
    """Of one request that waits for its answer, however long."""
    if way.encoding is None:
        return way.device_ms
    return (
        1e3 * (trace.arrival_s(started_s + way.device_ms / 1e3, way.upload_bytes) - started_s) + rtt_ms + way.server_ms
    )


def compare(
    requests: Sequence[Request], ways: Sequence[Way], trace: Trace, rtt_ms: float, interval_ms: float = 0
) -> Comparison:
    def taking_the_best_of(choices: Sequence[Way]) -> list[Request]:
        now_s, made = 0.0, list[Request]()
        while now_s < trace.duration_s:
            offers = (Request(now_s, way, latency_ms(way, trace, now_s, rtt_ms), False) for way in choices)
            made.append(min(offers, key=lambda each: each.latency_ms))
            now_s = _next_start_s(made[-1], trace, interval_ms)
        return made

    return Comparison(requests, taking_the_best_of(ways), min((taking_the_best_of([way]) for way in ways), key=mean_ms))


def _next_start_s(last: Request, trace: Trace, interval_ms: float) -> float:
    pause_s = max(interval_ms / 1e3, trace.duration_s / _MOST_REQUESTS)
    return max(last.started_s + last.latency_ms / 1e3, math.nextafter(last.started_s + pause_s, math.inf))


@dataclass(frozen=True)
class Replay:
    trace: Trace
    requests: list[Request]
    means: Comparison

    @classmethod
    def of(cls, advice: Advice, uplink_mbps: float, trace: Trace, interval_ms: float) -> "Replay":
        """Among the ways that `advice` ranks at `uplink_mbps`. A client has one server: the first in the ranking."""
        (alone,) = (each for each in advice.ranking if each.encoding is None)
        remote = [each for each in advice.ranking if each is not alone]
        remote = [each for each in remote if each.server == remote[0].server]
        head_ms = {
            x.cut: x.device_ms for x in sorted(remote, key=lambda each: -each.device_ms)
        }  # with the least coding
        ways = [
            Way(x.cut, x.encoding, x.upload_bytes, x.device_ms, x.edge_ms, max(alone.device_ms - head_ms[x.cut], 0))
            for x in remote
        ]
        ways.append(Way(alone.cut, None, 0, alone.device_ms))
        rtt_ms = remote[0].transfer_ms - 8e-3 * remote[0].upload_bytes / uplink_mbps if remote else 0
        requests = replay(ways, trace, rtt_ms, interval_ms)
        return cls(trace, requests, compare(requests, ways, trace, rtt_ms, interval_ms))

    @property
    def switches(self) -> int:
        return sum(one.way is not other.way for one, other in pairwise(self.requests))


def replay(ways: Sequence[Way], trace: Trace, rtt_ms: float, interval_ms: float = 0) -> list[Request]:
    """Once through the trace. A request starts when the last is answered, and `interval_ms` after it began at least."""
    chooser, now_s, requests = Chooser(ways, rtt_ms, random=Random(0)), 0.0, []
    probe: tuple[float, int, float] | None = None  # under way: its start, its size and its end
    while now_s < trace.duration_s:
        if probe and probe[2] <= now_s:
            chooser.sent(probe[2], probe[1], 1e3 * (probe[2] - probe[0]), 0)
            probe = None
        way = chooser.choose()
        asked_s, taken_ms, alone = now_s + way.device_ms / 1e3, way.device_ms, False
        if way.encoding:
            served_ms = latency_ms(way, trace, now_s, rtt_ms)
            taken_ms = min(served_ms, way.device_ms + chooser.patience_ms(way) + way.finish_ms)
            ended_s, alone, probe = now_s + taken_ms / 1e3, taken_ms < served_ms, None
            carried = min(trace.carried_bytes(ended_s) - trace.carried_bytes(asked_s), way.upload_bytes)
            transfer_ms = min(taken_ms, served_ms - way.server_ms) - way.device_ms
            chooser.sent(ended_s, max(carried, 1), transfer_ms, 0)
        requests.append(Request(now_s, way, taken_ms, alone))
        ended_s = now_s + taken_ms / 1e3
        if not probe and (size_bytes := chooser.probe_bytes(ended_s)) is not None:
            probe = ended_s, size_bytes, trace.arrival_s(ended_s, size_bytes) + rtt_ms / 1e3
        now_s = _next_start_s(requests[-1], trace, interval_ms)
    return requests
