"""Cuts in a graph of layers: what a head sends, and the minimum cuts by FLOPs or by measured times."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from splitcore.profile import Flow, Layer, Profile
from splitcore.split_option import SplitOption, sends_input

Head = frozenset[str]

_DEVICE, _EDGE = 0, 1
_UNCUTTABLE = 2**30  # SciPy's capacities are 32-bit integers
_STEEP = 1e3  # a work price this many times all bytes over all work is as good as an infinite one


class LayerGraph:
    """`work`, if given, stands in for the FLOPs: what a layer costs more on the device. That may be below zero."""

    def __init__(self, layers: Sequence[Layer], flows: Sequence[Flow], work: Mapping[str, int] | None = None) -> None:
        self.flows = flows
        self.layer_flops = dict(work or {layer.name: layer.flops for layer in layers})
        self.sources: dict[str, set[str]] = {layer.name: set() for layer in layers}
        for flow in flows:
            for reader in flow.readers if flow.source else ():
                self.sources[reader].add(str(flow.source))

    def closure(self, names: Iterable[str]) -> Head:
        """The layers with all that they depend on."""
        head, pending = set(), list(names)
        while pending:
            if (name := pending.pop()) not in head:
                head.add(name)
                pending += self.sources[name]
        return frozenset(head)

    def frontier(self, head: Head) -> list[str]:
        """The fewest layers whose closure is `head`, in execution order."""
        inner = {source for name in head for source in self.sources[name]}
        return [name for name in self.sources if name in head and name not in inner]

    def crossing(self, head: Head) -> list[int]:
        """The flows that exist on the device and that the tail still needs."""
        return [
            index
            for index, flow in enumerate(self.flows)
            if (flow.source is None or flow.source in head) and (flow.returned or not head.issuperset(flow.readers))
        ]

    def upload_bytes(self, head: Head) -> int:
        return sum(self.flows[index].upload_bytes for index in self.crossing(head))

    def flops(self, head: Head) -> int:
        return sum(self.layer_flops[name] for name in head)

    def minimum_cuts(self, keep_inputs: bool = False) -> list[Head]:
        """The heads with the least latency at some link rate, for an edge that is faster than the device.

        Latency is a constant plus bytes + `work_price` x device FLOPs, so these are the corners of a lower convex
        hull. Each minimum cut at the slope between two known corners finds another or shows that there is none.
        """
        inputs = [flow for flow in self.flows if flow.source is None and keep_inputs]
        if any(flow.returned for flow in inputs):
            return []
        least = self.closure(reader for flow in inputs for reader in flow.readers)
        smallest = self.minimum_cut(0, least)
        gains = -sum(min(flops, 0) for flops in self.layer_flops.values())
        lightest = (
            self.minimum_cut(_STEEP * sum(flow.upload_bytes for flow in self.flows) / gains, least) if gains else least
        )
        found, spans = dict.fromkeys([lightest, smallest]), [(lightest, smallest)]
        while spans:
            left, right = spans.pop()
            more_flops = self.flops(right) - self.flops(left)
            fewer_bytes = self.upload_bytes(left) - self.upload_bytes(right)
            if more_flops > 0 and fewer_bytes > 0:
                middle = self.minimum_cut(fewer_bytes / more_flops, least)
                saved_bytes = self.upload_bytes(left) - self.upload_bytes(middle)
                if saved_bytes * more_flops > fewer_bytes * (self.flops(middle) - self.flops(left)):
                    found[middle] = None
                    spans += [(left, middle), (middle, right)]
        return list(found)

    def minimum_cut(self, work_price: float, pinned: Head = frozenset()) -> Head:
        """The head, holding `pinned`, with the least upload bytes + `work_price` x device FLOPs, by a maximum flow."""
        from scipy.sparse import csr_array  # only here, since a device has no SciPy
        from scipy.sparse.csgraph import breadth_first_order, maximum_flow

        node = {name: 2 + index for index, name in enumerate(self.sources)}
        forgone = -work_price * sum(min(flops, 0) for flops in self.layer_flops.values())
        scale = _UNCUTTABLE / 4 / max(self.upload_bytes(pinned) + forgone, 1)  # the answer costs no more than `pinned`
        arcs: dict[tuple[int, int], float] = {(_DEVICE, node[name]): _UNCUTTABLE for name in pinned}
        for name, flops in self.layer_flops.items():
            if name not in pinned:
                arcs[(node[name], _EDGE) if flops >= 0 else (_DEVICE, node[name])] = work_price * abs(flops) * scale
            for source in self.sources[name]:  # data may not come back from the edge
                arcs[node[name], node[source]] = _UNCUTTABLE
        for index, flow in enumerate(self.flows, 2 + len(node)):  # a node a tensor, so that it is charged once
            arcs[node[flow.source] if flow.source else _DEVICE, index] = flow.upload_bytes * scale
            for reader in [node[name] for name in flow.readers] + [_EDGE] * flow.returned:
                arcs[index, reader] = _UNCUTTABLE
        size = 2 + len(node) + len(self.flows)
        capacities = np.minimum(list(arcs.values()), _UNCUTTABLE).round().astype(np.int32)
        tails, heads = np.array(list(arcs), np.int32).T
        network = csr_array((capacities, (tails, heads)), shape=(size, size))
        residual = network - maximum_flow(network, _DEVICE, _EDGE).flow
        residual.eliminate_zeros()
        reached = set(breadth_first_order(residual, _DEVICE, return_predecessors=False).tolist())
        return frozenset(name for name, index in node.items() if index in reached)


def timed_cuts(device: Profile, server: Profile, device_weight: float, server_weight: float) -> list[SplitOption]:
    """The minimum cuts, at any link rate, of the weighted times of head and tail, unless the profile lists them.

    Each is in the profile's own encoding, with the unweighted times on the two profiles' hosts.
    """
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
        SplitOption(
            "min:" + "+".join(graph.frontier(head)),
            device.encoding,
            graph.upload_bytes(head),
            device_ms=sum(time_ms for name, time_ms in device_ms.items() if name in head),
            edge_ms=sum(time_ms for name, time_ms in server_ms.items() if name not in head),
            accuracy=device.accuracy if device.encoding == "float32" else None,
            sends_input=not any(head >= earlier for earlier in private),
            head_flops=by_flops.flops(head),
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
