"""A model's forward pass as a graph of ATen ops without in-place writes."""

import contextlib
import io
import logging
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import fx, nn
from torch.export.graph_signature import InputKind, OutputKind

from profiler.calling.example import Example
from profiler.calling.failures import describe_failure, users_line
from profiler.graph import branches
from profiler.graph.op_costs import op_name
from splitcore.errors import InputError, InputWarning

# The argument of which these ops read only the shape or dtype.
_SHAPE_ARGUMENT = {
    **dict.fromkeys(["zeros_like", "ones_like", "full_like", "empty_like", "rand_like", "randn_like"], 0),
    **dict.fromkeys(["new_zeros", "new_ones", "new_full", "new_empty"], 0),
    **dict.fromkeys(["expand_as", "view_as", "reshape_as", "type_as"], 1),
}


@dataclass(frozen=True)
class Capture:
    example: Example
    nodes: list[fx.Node]  # the ops that the result depends on, in execution order
    inputs: list[fx.Node]  # one for each of the example's tensors
    constants: dict[fx.Node, Any]  # copies of weights and buffers, subgraphs, and inputs that are not tensors
    names: dict[fx.Node, str]  # the weights' names in the user's model
    outputs: list[Any]
    out_spec: Any
    containers: set[str]  # the modules that have children
    branch: str | None  # the line where control flow depends on the data, if there is one


def capture(model: nn.Module, example: Example) -> Capture:
    """Call inside `evaluating(model)`."""
    program, branch = _export(model, example)
    signature = program.graph_signature
    placeholders = program.graph.find_nodes(op="placeholder")
    stored = {**program.state_dict, **program.constants}
    inputs, constants, names = [], {}, {}
    copies: dict[object, Any] = {}  # tied weights stay one tensor
    given = iter(example.leaves)
    for node, spec in zip(placeholders, signature.input_specs, strict=True):
        if spec.kind == InputKind.USER_INPUT:
            if isinstance(leaf := next(given), torch.Tensor):
                inputs.append(node)
            else:
                constants[node] = leaf
        elif isinstance(tensor := stored.get(spec.target or ""), torch.Tensor):
            dense = tensor.layout == torch.strided
            identity = (tensor.data_ptr(), tensor.shape, tensor.stride(), tensor.dtype) if dense else id(tensor)
            if identity not in copies:
                copy = tensor.detach().clone()
                copies[identity] = nn.Parameter(copy, False) if spec.kind == InputKind.PARAMETER else copy
            constants[node], names[node] = copies[identity], str(spec.target)
        else:
            raise InputError(f"the model holds state that is not a tensor ({spec.target}), so it cannot be traced")
    for node in program.graph.find_nodes(op="get_attr"):
        constants[node] = getattr(program.graph_module, str(node.target))

    results = zip(program.graph.output_node().args[0], signature.output_specs, strict=True)
    outputs = [result for result, spec in results if spec.kind == OutputKind.USER_OUTPUT]
    if signature.buffers_to_mutate:
        changed = next(iter(signature.buffers_to_mutate.values()))
        warnings.warn(f"the model changes its buffer {changed!r} as it runs; halves keep it fixed", InputWarning, 2)
    _simplify(program.graph)
    containers = {name for name, module in model.named_modules(remove_duplicate=False) if any(_has_ops(module))}
    nodes = _needed(program.graph, outputs)
    return Capture(example, nodes, inputs, constants, names, outputs, program.call_spec.out_spec, containers, branch)


def _has_ops(module: nn.Module) -> Iterator[bool]:
    return (name != "parametrizations" for name, _ in module.named_children())


def _export(model: nn.Module, example: Example) -> tuple[torch.export.ExportedProgram, str | None]:
    def traced() -> torch.export.ExportedProgram:
        copy = example.copy()  # also keeps a tensor that is passed twice from being traced as one input
        with quietly():
            return torch.export.export(model, copy.args, copy.kwargs, strict=False).run_decompositions({})

    try:
        return traced(), None
    except Exception as error:
        if "data-dependent" not in str(error).lower() and "DataDependent" not in type(error).__name__:
            raise InputError(f"torch.export cannot trace the model: {describe_failure(error)}") from error
        line = users_line(error) or "a line inside torch"
    try:
        with branches.following(model, example) as answers:
            return traced(), line if answers.depend_on_input else None
    except Exception as error:
        raise InputError(branches.advice(line)) from error


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Keep torch's tracers from printing their warnings and partial graphs."""
    disabled = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"), contextlib.redirect_stderr(io.StringIO()):
            yield
    finally:
        logging.disable(disabled)


def _simplify(graph: fx.Graph) -> None:
    aten = torch.ops.aten
    for node in list(graph.nodes):
        if node.target is aten.view.default:  # a tensor that crosses a cut arrives with other strides
            node.target = aten.reshape.default
        position = _SHAPE_ARGUMENT.get(op_name(node.target))
        if position is not None and is_static(node.args[position]):  # a size is not data, and must not cross
            like = node.args[position].meta["val"]
            with graph.inserting_before(node):
                layout = {"dtype": like.dtype, "device": like.device}
                node.update_arg(position, graph.call_function(aten.empty.memory_format, (list(like.shape),), layout))


def is_static(node: fx.Node) -> bool:
    """Whether the tensor's shape is the same for all data."""
    return all(isinstance(size, int) for size in getattr(node.meta.get("val"), "shape", ()))


def _needed(graph: fx.Graph, outputs: list[Any]) -> list[fx.Node]:
    needed = {node for node in outputs if isinstance(node, fx.Node)}
    for node in reversed(graph.nodes):
        if node in needed:
            needed.update(node.all_input_nodes)
    return [node for node in graph.nodes if node in needed and node.op == "call_function"]
