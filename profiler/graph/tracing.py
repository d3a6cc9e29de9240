"""Run torch.export on a model as it comes: with its caches, and along the example's branch if it has branches."""

import contextlib
import inspect
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import nn
from torch.utils import _pytree as pytree

from profiler.calling.caches import cache_tensors, is_cache, refilled
from profiler.calling.example import Example
from profiler.calling.failures import describe_failure, users_line
from profiler.graph import branches
from profiler.graph.quiet import quietly as quietly
from splitcore.errors import InputError

FreeDims = Sequence[Sequence[int]]  # for each tensor, with the caches' in their places: the dimensions that may vary


@dataclass(frozen=True)
class Trace:
    """The program returns the leaves of the model's result, then its caches' tensors, then what the fork is handed."""

    program: torch.export.ExportedProgram
    out_spec: Any
    cache_leaves: list[int]  # where in the result a cache is
    branch: str | None = None
    fork: branches.Fork | None = None
    reads_values: bool = False  # the graph may depend on the values of its weights


def trace(model: nn.Module, example: Example, free: FreeDims | None = None) -> Trace:
    _refuse_quantized(model, packed_only=True)
    try:
        return _export(model, example, free)
    except Exception as error:
        if "data-dependent" not in str(error).lower() and "DataDependent" not in type(error).__name__:
            _refuse_quantized(model, packed_only=False)
            raise InputError(f"torch.export cannot trace the model: {describe_failure(error)}") from error
        line = users_line(error) or "a line inside torch"
    answers = branches.record(model, example)
    if answers.given and not answers.depend_on_input:
        with contextlib.suppress(Exception):  # or else it branches on a size that depends on the data
            return _export(model, example, free, answers)
    if free is None:
        try:
            return replace(_export(model, example, None, answers, pin_sizes=True), branch=line)
        except Exception as error:
            raise InputError(f"{branches.advice(line)}. Following it failed: {describe_failure(error)}") from error
    raise InputError(f"control flow depends on the data at {line}")


def _export(
    model: nn.Module,
    example: Example,
    free: FreeDims | None,
    answers: branches.Answers | None = None,
    pin_sizes: bool = False,
) -> Trace:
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
        return [None if is_cache(leaf) else leaf for leaf in leaves], kept, passes[-1].handed if passes else []

    with contextlib.ExitStack() as hooks, quietly():
        if any(map(is_cache, given.leaves)):
            hooks.enter_context(model.register_forward_pre_hook(with_caches, with_kwargs=True))
        passes = hooks.enter_context(branches.following(model, answers, pin_sizes)) if answers else []
        hooks.enter_context(model.register_forward_hook(flattened))
        program = export_program(model, flat, free).run_decompositions({})
    if not noted:  # the tracer interprets a module that is a graph already, without its hooks
        return Trace(program, program.call_spec.out_spec, [], reads_values=bool(answers))
    return Trace(program, *noted[-1], fork=passes[-1].fork if passes else None, reads_values=bool(answers))


def export_program(module: nn.Module, example: Example, free: FreeDims | None) -> torch.export.ExportedProgram:
    shapes = torch.export.ShapesCollection()
    for tensor, dims in zip(example.tensors, free or (), strict=False):
        shapes[tensor] = dict.fromkeys(dims, torch.export.Dim.AUTO)
    dynamic: Any = shapes if free and any(free) else None
    is_at_risk = dynamic and example.kwargs and torch.__version__ < "2.14"
    with _naming_its_keywords(module, example) if is_at_risk else contextlib.nullcontext():
        program = torch.export.export(module, example.args, example.kwargs, dynamic_shapes=dynamic, strict=False)
    if dynamic:  # torch's own checks fail on **kwargs, and refuse sizes of 1 that work. We make our own
        program._guards_code = []
    return program


@contextlib.contextmanager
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
