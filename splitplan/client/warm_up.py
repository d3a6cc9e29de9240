"""Before the first request: make each split option's halves ready, time them, and predict its latency."""

import math
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from statistics import median
from typing import Any, TypeVar

from profiler.codec_registry import rate_factor_of
from profiler.encodings.h264 import X264
from profiler.inputs.sources import has_video_extra
from splitcore.errors import InputError, InputWarning
from splitcore.profile import Profile
from splitcore.split_option import OptionLimits, SplitOption
from splitplan.runtime.candidates import pareto_options, shared_server_options
from splitplan.runtime.halves import Backend, Halves
from splitplan.runtime.video_halves import VideoHalves, coding_ms, halves_of

T = TypeVar("T")

_SAMPLING_S, _MOST_PASSES = 0.05, 9


def auto_options(backend: Backend, profile: Profile, limits: OptionLimits, shared: bool) -> list[SplitOption]:
    """Those among which `--cut auto` selects. If the device can finish alone, that is the last.

    `shared` adds the cuts that only pay while others compete for the server.
    """
    videos = [each.name for cut in profile.cuts for each in cut.encodings if rate_factor_of(each.name)]
    if videos and not has_video_extra():
        warnings.warn(f"left out, with no video extra for them: {', '.join(videos)}", InputWarning, 3)
        profile = profile.model_copy(deep=True)
        for cut in profile.cuts:
            cut.encodings = [each for each in cut.encodings if each.name not in videos]
    options = (shared_server_options if shared else pareto_options)(profile, limits)
    if not backend.has_tail and not (options := options[:-1]):
        raise InputError("this bundle has no tail, and no cut within the limits; export it with those limits")
    return options


def warm_up(
    backend: Backend, option: SplitOption, slowdown: float, video_encoder: str = X264
) -> tuple[SplitOption, Halves]:
    """The option with its encoding in full and its times here, and its halves. No encoding means the default.

    Until the server has said otherwise, it is taken to be as fast as the device before its slowdown.
    """
    halves = halves_of(backend, option.cut, option.encoding)
    head, frame_ms = halves.head, 0.0
    if isinstance(halves, VideoHalves):
        halves.encoder_name, head = video_encoder, halves.staying
        frame_ms = coding_ms(halves.shape, halves.rate_factor, video_encoder)
    halves.prepare(*backend.example())
    upload, head_ms = _median_ms(lambda call: head(*call), backend.example)
    head_ms += frame_ms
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
