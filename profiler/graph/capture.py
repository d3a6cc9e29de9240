"""A model's forward pass as a graph of ATen ops without in-place writes, from torch.export."""

import inspect
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import fx, nn
from torch.export.graph_signature import InputKind, OutputKind
from torch.utils import _pytree as pytree

from profiler.calls.caches import MASK_KEYWORD, cache_tensors, is_cache, refilled
from profiler.calls.example import Example, describe_failure, tensors_in, users_line
from profiler.calls.silence import quietly
from profiler.graph import branches
from profiler.graph.branches import BranchPoint
from profiler.graph.op_costs import SHAPE_ARGUMENT, op_name
from profiler.graph.sizes import SizeInputs
from splitcore.errors import InputError

FreeDims = Sequence[Sequence[int]]  # for each tensor, with the caches' in their places: the dimensions that may vary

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
    branch_point: BranchPoint | None
    live: list[fx.Node]  # the tensors that the code may read after it
    past_branch: set[fx.Node]  # the ops that hold for the example's branch only
    cache_leaves: list[int]  # the outputs that stand for a cache
    cache: list[fx.Node]  # the tensors of the caches that go in
    new_cache: list[fx.Node]  # and, in a graph with free sizes, of those that come out
    free: SizeInputs | None
    reads_values: bool = False  # the graph may depend on the values of its weights
    changed_buffers: tuple[str, ...] = ()  # those that each call changes, and that the result is computed from

    @property
    def output_nodes(self) -> list[fx.Node]:
        """The outputs but for plain numbers and None."""
        return [node for node in self.outputs if isinstance(node, fx.Node)]

    @property
    def weights(self) -> Weights:
        return {name: self.constants[node] for node, name in self.names.items()}


def capture(model: nn.Module, example: Example, free: FreeDims | None = None, shared: Weights | None = None) -> Capture:
    """Call inside `evaluating(model)`. The weights are copied, but for those `shared` with an earlier capture."""
    traced = _trace(model, example, free)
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
    live, past_branch = _at_branch_point(program.graph, extra) if traced.branch_point else ([], set())
    needed = needed_for([*outputs, *live])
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
        branch_point=traced.branch_point,
        live=live,
        past_branch=past_branch,
        cache_leaves=traced.cache_leaves,
        cache=cache,
        new_cache=extra if free else [],
        free=sizes,
        reads_values=traced.reads_values,
        changed_buffers=tuple(name for name in signature.buffers_to_mutate.values() if name in read),
    )


@dataclass(frozen=True)
class _Export:
    """The program returns the result's leaves, then its caches' tensors, then those live at the branch point."""

    program: torch.export.ExportedProgram
    out_spec: Any
    cache_leaves: list[int]  # where in the result a cache is
    branch: str | None = None
    branch_point: branches.BranchPoint | None = None
    reads_values: bool = False  # the graph may depend on the values of its weights


def _trace(model: nn.Module, example: Example, free: FreeDims | None = None) -> _Export:
    _refuse_quantized(model, packed_only=True)
    try:
        return _export(model, example, free)
    except Exception as error:
        if "data-dependent" not in str(error).lower() and "DataDependent" not in type(error).__name__:
            _refuse_quantized(model, packed_only=False)
            raise InputError(f"torch.export cannot trace the model: {describe_failure(error)}") from error
        line = users_line(error) or "a line inside torch"
    recording = branches.record(model, example)
    if recording.values and not recording.depend_on_input:
        with suppress(Exception):  # or else it branches on a size that depends on the data
            return _export(model, example, free, recording)
    if free is None:
        try:
            return replace(_export(model, example, None, recording, pin_sizes=True), branch=line)
        except Exception as error:
            raise InputError(f"{branches.advice(line)}. DataTracker it failed: {describe_failure(error)}") from error
    raise InputError(f"control flow depends on the data at {line}")


