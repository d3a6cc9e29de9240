"""A traced model as layers and the tensors between them, from which any part can be made runnable."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import fx, nn

from profiler.calling.example import Example
from profiler.encodings.codec import Codec, Part, check_encoding
from profiler.encodings.normalization import Normalization, recognise
from profiler.graph.capture import capture, is_static
from profiler.graph.counting import count
from profiler.graph.layers import INPUT, Group, Layering
from profiler.graph.op_costs import FREE, op_name
from splitcore.errors import InputError
from splitcore.layer_graph import LayerGraph
from splitcore.profile import Flow, Layer


class Network:
    """Build inside `evaluating(model)`. `image`: the first input's normalisation, None to detect it, or False."""

    def __init__(self, model: nn.Module, example: Example, encoding: str, image: Normalization | bool | None) -> None:
        check_encoding(encoding)
        self.encoding = encoding
        self.image = _normalization(example.tensors[0], image)
        self.captured = capture(model, example)
        self.counts = count(self.captured)
        self.layering = Layering(self.captured, self.counts)
        self.groups = {group.name: group for group in self.layering.groups}

        readers: dict[fx.Node, list[str]] = {node: [] for node in self.captured.inputs}
        for group in self.groups.values():
            for node in group.reads:
                readers.setdefault(node, []).append(group.name)
        for node in self.layering.returned:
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
    def exposing(self) -> set[fx.Node]:
        """Tensors that give the input away: made from it alone with no MACs, or holding a copy of such a one."""
        exposed = set(self.captured.inputs)
        mixed: set[fx.Node] = set()
        for node in self.captured.nodes:
            sources = set(node.all_input_nodes)
            copies = op_name(node.target) in FREE or getattr(node.target, "is_view", False)
            if sources & exposed and (copies or not (self.counts.cost[node].macs or sources & mixed)):
                exposed.add(node)
            elif sources & exposed or sources & mixed:
                mixed.add(node)
        return exposed

    def part(self, node: fx.Node) -> Part:
        result = self.counts.result[node]
        return Part(tuple(result.shape), result.dtype, is_static(node))

    def codec(self, node: fx.Node) -> Codec:
        return Codec(self.part(node), self.encoding, self.image if node is self.captured.inputs[0] else None)

    def needed(self, outputs: Iterable[Any], given: Iterable[fx.Node] = ()) -> set[fx.Node]:
        """The ops and constants that it takes to compute `outputs` from `given`."""
        found, stop = set(), set(given)
        pending = [node for node in outputs if isinstance(node, fx.Node)]
        while pending:
            if (node := pending.pop()) not in found and node not in stop:
                found.add(node)
                pending += node.all_input_nodes
        return found

    def module(self, inputs: Sequence[fx.Node], outputs: Sequence[Any]) -> fx.GraphModule:
        """A module from `inputs` to a tuple of `outputs`, holding only the weights that it uses."""
        needed, captured = self.needed(outputs, inputs), self.captured
        graph, attributes = fx.Graph(), {}
        copies: dict[fx.Node, Any] = {node: graph.placeholder(f"input_{index}") for index, node in enumerate(inputs)}
        for node, value in captured.constants.items():
            if node in needed and isinstance(value, torch.Tensor | nn.Module):
                attributes[name := f"model.{captured.names.get(node, node.name)}"] = value
                copies[node] = graph.get_attr(name)
            elif node in needed:
                copies[node] = value
        for node in captured.nodes:
            if node in needed:
                args, kwargs = fx.node.map_arg((node.args, node.kwargs), copies.__getitem__)
                copies[node] = graph.create_node("call_function", node.target, args, kwargs, f"op_{node.name}")
        graph.output(tuple(fx.node.map_arg(tuple(outputs), copies.__getitem__)))
        return fx.GraphModule(attributes, graph).eval()


def _normalization(first: torch.Tensor, image: Normalization | bool | None) -> Normalization | None:
    if image is False:
        return None
    found = image if isinstance(image, Normalization) else recognise(first)
    if image and not (found and found.describes(first)):
        raise InputError("the first input is not a float32 [batch, channels, height, width] of normalised pixels")
    return found
