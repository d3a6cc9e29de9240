"""A model's forward pass as a graph of ATen ops without in-place writes."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import fx, nn
from torch.export.graph_signature import InputKind, OutputKind

from profiler.calling.caches import MASK_KEYWORD, cache_tensors, is_cache
from profiler.calling.example import Example, tensors_in
from profiler.graph.branches import Fork
from profiler.graph.op_costs import SHAPE_ARGUMENT, op_name
from profiler.graph.quiet import quietly as quietly
from profiler.graph.sizes import SizeInputs
from profiler.graph.tracing import FreeDims, trace
from splitcore.errors import InputError

Weights = dict[str, torch.Tensor]  # by their names in the user's model


@dataclass(frozen=True)
class Capture:
    example: Example
    nodes: list[fx.Node]  # the ops that the result depends on, in execution order
    inputs: list[fx.Node]  # one for each of the example's tensors
    constants: dict[fx.Node, Any]  # all that never crosses: weights, subgraphs, settings, caches and free sizes
    names: dict[fx.Node, str]  # the weights' names in the user's model
    outputs: list[Any]
    out_spec: Any
    containers: set[str]  # the modules that have children
    branch: str | None  # the line where control flow depends on the data, if there is one
    fork: Fork | None
    handed: list[fx.Node]  # the fork's tensors
    past_fork: set[fx.Node]  # the ops that hold for the example's branch only
    cache_leaves: list[int]  # the outputs that stand for a cache
    cache: list[fx.Node]  # the tensors of the caches that go in
    new_cache: list[fx.Node]  # and, in a graph with free sizes, of those that come out
    free: SizeInputs | None
    reads_values: bool = False  # the graph may depend on the values of its weights
    changed_buffers: tuple[str, ...] = ()  # those that each call changes, and that the result is computed from

    @property
    def weights(self) -> Weights:
        return {name: self.constants[node] for node, name in self.names.items()}


def capture(model: nn.Module, example: Example, free: FreeDims | None = None, shared: Weights | None = None) -> Capture:
    """Call inside `evaluating(model)`. The weights are copied, but for those `shared` with an earlier capture."""
    traced = trace(model, example, free)
    program, signature = traced.program, traced.program.graph_signature
    placeholders = program.graph.find_nodes(op="placeholder")
    given = [node for node, spec in zip(placeholders, signature.input_specs, strict=True) if _is_users(spec)]
    inputs, cache, constants = _sort_inputs(given, example)
    weights, names = _weights(program, shared or {})
    constants = {node: (constants | weights)[node] for node in placeholders if node not in inputs}
    for node in program.graph.find_nodes(op="get_attr"):
        constants[node] = getattr(program.graph_module, str(node.target))

    sizes = None
    if free:
        masks = (node for node, x in zip(inputs, example.tensors, strict=True) if x is example.kwargs.get(MASK_KEYWORD))
        sizes = SizeInputs(program.graph, inputs, cache, next(masks, None))
        constants |= {node: sizes.traced_at[symbol] for symbol, node in sizes.nodes.items()}
    _simplify(program.graph, sizes)

    results = zip(program.graph.output_node().args[0], signature.output_specs, strict=True)
    returned = [result for result, spec in results if spec.kind == OutputKind.USER_OUTPUT]
    outputs, extra = returned[: traced.out_spec.num_leaves], returned[traced.out_spec.num_leaves :]
    handed, past_fork = _at_fork(program.graph, extra) if traced.fork else ([], set())
    needed = needed_for([*outputs, *handed])
    read = {names.get(node) for node in needed}
    return Capture(
        example=example,
        nodes=[node for node in program.graph.nodes if node in needed and node.op == "call_function"],
        inputs=inputs,
        constants=constants,
        names=names,
        outputs=outputs,
        out_spec=traced.out_spec,
        containers={name for name, module in model.named_modules(remove_duplicate=False) if any(_has_ops(module))},
        branch=traced.branch,
        fork=traced.fork,
        handed=handed,
        past_fork=past_fork,
        cache_leaves=traced.cache_leaves,
        cache=cache,
        new_cache=extra if free else [],
        free=sizes,
        reads_values=traced.reads_values,
        changed_buffers=tuple(name for name in signature.buffers_to_mutate.values() if name in read),
    )


def _is_users(spec: Any) -> bool:
    return spec.kind == InputKind.USER_INPUT


def _sort_inputs(nodes: list[fx.Node], example: Example) -> tuple[list[fx.Node], list[fx.Node], dict[fx.Node, Any]]:
    """The nodes of the input tensors, the nodes of the caches' tensors, and the value of all but the former."""
    inputs, cache, constants, remaining = [], [], {}, iter(nodes)
    for leaf in example.leaves:
        if isinstance(leaf, torch.Tensor):
            inputs.append(next(remaining))
        elif is_cache(leaf):
            for tensor in cache_tensors(leaf):
                cache.append(next(remaining))
                constants[cache[-1]] = tensor.detach().clone()
        else:
            constants[next(remaining)] = leaf
    return inputs, cache, constants


