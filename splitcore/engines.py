"""The engines that can run a server's tails, and a profile's times as each end will see them."""

import os
from collections.abc import Iterable
from importlib.util import find_spec

from splitcore.errors import InputError, unknown
from splitcore.layer_graph import LayerGraph
from splitcore.profile import Profile

ONNXRUNTIME, TORCH = ENGINES = "onnxruntime", "torch"


def asked_engine(given: str | None) -> str | None:
    """The given one, or else the environment's. None leaves the choice open."""
    engine = given or os.environ.get("SPLITPLAN_ENGINE") or None
    if engine and engine not in ENGINES:
        raise unknown("engine", engine, ENGINES)
    return engine


def has_onnx_extra() -> bool:
    return all(map(find_spec, ("onnx", "onnxscript", "onnxruntime")))


def engine_of(profile: Profile) -> str | None:
    """The one for which its times as a server hold. None if it does not say, as when it was written by hand."""
    host = profile.host
    return (host.engine or (TORCH if host.torch else None)) if host else None


def check_same_engine(what: str, timed: str | None, serving: str | None) -> None:
    if timed and serving and timed != serving:
        raise InputError(
            f"{what} has the times of {timed}, and the server runs {serving}. "
            f"Start it with --engine {timed}, or profile again with --engine {serving}"
        )


def on_a_device(profile: Profile) -> Profile:
    """With its heads' times scaled to the whole model's in one call, which a sum over layers may miss."""
    timing = profile.timing
    return _scaled(profile, timing.model_ms / timing.layer_sum_ms) if timing and timing.layer_sum_ms else profile


def has_engine_times(profile: Profile) -> bool:
    """Whether its layers were also timed on another engine than torch."""
    return bool(profile.layers) and all(layer.server_ms is not None for layer in profile.layers)


def on_a_server(profile: Profile) -> Profile:
    """With the times of its host's engine, for a lone request, in place of those of its heads and layers."""
    if not has_engine_times(profile):
        timing = profile.timing
        rested = timing.rested_ms / timing.layer_sum_ms if timing and timing.rested_ms and timing.layer_sum_ms else 1
        return _scaled(on_a_device(profile), rested)
    graph, times_ms = LayerGraph(profile.layers, profile.flows), {x.name: x.server_ms or 0 for x in profile.layers}
    heads = (graph.closure(cut.after or ()) for cut in profile.cuts)
    heads_ms = (sum(time_ms for name, time_ms in times_ms.items() if name in head) for head in heads)
    layers = [layer.model_copy(update={"time_ms": layer.server_ms}) for layer in profile.layers]
    return _with_heads(profile.model_copy(update={"layers": layers}), heads_ms)


def _scaled(profile: Profile, factor: float) -> Profile:
    return _with_heads(profile, (1e3 * factor * time_s for time_s in profile.head_times_s()))


def _with_heads(profile: Profile, times_ms: Iterable[float]) -> Profile:
    cuts = [cut.model_copy(update={"device_time_ms": x}) for cut, x in zip(profile.cuts, times_ms, strict=True)]
    return profile.model_copy(update={"cuts": cuts})
