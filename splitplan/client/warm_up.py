"""Before the first request: make each split option's halves ready, time them, and predict its latency."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from statistics import median
from typing import Any, TypeVar

from splitcore.errors import InputError
from splitcore.profile import Profile
from splitcore.split_option import OptionLimits, SplitOption
from splitplan.runtime.candidates import pareto_options, shared_server_options
from splitplan.runtime.halves import Backend, Halves

T = TypeVar("T")

_SAMPLING_S, _MOST_PASSES = 0.05, 9


def auto_options(backend: Backend, profile: Profile, limits: OptionLimits, shared: bool) -> list[SplitOption]:
    """Those among which `--cut auto` selects. If the device can finish alone, that is the last.

    `shared` adds the cuts that only pay while others compete for the server.
    """
    options = (shared_server_options if shared else pareto_options)(profile, limits)
    if not backend.has_tail and not (options := options[:-1]):
        raise InputError("this bundle has no tail, and no cut within the limits; export it with those limits")
    return options


def warm_up(backend: Backend, option: SplitOption, slowdown: float) -> tuple[SplitOption, Halves]:
    """The option with its encoding in full and its times here, and its halves. No encoding means the default.

    Until the server has said otherwise, it is taken to be as fast as the device before its slowdown.
    """
    halves = backend.halves(option.cut, option.encoding)
    halves.prepare(*backend.example())
    upload, head_ms = _median_ms(lambda call: halves.head(*call), backend.example)
    finish_ms = _median_ms(halves.finish, lambda: upload)[1] if halves.can_finish else math.inf
    upload_bytes = option.upload_bytes or upload.sent_bytes  # a profile has the mean over many inputs
    timed = replace(option, encoding=halves.encoding, upload_bytes=upload_bytes, device_ms=head_ms * slowdown)
    if halves.encoding:
        timed.edge_ms, timed.finish_ms = finish_ms if halves.can_finish else 0, finish_ms * slowdown
    return timed, halves


def _median_ms(work: Callable[[Any], T], given: Callable[[], Any]) -> tuple[T, float]:
    """With the work's result. The first pass is left out."""
    spans_s: list[float] = []
    while len(spans_s) < 2 or (sum(spans_s[1:]) < _SAMPLING_S and len(spans_s) <= _MOST_PASSES):
        argument, began_s = given(), time.perf_counter()
        result = work(argument)
        spans_s.append(time.perf_counter() - began_s)
    return result, 1e3 * median(spans_s[1:])


def predict_option(option: SplitOption, rtt_ms: float, uplink_mbps: float | None) -> SplitOption:
    """With its time on the link. An unpaced upload is predicted to take only the round trip."""
    upload_ms = 8e-3 * option.upload_bytes / (uplink_mbps or math.inf)
    return replace(option, upload_ms=upload_ms, return_ms=rtt_ms if option.encoding else 0)
