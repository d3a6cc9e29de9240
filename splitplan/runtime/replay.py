"""What `--cut auto` would do on a recorded link, with no server. No torch."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from statistics import fmean

from optimizer.advice import Advice
from splitplan.runtime.choosing import Chooser, Way
from splitplan.runtime.traces import Trace

_MOST_REQUESTS = 20_000


@dataclass(frozen=True)
class Request:
    started_s: float
    way: Way
    latency_ms: float
    finished_alone: bool


@dataclass(frozen=True)
class Comparison:
    """Mean latencies over the same requests."""

    auto_ms: float
    best_each_ms: float  # with the best way for each request, known in hindsight
    best_fixed_ms: float
    best_fixed: Way


def latency_ms(way: Way, trace: Trace, started_s: float, rtt_ms: float) -> float:
    """Of one request that waits for its answer, however long."""
    if way.encoding is None:
        return way.device_ms
    return (
        1e3 * (trace.arrival_s(started_s + way.device_ms / 1e3, way.upload_bytes) - started_s) + rtt_ms + way.server_ms
    )


def compare(requests: Sequence[Request], ways: Sequence[Way], trace: Trace, rtt_ms: float) -> Comparison:
    table = {way: [latency_ms(way, trace, each.started_s, rtt_ms) for each in requests] for way in ways}
    fixed = min(ways, key=lambda way: fmean(table[way]))
    best_each_ms = fmean(map(min, zip(*table.values(), strict=True)))
    return Comparison(fmean(each.latency_ms for each in requests), best_each_ms, fmean(table[fixed]), fixed)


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
        return cls(trace, requests, compare(requests, ways, trace, rtt_ms))

    @property
    def switches(self) -> int:
        return sum(one.way is not other.way for one, other in pairwise(self.requests))


def replay(ways: Sequence[Way], trace: Trace, rtt_ms: float, interval_ms: float = 0) -> list[Request]:
    """Once through the trace. A request starts when the last is answered, and `interval_ms` after it began at least."""
    interval_ms = max(interval_ms, 1e3 * trace.duration_s / _MOST_REQUESTS)
    chooser, now_s, requests = Chooser(ways, rtt_ms), 0.0, []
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
        now_s = max(ended_s, math.nextafter(now_s + interval_ms / 1e3, math.inf))
    return requests
