"""The cuts that are best by measured times. A profile lists those that are best by FLOPs, which may be others."""

from typing import NamedTuple

from splitcore.crossings import sends_input
from splitcore.layer_graph import LayerGraph
from splitcore.profile import Cut, Profile


class TimedCut(NamedTuple):
    cut: Cut
    head_ms: float  # on the device profile's host
    tail_ms: float  # on the server profile's


def timed_cuts(device: Profile, server: Profile, device_weight: float, server_weight: float) -> list[TimedCut]:
    """The minimum cuts, at any link rate, of the weighted times of head and tail, unless the profile lists them."""
    device_ms, server_ms = _layer_times_ms(device), _layer_times_ms(server)
    if not (device.flows and device_ms) or device_ms.keys() != server_ms.keys() or device.data_dependent_branch:
        return []
    more_ns = {
        name: round(1e6 * (device_weight * device_ms[name] - server_weight * server_ms[name])) for name in device_ms
    }
    graph, by_flops = LayerGraph(device.layers, device.flows, more_ns), LayerGraph(device.layers, device.flows)
    listed = {graph.closure(cut.after): cut for cut in device.cuts if cut.after is not None}
    private = [head for head, cut in listed.items() if not sends_input(device, cut)]
    return [
        TimedCut(
            Cut(
                name="min:" + "+".join(graph.frontier(head)),
                device_flops=by_flops.flops(head),
                upload_bytes=graph.upload_bytes(head),
                sends_input=not any(head >= earlier for earlier in private),
                accuracy=device.accuracy if device.encoding == "float32" else None,
            ),
            sum(time_ms for name, time_ms in device_ms.items() if name in head),
            sum(time_ms for name, time_ms in server_ms.items() if name not in head),
        )
        for head in dict.fromkeys(graph.minimum_cuts() + graph.minimum_cuts(keep_inputs=True))
        if head not in listed and 0 < len(head) < len(device.layers)
    ]


def _layer_times_ms(profile: Profile) -> dict[str, float]:
    """Scaled to add up to the last cut's time. Empty unless every layer has one."""
    times_ms = {layer.name: layer.time_ms for layer in profile.layers if layer.time_ms is not None}
    if len(times_ms) < len(profile.layers) or not sum(times_ms.values()):
        return {}
    scale = 1e3 * profile.head_times_s()[-1] / sum(times_ms.values())
    return {name: time_ms * scale for name, time_ms in times_ms.items()}
