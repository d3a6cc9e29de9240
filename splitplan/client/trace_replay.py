"""What `--cut auto` would do on a recorded link, with the client's own selector and no server.

Unlike the fleet's simulator, this is a closed loop of one device: each request waits for the answer to the last, and
its split option depends on what that one measured. So no queue forms, and there is no work for the queueing engine.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from random import Random
from statistics import fmean

from optimizer.advice import Advice
from splitcore.split_option import SplitOption
from splitcore.traces import Trace
from splitplan.client.selection import Selector

_MOST_REQUESTS = 20_000


@dataclass(frozen=True)
class ReplayedRequest:
    started_s: float
    option: SplitOption
    latency_ms: float
    finished_alone: bool


@dataclass(frozen=True)
class TraceReplay:
    """`auto` beside two baselines, each of which goes through the trace on its own clock.

    At another's moments, one outage would be charged to a baseline once for each request that the other made in it.
    """

    trace: Trace
    auto: Sequence[ReplayedRequest]
    best_each: Sequence[ReplayedRequest]  # with the best option for each request, known in hindsight
    best_fixed: Sequence[ReplayedRequest]  # all with the option that has the least mean

    @property
    def switches(self) -> int:
        return sum(one.option is not other.option for one, other in pairwise(self.auto))


def replay_advice(advice: Advice, trace: Trace, interval_ms: float) -> TraceReplay:
    """Among the options that `advice` ranks. A client has one server: the first in the ranking."""
    (on_device,) = (each for each in advice.ranking if each.encoding is None)
    remote = [each for each in advice.ranking if each.encoding]
    remote = [each for each in remote if each.server == remote[0].server]
    # Of a cut's encodings, the one with the least work comes last, and stays.
    head_ms = {each.cut: each.device_ms for each in sorted(remote, key=lambda each: -each.device_ms)}
    options = [replace(each, finish_ms=max(on_device.device_ms - head_ms[each.cut], 0)) for each in remote]
    options.append(replace(on_device))
    rtt_ms = remote[0].transfer_ms - remote[0].upload_ms if remote else 0
    return with_baselines(replay_auto(options, trace, rtt_ms, interval_ms), options, trace, rtt_ms, interval_ms)


def replay_auto(
    options: Sequence[SplitOption], trace: Trace, rtt_ms: float, interval_ms: float = 0
) -> list[ReplayedRequest]:
    """Once through the trace. A request starts when the last is answered, and `interval_ms` after it began at least."""
    selector, now_s, requests = Selector(options, rtt_ms, random=Random(0)), 0.0, []
    probe: tuple[float, int, float] | None = None  # under way: its start, its size and its end
    while now_s < trace.duration_s:
        if probe and probe[2] <= now_s:
            selector.sent(probe[2], probe[1], 1e3 * (probe[2] - probe[0]), 0)
            probe = None
        option = selector.choose()
        asked_s, taken_ms, alone = now_s + option.device_ms / 1e3, option.device_ms, False
        if option.encoding:
            served_ms = _latency_ms(option, trace, now_s, rtt_ms)
            taken_ms = min(served_ms, option.device_ms + selector.hedge_after_ms(option) + option.finish_ms)
            ended_s, alone, probe = now_s + taken_ms / 1e3, taken_ms < served_ms, None
            carried = min(trace.carried_bytes(ended_s) - trace.carried_bytes(asked_s), option.upload_bytes)
            transfer_ms = min(taken_ms, served_ms - option.edge_ms) - option.device_ms
            selector.sent(ended_s, max(carried, 1), transfer_ms, 0)
        requests.append(ReplayedRequest(now_s, option, taken_ms, alone))
        ended_s = now_s + taken_ms / 1e3
        if not probe and (size_bytes := selector.probe_bytes(ended_s)) is not None:
            probe = ended_s, size_bytes, trace.arrival_s(ended_s, size_bytes) + rtt_ms / 1e3
        now_s = _next_start_s(requests[-1], trace, interval_ms)
    return requests


def with_baselines(
    auto: Sequence[ReplayedRequest], options: Sequence[SplitOption], trace: Trace, rtt_ms: float, interval_ms: float = 0
) -> TraceReplay:
    def taking_the_best_of(choices: Sequence[SplitOption]) -> list[ReplayedRequest]:
        now_s, made = 0.0, list[ReplayedRequest]()
        while now_s < trace.duration_s:
            offers = (ReplayedRequest(now_s, x, _latency_ms(x, trace, now_s, rtt_ms), False) for x in choices)
            made.append(min(offers, key=lambda each: each.latency_ms))
            now_s = _next_start_s(made[-1], trace, interval_ms)
        return made

    best_fixed = min((taking_the_best_of([option]) for option in options), key=mean_ms)
    return TraceReplay(trace, auto, taking_the_best_of(options), best_fixed)


def mean_ms(requests: Sequence[ReplayedRequest]) -> float:
    return fmean(each.latency_ms for each in requests)


def worst_ms(requests: Sequence[ReplayedRequest]) -> float:
    return max(each.latency_ms for each in requests)


def _latency_ms(option: SplitOption, trace: Trace, started_s: float, rtt_ms: float) -> float:
    """Of one request that waits for its answer, however long."""
    if option.encoding is None:
        return option.device_ms
    uploaded_s = trace.arrival_s(started_s + option.device_ms / 1e3, option.upload_bytes)
    return 1e3 * (uploaded_s - started_s) + rtt_ms + option.edge_ms


def _next_start_s(last: ReplayedRequest, trace: Trace, interval_ms: float) -> float:
    pause_s = max(interval_ms / 1e3, trace.duration_s / _MOST_REQUESTS)
    return max(last.started_s + last.latency_ms / 1e3, math.nextafter(last.started_s + pause_s, math.inf))