def _export(
    model: nn.Module,
    example: Example,
    free: FreeDims | None,
    recording: branches.BranchRecording | None = None,
    pin_sizes: bool = False,
) -> _Export:
    given = example.copy()  # also keeps a tensor that is passed twice from being traced as one input
    flat, noted = given.map_caches(cache_tensors), []

    def with_caches(_: nn.Module, args: Any, kwargs: Any) -> Any:
        def restore(old: Any, new: Any) -> Any:
            return refilled(old, new) if is_cache(old) else new

        ordered = {name: kwargs[name] for name in given.kwargs}
        return pytree.tree_map(restore, (given.args, given.kwargs), (args, ordered), is_leaf=is_cache)

    def flattened(_: nn.Module, args: Any, result: Any) -> Any:
        leaves, spec = pytree.tree_flatten(result, is_leaf=is_cache)
        places = [index for index, leaf in enumerate(leaves) if is_cache(leaf)]
        noted.append((spec, places))
        kept = [tensor for index in places for tensor in cache_tensors(leaves[index])] if free else []
        return [None if is_cache(leaf) else leaf for leaf in leaves], kept, passes[-1].live if passes else []

    with ExitStack() as hooks, quietly():
        if any(map(is_cache, given.leaves)):
            hooks.enter_context(model.register_forward_pre_hook(with_caches, with_kwargs=True))
        passes = hooks.enter_context(branches.replaying(model, recording, pin_sizes)) if recording else []
        hooks.enter_context(model.register_forward_hook(flattened))
        program = export_program(model, flat, free).run_decompositions({})
    if not noted:  # the tracer interprets a module that is a graph already, without its hooks
        return _Export(program, program.call_spec.out_spec, [], reads_values=bool(recording))
    return _Export(
        program, *noted[-1], branch_point=passes[-1].branch_point if passes else None, reads_values=bool(recording)
    )


def export_program(module: nn.Module, example: Example, free: FreeDims | None) -> torch.export.ExportedProgram:
    shapes = torch.export.ShapesCollection()
    for tensor, dims in zip(example.tensors, free or (), strict=False):
        shapes[tensor] = dict.fromkeys(dims, torch.export.Dim.AUTO)
    dynamic: Any = shapes if free and any(free) else None
    is_at_risk = dynamic and example.kwargs and torch.__version__ < "2.14"
    with _naming_its_keywords(module, example) if is_at_risk else nullcontext():
        program = torch.export.export(module, example.args, example.kwargs, dynamic_shapes=dynamic, strict=False)
    if dynamic:  # torch's own checks fail on **kwargs, and refuse sizes of 1 that work. We make our own
        program._guards_code = []
    return program


@contextmanager
def _naming_its_keywords(module: nn.Module, example: Example) -> Iterator[None]:
    """torch 2.13 cannot free the sizes of what a module takes as **kwargs."""
    own, before = module.forward, vars(module).get("forward")

    def forward(*args: Any, **kwargs: Any) -> Any:
        return own(*args, **kwargs)

    names = [*(f"positional_{index}" for index in range(len(example.args))), *example.kwargs]
    parameters = [inspect.Parameter(name, inspect.Parameter.POSITIONAL_OR_KEYWORD) for name in names]
    forward.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    vars(module)["forward"] = forward
    try:
        yield
    finally:
        del vars(module)["forward"]
        vars(module).update({"forward": before} if before else {})


def _refuse_quantized(model: nn.Module, packed_only: bool) -> None:
    """torch.ao's modules keep their weights where no tracer sees them. Other libraries' often trace well."""
    for name, module in model.named_modules():
        held = [*vars(module).values(), *module.parameters(False), *module.buffers(False)]
        packed = any(isinstance(each, torch.ScriptObject) or getattr(each, "is_quantized", 0) is True for each in held)
        homes = " ".join(type(each).__module__ for each in (module, *held))
        quantized = any(word in homes for word in ("quantiz", "torchao", "bitsandbytes", "quanto"))
        if quantized and (packed or not packed_only):
            raise InputError(
                f"the model is quantized (at {name or 'its root'!r}), and torch.export cannot trace that. Profile and "
                "split the float model, which has the same MACs, with the encoding int8; then quantize each half"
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


def _at_branch_point(graph: fx.Graph, copies: list[fx.Node]) -> tuple[list[fx.Node], set[fx.Node]]:
    """The tensors that were copied at the branch point, and all ops from there on."""
    ops = [node for node in graph.nodes if node.op == "call_function"]
    first = next((index for index, node in enumerate(ops) if node in copies or not is_static(node)), 0)
    live = [node.all_input_nodes[0] for node in copies]
    return live, set(ops[first:]) - needed_for(live)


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
