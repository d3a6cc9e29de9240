"""A bundle's profile, with the times of this device."""

import time
from collections import defaultdict
from statistics import median

from profiler.measuring.hosts import describe_processor
from splitcore.errors import InputError
from splitcore.profile import Profile
from splitplan.runtime.bundles.reading import Bundle

_FEWEST_PASSES, _MOST_PASSES = 5, 300
_SAMPLING_S = 1.0


def timed_profile(bundle: Bundle, threads: int | None = None) -> Profile:
    """The stages run in order, pass after pass, as in a real inference. Each cut's encodings are timed on the way."""
    device, manifest, result = bundle.device, bundle.manifest, bundle.profile.model_copy(deep=True)
    if not manifest.has_tail:
        raise InputError("advise needs the whole model's time on the device, and this bundle has no tail")
    coders = {
        (place.name, x.encoding): device.halves(place.name, x.encoding)
        for place in manifest.cuts
        for x in place.codings
    }
    times_ms: dict[tuple[str, str | None], list[float]] = defaultdict(list)
    passes, ends_s = 0, time.perf_counter() + _SAMPLING_S
    while passes <= _FEWEST_PASSES or (passes <= _MOST_PASSES and time.perf_counter() < ends_s):
        values, done, passes = device.values_of(*device.example()), 0, passes + 1
        for place in manifest.cuts:
            began_s = time.perf_counter()
            values, done = device.advance(manifest.stages[done : place.stages], values), place.stages
            times_ms[place.name, None].append(1e3 * (time.perf_counter() - began_s))
        for key, halves in coders.items():
            began_s = time.perf_counter()
            halves.encoded(values)
            times_ms[key].append(1e3 * (time.perf_counter() - began_s))
    usual_ms, head_ms = {key: median(each[1:]) for key, each in times_ms.items()}, 0.0  # the first pass loads the files
    for cut in result.cuts:
        cut.device_time_ms = head_ms = head_ms + usual_ms[cut.name, None]
        cut.encode_ms = usual_ms.get((cut.name, result.encoding))
        for way in cut.encodings:
            shared_ms = (cut.encode_ms or 0) * (result.encoding == "float32")  # which advise adds to every encoding
            way.encode_ms = max(usual_ms[cut.name, way.name] - shared_ms, 0)
    result.host = describe_processor().model_copy(update={"threads": threads})
    return result
