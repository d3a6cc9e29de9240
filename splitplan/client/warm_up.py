"""Before the first request: make each split option's halves ready, time them, and predict its latency."""

import math
import time
from collections.abc import Callable
from statistics import median
from typing import Any, TypeVar

from optimizer.advice import Conditions, Prediction, predict_cut
from splitcore.errors import InputError
from splitcore.profile import Cut, Profile
from splitplan.client.selection import Way
from splitplan.runtime.candidates import worth_using, worth_using_in_a_crowd
from splitplan.runtime.halves import Device, Halves, Upload

T = TypeVar("T")

_REHEARSAL_S, _MOST_REHEARSALS = 0.05, 9


def rehearse_one(device: Device, cut: str, encoding: str | None, slowdown: float) -> dict[Way, Halves]:
    halves = device.halves(cut, encoding)
    return {_timed_way(device, halves, cut, None, slowdown): halves}


def rehearse_all(
    device: Device, options: Profile, max_drop: float | None, slowdown: float, crowd: bool = False
) -> dict[Way, Halves]:
    """The ways that `--cut auto` chooses among. If the device can finish alone, that is the last."""
    found = {}
    choices = worth_using_in_a_crowd(options, max_drop) if crowd else worth_using(options, max_drop)
    for choice in choices[: None if device.has_tail else -1]:
        halves = device.halves(choice.cut.name, choice.other.name if choice.other else options.encoding)
        if halves.keeps_state:
            raise InputError("--cut auto cannot move a cut, since each half keeps its own layers' cache")
        found[_timed_way(device, halves, choice.cut.name, choice.way.upload_bytes, slowdown)] = halves
    return found


def _timed_way(device: Device, halves: Halves, cut: str, mean_bytes: float | None, slowdown: float) -> Way:
    """Until the server has said otherwise, it is taken to be as fast as the device before its slowdown."""
    upload, head_ms, finish_ms = _timed_alone(halves, device)
    way = Way(cut, halves.encoding, mean_bytes or upload.sent_bytes, head_ms * slowdown)
    if halves.encoding:
        way.server_ms, way.finish_ms = finish_ms if halves.can_finish else 0, finish_ms * slowdown
    return way


def _timed_alone(halves: Halves, device: Device) -> tuple[Upload, float, float]:
    """The example's upload, and the ms of the head and of finishing."""
    halves.prepare(*device.example())
    upload, head_ms = _usual_ms(lambda call: halves.head(*call), device.example)
    return upload, head_ms, _usual_ms(halves.finish, lambda: upload)[1] if halves.can_finish else math.inf


def _usual_ms(work: Callable[[Any], T], given: Callable[[], Any]) -> tuple[T, float]:
    """The median, after a warm-up."""
    spans_s: list[float] = []
    while len(spans_s) < 2 or (sum(spans_s[1:]) < _REHEARSAL_S and len(spans_s) <= _MOST_REHEARSALS):
        argument, began_s = given(), time.perf_counter()
        result = work(argument)
        spans_s.append(time.perf_counter() - began_s)
    return result, 1e3 * median(spans_s[1:])


def predict_way(way: Way, rtt_ms: float, uplink_mbps: float | None) -> Prediction:
    """An unpaced upload is predicted to take only the round trip. A silent server is predicted like the device."""
    link = Conditions.model_construct(uplink_mbps=uplink_mbps or math.inf, rtt_ms=rtt_ms)
    cut = Cut(name=way.cut, upload_bytes=round(way.upload_bytes))
    return predict_cut(cut, 0, way.device_ms, way.server_ms if way.encoding else None, link)
