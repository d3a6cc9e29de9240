"""Which cuts a network offers, and what a cut's name means."""

import torch
from torch import fx

from profiler.graph import branches
from profiler.graph.capture import is_static
from profiler.graph.layers import INPUT, module_calls
from profiler.graph.network import Network
from splitcore.errors import InputError, unknown
from splitcore.layer_graph import Head
from splitcore.profile import Cut, Profile

_MINIMUM = "min:"


def offered_heads(network: Network) -> dict[str, Head]:
    """Every prefix of the execution order, named by its last layer, and the minimum cuts that are no prefix."""
    names, graph = list(network.groups), network.cuttable
    prefixes = {frozenset(names[:count]): name for count, name in enumerate([INPUT, *names])}
    heads = {head: name for head, name in prefixes.items() if _can_cut(network, head)}
    for head in graph.minimum_cuts() + graph.minimum_cuts(keep_inputs=True) if graph.sources else ():
        heads.setdefault(head, _MINIMUM + "+".join(graph.frontier(head)))
    return {heads[head]: head for head in sorted(heads, key=lambda head: (network.graph.flops(head), len(head)))}


def _can_cut(network: Network, head: Head) -> bool:
    return len(head) == len(network.groups) or head <= network.cuttable.sources.keys()


def find_head(network: Network, cut: str) -> Head:
    """`cut` is `input`, a layer (with all before it), or layers and modules joined by + (with what they need)."""
    names = [INPUT, *network.groups]
    if cut in names:
        head = frozenset(names[1 : names.index(cut) + 1])
    else:
        parts = str(cut).removeprefix(_MINIMUM).split("+")
        head = network.graph.closure(layer for part in parts for layer in _layers_of(network, part))
    if not _can_cut(network, head):
        raise InputError(f"cannot cut at {cut!r}: {branches.advice(str(network.captured.branch))}")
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
    if network.captured.branch and not head:  # another branch may read an input that this one does not
        return list(range(len(network.captured.inputs)))
    return network.cuttable.crossing(head)


def crossing_nodes(network: Network, head: Head) -> list[fx.Node]:
    return [network.tensors[index] for index in crossing_flows(network, head)]


def check_profile_fits(profile: Profile, network: Network) -> None:
    """Raise if the profile was made for another input or result. What it does not state is not compared."""
    captured, stated, again = network.captured, profile.input, "make it again with the same flags"
    shapes = [list(tensor.shape) for tensor in captured.example.tensors]
    if stated and stated.shapes and (stated.shapes, stated.image) != (shapes, network.image is not None):
        kind = "an image" if stated.image else "no image"
        raise InputError(f"the profile of {profile.model} is for the input shape {stated.shapes}, {kind}; {again}")
    results = {node for node in captured.outputs if isinstance(node, fx.Node)}
    size_bytes = sum(map(network.counts.size_bytes, results))
    is_fixed = not captured.branch and all(map(is_static, results))
    if profile.layers and is_fixed and profile.result_bytes != size_bytes:
        sizes = f"a result of {profile.result_bytes:,} bytes, not {size_bytes:,}"
        raise InputError(f"the profile of {profile.model} is for {sizes}, as from another --returns; {again}")


def describe_cut(network: Network, name: str, head: Head) -> Cut:
    crossing = crossing_flows(network, head)
    is_last = len(head) == len(network.groups)
    needed = network.needed(network.captured.outputs if is_last else [network.tensors[index] for index in crossing])
    constants = network.captured.constants
    used = constants if is_last and network.captured.branch else needed & constants.keys()
    weights = {id(constants[node]): constants[node] for node in used if node in network.captured.names}
    times_ms = [layer.time_ms for layer in network.layers if layer.name in head]
    exposed = {name for index in crossing for name in network.exposing.get(network.tensors[index], ())}
    return Cut(
        name=name,
        device_flops=network.graph.flops(head),
        upload_bytes=sum(network.flows[index].upload_bytes for index in crossing),
        after=network.graph.frontier(head),
        device_time_ms=None if network.layers[0].time_ms is None else sum(filter(None, times_ms)),
        head_bytes=sum(weight.nbytes for weight in weights.values() if isinstance(weight, torch.Tensor)),
        sends_input=bool(exposed),
        inputs_sent=sorted(exposed) if len(set(network.input_names)) > 1 else None,
    )
