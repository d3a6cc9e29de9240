"""A traced model as layers and the tensors between them, and the cuts that it offers."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import torch
from torch import fx, nn
from torch.overrides import TorchFunctionMode

from profiler.calls.example import Example, tensors_in
from profiler.encodings.codecs import Codec, Part
from profiler.encodings.normalization import Normalization, recognise
from profiler.graph import branches
from profiler.graph.capture import Capture, capture, is_static, needed_for
from profiler.graph.layers import INPUT, Layering, LayerOps, count, module_calls
from profiler.graph.op_costs import FREE, op_name
from splitcore.errors import InputError, unknown
from splitcore.layer_graph import Head, LayerGraph
from splitcore.profile import MINIMUM_CUT, Cut, Flow, Layer, Profile


class TracedNetwork:
    """Build inside `evaluating(model)`. `image`: the first input's normalisation, None to detect it, or False.

    With a `batch` that is built into the model, all figures are one sample's share.
    """

    def __init__(
        self,
        model: nn.Module,
        example: Example,
        encoding: str,
        image: Normalization | bool | None,
        *,
        captured: Capture | None = None,
        batch: int = 1,
    ) -> None:
        self.encoding, self.batch, self.input_names = encoding, batch, example.names(model)
        self.image = _normalization(example.tensors[0], image)
        self.captured = captured or capture(model, example)
        self.counts = count(self.captured, batch)
        self.layering = Layering(self.captured, self.counts)
        self.groups = {group.name: group for group in self.layering.groups}

        readers: dict[fx.Node, list[str]] = {node: [] for node in self.captured.inputs}
        for group in self.groups.values():
            for node in group.reads:
                readers.setdefault(node, []).append(group.name)
        for node in self.layering.returned | self.layering.live:
            readers.setdefault(node, [])
        self.tensors = list(readers)  # the node behind each flow
        self.flows = [
            Flow(
                source=self._source(node),
                readers=names,
                returned=node in self.layering.returned,
                upload_bytes=sum(part.size_bytes for part in self.codec(node).parts),
            )
            for node, names in readers.items()
        ]
        self.layers = [self._layer(group) for group in self.groups.values()]
        self.graph = LayerGraph(self.layers, self.flows)

    @cached_property
    def cuttable(self) -> LayerGraph:
        """The layers that a head may hold, with the same flows. What is live at a branch point counts as returned."""
        if not self.captured.branch:
            return self.graph
        branch_point, layering = self.captured.branch_point, self.layering
        names = {name for name, group in self.groups.items() if branch_point and not layering.is_past_branch(group)}
        flows = [
            Flow(
                source=flow.source if flow.source in names else None,
                readers=[name for name in flow.readers if name in names],
                returned=node in layering.live,
                upload_bytes=flow.upload_bytes,
            )
            for node, flow in zip(self.tensors, self.flows, strict=True)
        ]
        return LayerGraph([layer for layer in self.layers if layer.name in names], flows)

    @property
    def macs(self) -> int:
        return sum(layer.macs for layer in self.layers)

    @property
    def result_bytes(self) -> int:
        return sum(map(self.counts.size_bytes, set(self.captured.output_nodes)))

    @cached_property
    def dtypes(self) -> set[torch.dtype]:
        return {tensor.dtype for tensor in tensors_in(list(self.counts.result.values()))}

    def _source(self, node: fx.Node) -> str | None:
        return self.layering.owner[node].name if node in self.layering.owner else None

    def outputs_of(self, group: LayerOps) -> list[fx.Node]:
        return [node for node, flow in zip(self.tensors, self.flows, strict=True) if flow.source == group.name]

    def _layer(self, group: LayerOps) -> Layer:
        results = [self.counts.result[node] for node in self.outputs_of(group)]
        shape = list(max(results, key=torch.numel).shape)
        return Layer(
            name=group.name,
            op=op_name(group.nodes[0].target),
            inputs=list(dict.fromkeys(self._source(node) or INPUT for node in group.reads)),
            macs=group.cost.macs,
            flops=group.cost.flops,
            output_shape=shape[1:] if shape[:1] == [1] else shape,
            output_bytes=sum(result.nbytes for result in results),
        )

    @cached_property
    def exposing(self) -> dict[fx.Node, set[str]]:
        """Tensors that give inputs away, and which: made from them alone with no MACs, or holding a copy of such."""
        exposed = {node: {name} for node, name in zip(self.captured.inputs, self.input_names, strict=True)}
        mixed: set[fx.Node] = set()
        for node in self.captured.nodes:
            sources = set(node.all_input_nodes)
            names = {name for source in sources for name in exposed.get(source, ())}
            copies = op_name(node.target) in FREE or getattr(node.target, "is_view", False)
            if names and (copies or not (self.counts.cost[node].macs or sources & mixed)):
                exposed[node] = names
            elif names or sources & mixed:
                mixed.add(node)
        return exposed

    def part(self, node: fx.Node) -> Part:
        result = self.counts.result[node]
        return Part(tuple(result.shape), result.dtype, is_static(node) and node not in self.captured.past_branch)

    def codec(self, node: fx.Node, encoding: str | None = None) -> Codec:
        image = self.image if node is self.captured.inputs[0] else None
        return Codec(self.part(node), encoding or self.encoding, image)

    def plain_codecs(self, nodes: Sequence[fx.Node]) -> list[Codec]:
        """With no compression, but that an image is sent as pixels."""
        return [self.codec(node, "float32") for node in nodes]

    def module(self, inputs: Sequence[fx.Node], outputs: Sequence[Any]) -> fx.GraphModule:
        """A module from `inputs` to a tuple of `outputs`, holding only the weights that it uses."""
        needed, captured = needed_for(outputs, inputs), self.captured
        graph, attributes = fx.Graph(tracer_cls=_UnpicklingTracer), {}
        copies: dict[fx.Node, Any] = {node: graph.placeholder(f"input_{index}") for index, node in enumerate(inputs)}
        for node, value in captured.constants.items():
            if node in needed and isinstance(value, torch.Tensor | nn.Module):
                attributes[name := f"model.{captured.names.get(node, node.name)}"] = value
                copies[node] = graph.get_attr(name)
            elif node in needed:
                copies[node] = value
        for node in captured.inputs[0].graph.nodes:
            if node in needed and node.op == "call_function":
                args, kwargs = fx.node.map_arg((node.args, node.kwargs), copies.__getitem__)
                copies[node] = graph.create_node("call_function", node.target, args, kwargs, f"op_{node.name}")
        graph.output(tuple(fx.node.map_arg(tuple(outputs), copies.__getitem__)))
        return fx.GraphModule(attributes, graph).eval()


class _UnpicklingTracer(fx.Tracer, TorchFunctionMode):
    """fx traces a module's code again when it is unpickled, and overlooks a free size in a list, as in `ones([1, n])`.

    So this records every op.
    """

    def trace(self, *args: Any, **kwargs: Any) -> fx.Graph:
        with self:
            return super().trace(*args, **kwargs)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if isinstance(func, torch._ops.OpOverload):
            return self.create_proxy("call_function", func, args, kwargs or {})
        return func(*args, **kwargs or {})


def _normalization(first: torch.Tensor, image: Normalization | bool | None) -> Normalization | None:
    if image is False:
        return None
    found = image if isinstance(image, Normalization) else recognise(first)
    if image and not (found and found.describes(first)):
        raise InputError(
            "the first input is not a floating-point [batch, channels, height, width] of normalised pixels"
        )
    return found


def offered_heads(network: TracedNetwork) -> dict[str, Head]:
    """Every prefix of the execution order, named by its last layer, and the minimum cuts that are no prefix."""
    names, graph = list(network.groups), network.cuttable
    prefixes = {frozenset(names[:count]): name for count, name in enumerate([INPUT, *names])}
    heads = {head: name for head, name in prefixes.items() if _can_cut(network, head)}
    for head in graph.minimum_cuts() + graph.minimum_cuts(keep_inputs=True) if graph.sources else ():
        heads.setdefault(head, MINIMUM_CUT + "+".join(graph.frontier(head)))
    return {heads[head]: head for head in sorted(heads, key=lambda head: (network.graph.flops(head), len(head)))}


def _can_cut(network: TracedNetwork, head: Head) -> bool:
    return len(head) == len(network.groups) or head <= network.cuttable.sources.keys()


def find_head(network: TracedNetwork, cut: str) -> Head:
    """`cut` is `input`, a layer (with all before it), or layers and modules joined by + (with what they need)."""
    names = [INPUT, *network.groups]
    if cut in names:
        head = frozenset(names[1 : names.index(cut) + 1])
    else:
        parts = str(cut).removeprefix(MINIMUM_CUT).split("+")
        head = network.graph.closure(layer for part in parts for layer in _layers_of(network, part))
    if not _can_cut(network, head):
        raise InputError(f"cannot cut at {cut!r}: {branches.advice(str(network.captured.branch))}")
    return head


def _layers_of(network: TracedNetwork, name: str) -> set[str]:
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


def crossing_flows(network: TracedNetwork, head: Head) -> list[int]:
    if len(head) == len(network.groups):
        return []
    if network.captured.branch and not head:  # another branch may read an input that this one does not
        return list(range(len(network.captured.inputs)))
    return network.cuttable.crossing(head)


def crossing_nodes(network: TracedNetwork, head: Head) -> list[fx.Node]:
    return [network.tensors[index] for index in crossing_flows(network, head)]


def check_profile_fits(profile: Profile, network: TracedNetwork) -> None:
    """Raise if the profile was made for another input or result. What it does not state is not compared."""
    captured, stated, again = network.captured, profile.input, "make it again with the same flags"
    shapes = [list(tensor.shape) for tensor in captured.example.tensors]
    if stated and stated.shapes and (stated.shapes, stated.image) != (shapes, network.image is not None):
        kind = "an image" if stated.image else "no image"
        raise InputError(f"the profile of {profile.model} is for the input shape {stated.shapes}, {kind}; {again}")
    is_fixed = not captured.branch and all(map(is_static, captured.output_nodes))
    if profile.layers and is_fixed and profile.result_bytes != network.result_bytes:
        sizes = f"a result of {profile.result_bytes:,} bytes, not {network.result_bytes:,}"
        raise InputError(f"the profile of {profile.model} is for {sizes}, as from another --returns; {again}")


def describe_cut(network: TracedNetwork, name: str, head: Head) -> Cut:
    crossing = crossing_flows(network, head)
    is_last = len(head) == len(network.groups)
    needed = needed_for(network.captured.outputs if is_last else [network.tensors[index] for index in crossing])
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
        varies=not all(is_static(node) for name in head for node in network.groups[name].nodes),
        inputs_sent=sorted(exposed) if len(set(network.input_names)) > 1 else None,
    )
