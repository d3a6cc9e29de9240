"""A traced model as layers and the tensors between them, from which any part can be made runnable."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import torch
from torch import fx, nn

from profiler.calling.example import Example, tensors_in
from profiler.encodings.codec import Codec, Part, check_encoding
from profiler.encodings.normalization import Normalization, recognise
from profiler.graph.capture import Capture, capture, is_static, needed_for
from profiler.graph.counting import count
from profiler.graph.layers import INPUT, Group, Layering
from profiler.graph.op_costs import FREE, op_name
from splitcore.errors import InputError
from splitcore.layer_graph import LayerGraph
from splitcore.profile import Flow, Layer


class Network:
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
        check_encoding(encoding)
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
        for node in self.layering.returned | self.layering.handed:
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
        """The layers that a head may hold, with the same flows. What a fork is handed counts as returned."""
        if not self.captured.branch:
            return self.graph
        fork, layering = self.captured.fork, self.layering
        names = {name for name, group in self.groups.items() if fork and not layering.is_past_fork(group)}
        flows = [
            Flow(
                source=flow.source if flow.source in names else None,
                readers=[name for name in flow.readers if name in names],
                returned=node in layering.handed,
                upload_bytes=flow.upload_bytes,
            )
            for node, flow in zip(self.tensors, self.flows, strict=True)
        ]
        return LayerGraph([layer for layer in self.layers if layer.name in names], flows)

    @cached_property
    def dtypes(self) -> set[torch.dtype]:
        return {tensor.dtype for tensor in tensors_in(list(self.counts.result.values()))}

    def _source(self, node: fx.Node) -> str | None:
        return self.layering.owner[node].name if node in self.layering.owner else None

    def outputs_of(self, group: Group) -> list[fx.Node]:
        return [node for node, flow in zip(self.tensors, self.flows, strict=True) if flow.source == group.name]

    def _layer(self, group: Group) -> Layer:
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
        return Part(tuple(result.shape), result.dtype, is_static(node) and node not in self.captured.past_fork)

    def codec(self, node: fx.Node, encoding: str | None = None) -> Codec:
        image = self.image if node is self.captured.inputs[0] else None
        return Codec(self.part(node), encoding or self.encoding, image)

    needed = staticmethod(needed_for)

    def module(self, inputs: Sequence[fx.Node], outputs: Sequence[Any]) -> fx.GraphModule:
        """A module from `inputs` to a tuple of `outputs`, holding only the weights that it uses."""
        needed, captured = needed_for(outputs, inputs), self.captured
        graph, attributes = fx.Graph(), {}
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


def _normalization(first: torch.Tensor, image: Normalization | bool | None) -> Normalization | None:
    if image is False:
        return None
    found = image if isinstance(image, Normalization) else recognise(first)
    if image and not (found and found.describes(first)):
        raise InputError(
            "the first input is not a floating-point [batch, channels, height, width] of normalised pixels"
        )
    return found