def _weights(program: Any, earlier: Weights) -> tuple[dict[fx.Node, Any], dict[fx.Node, str]]:
    stored = {**program.state_dict, **program.constants}
    weights, names = {}, {}
    copies: dict[object, Any] = {}  # tied weights stay one tensor
    for node, spec in zip(program.graph.find_nodes(op="placeholder"), program.graph_signature.input_specs, strict=True):
        if _is_users(spec):
            continue
        if not isinstance(tensor := stored.get(spec.target or ""), torch.Tensor):
            raise InputError(f"the model holds state that is not a tensor ({spec.target}), so it cannot be traced")
        dense = tensor.layout == torch.strided
        identity = (tensor.data_ptr(), tensor.shape, tensor.stride(), tensor.dtype) if dense else id(tensor)
        if spec.kind in (InputKind.PARAMETER, InputKind.BUFFER) and spec.target in earlier:
            copies[identity] = earlier[spec.target]
        elif identity not in copies:
            copy = tensor.detach().clone()
            copies[identity] = nn.Parameter(copy, False) if spec.kind == InputKind.PARAMETER else copy
        weights[node], names[node] = copies[identity], str(spec.target)
    return weights, names


def _at_fork(graph: fx.Graph, copies: list[fx.Node]) -> tuple[list[fx.Node], set[fx.Node]]:
    """The tensors that were copied at the fork, and all ops from there on."""
    ops = [node for node in graph.nodes if node.op == "call_function"]
    first = next((index for index, node in enumerate(ops) if node in copies or not is_static(node)), 0)
    handed = [node.all_input_nodes[0] for node in copies]
    return handed, set(ops[first:]) - needed_for(handed)


def _has_ops(module: nn.Module) -> Iterator[bool]:
    return (name != "parametrizations" for name, _ in module.named_children())


def _simplify(graph: fx.Graph, sizes: SizeInputs | None) -> None:
    aten = torch.ops.aten
    for node in list(graph.nodes):
        if node.target is aten.view.default:  # a tensor that crosses a cut arrives with other strides
            node.target = aten.reshape.default
        if (position := SHAPE_ARGUMENT.get(op_name(node.target))) is None:
            continue
        source = node.args[position]  # a size is not data, and must not cross
        like = source.meta["val"]
        if is_static(source):
            shape = list(like.shape)
        elif sizes and all(size.free_symbols <= sizes.nodes.keys() for size in sizes.shape(source)):
            shape = [sizes.computed(size, node) for size in sizes.shape(source)]
        else:
            continue
        with graph.inserting_before(node):
            layout = {"dtype": like.dtype, "device": like.device}
            node.update_arg(position, graph.call_function(aten.empty.memory_format, (shape,), layout))


def is_static(node: fx.Node) -> bool:
    """Whether the tensor's shape is the same for all data."""
    return all(isinstance(size, int) for tensor in tensors_in(node.meta.get("val")) for size in tensor.shape)


def needed_for(outputs: Iterable[Any], given: Iterable[fx.Node] = ()) -> set[fx.Node]:
    """The ops and constants that it takes to compute `outputs` from `given`."""
    found, stop = set(), set(given)
    pending = [node for node in outputs if isinstance(node, fx.Node)]
    while pending:
        if (node := pending.pop()) not in found and node not in stop:
            found.add(node)
            pending += node.all_input_nodes
    return found
