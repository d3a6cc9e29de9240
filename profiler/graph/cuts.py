"""Which cuts a network offers, and what a cut's name means."""

import torch

from profiler.graph import branches
from profiler.graph.layers import INPUT, module_calls
from profiler.graph.network import Network
from splitcore.errors import InputError, unknown
from splitcore.layer_graph import Head
from splitcore.profile import Cut

_MINIMUM = "min:"


def offered_heads(network: Network) -> dict[str, Head]:
    """Every prefix of the execution order, named by its last layer, and the minimum cuts that are no prefix."""
    names, graph = list(network.groups), network.graph
    heads = {frozenset(names[:count]): name for count, name in enumerate([INPUT, *names])}
    if network.captured.branch:
        return {INPUT: frozenset(), names[-1]: frozenset(names)}
    for head in graph.minimum_cuts() + graph.minimum_cuts(keep_inputs=True):
        heads.setdefault(head, _MINIMUM + "+".join(graph.frontier(head)))
    return {heads[head]: head for head in sorted(heads, key=lambda head: (graph.flops(head), len(head)))}


def find_head(network: Network, cut: str) -> Head:
    """`cut` is `input`, a layer (with all before it), or layers and modules joined by + (with what they need)."""
    names = [INPUT, *network.groups]
    if cut in names:
        head = frozenset(names[1 : names.index(cut) + 1])
    else:
        parts = str(cut).removeprefix(_MINIMUM).split("+")
        head = network.graph.closure(layer for part in parts for layer in _layers_of(network, part))
    if network.captured.branch and 0 < len(head) < len(network.groups):
        raise InputError(branches.advice(network.captured.branch))
    return head


def _layers_of(network: Network, name: str) -> set[str]:
    """A layer itself, or the layers that hold the ops of a module's first call."""
    if name in network.groups:
        return {name}
    calls: dict[str, set[str]] = {}
    for node, group in network.layering.owner.items():
        for call, path in module_calls(node).items():
            if name and path == name:
                calls.setdefault(call, set()).add(group.name)
    if not calls:
        raise unknown("cut", name, [INPUT, *network.groups])
    return next(iter(calls.values()))


def crossing_flows(network: Network, head: Head) -> list[int]:
    if len(head) == len(network.groups):
        return []
    if network.captured.branch:  # another branch may read an input that this one does not
        return list(range(len(network.captured.inputs)))
    return network.graph.crossing(head)


def describe_cut(network: Network, name: str, head: Head) -> Cut:
    crossing = crossing_flows(network, head)
    is_last = len(head) == len(network.groups)
    needed = network.needed(network.captured.outputs if is_last else [network.tensors[index] for index in crossing])
    constants = network.captured.constants
    used = constants if is_last and network.captured.branch else needed & constants.keys()
    weights = {id(constants[node]): constants[node] for node in used}
    times_ms = [layer.time_ms for layer in network.layers if layer.name in head]
    return Cut(
        name=name,
        device_flops=network.graph.flops(head),
        upload_bytes=sum(network.flows[index].upload_bytes for index in crossing),
        after=network.graph.frontier(head),
        device_time_ms=None if network.layers[0].time_ms is None else sum(filter(None, times_ms)),
        head_bytes=sum(weight.nbytes for weight in weights.values() if isinstance(weight, torch.Tensor)),
        sends_input=any(network.tensors[index] in network.exposing for index in crossing),
    )
