"""The halves as they go into files: without state, and with only the containers that torch itself knows."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import nn
from torch.utils import _pytree as pytree

from profiler.calls.example import Example
from profiler.encodings.codecs import Codec
from profiler.graph.sizes import Shape, Values
from profiler.halves import payloads
from profiler.halves.dynamic_shapes import Cache, DynamicTrace, ResizableHead, ResizableTail, tiled
from profiler.halves.modules import Head, Tail
from splitcore.errors import InputError

CACHE = "cache"


class FileHead(nn.Module):
    """With the keyword `cache`, returns the longer cache after the payload."""

    def __init__(self, body: nn.Module, codecs: list[Codec] | None) -> None:
        super().__init__()
        self.body, self.codecs = body, codecs

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        cache = kwargs.pop(CACHE) if isinstance(self.body, ResizableHead) and CACHE in kwargs else None
        tensors = Example(args, kwargs).tensors
        if isinstance(self.body, ResizableHead):
            payload, longer = self.body(tensors, cache)
            return payload if cache is None else (payload, longer)
        return self.body(*tensors) if self.codecs is None else payloads.encode(self.codecs, self.body(*tensors))


class FileTail(nn.Module):
    def __init__(self, body: nn.Module | None, codecs: list[Codec] | None, out_spec: Any) -> None:
        super().__init__()
        self.body, self.codecs, self.out_spec = body, codecs, out_spec

    def forward(self, *payload: Any, cache: Cache | None = None) -> Any:
        results, longer = payload, cache
        if isinstance(self.body, ResizableTail):
            results, longer = self.body(payload, cache)
        elif self.body and self.codecs is not None:
            results = self.body(*payloads.decode(self.codecs, payload))
        output = plain_result(self.out_spec, iter(results))
        return output if cache is None else (output, longer)


@dataclass(frozen=True)
class CheckInput:
    """One input of the head, and the keywords that the tail gets beside the head's payload."""

    given: Example
    tail_kwargs: dict[str, Cache]

    def for_tail(self, result: Any) -> Example:
        return Example(tuple(result[0] if self.tail_kwargs else result), self.tail_kwargs)


@dataclass(frozen=True)
class ExportableHalves:
    head: FileHead
    tail: FileTail
    traced: CheckInput  # on which no free size is 0 or 1
    head_dims: list[list[int]]  # for each tensor that it takes, the dimensions that may vary
    payload_dims: list[list[int]]
    tail_cache_dims: list[list[int]]
    trials: list[CheckInput]

    def tail_example(self) -> tuple[Example, list[list[int]]]:
        """A size that depends on the data may be 0 or 1 by chance, and the tracer would then fix it."""
        given = self.traced.for_tail(self.traced.given.run(self.head))
        dims = [*self.payload_dims, *self.tail_cache_dims]
        return given.holding(map(_at_least_two, given.tensors, dims)), dims


def with_fixed_sizes(head: Head, tail: Tail, crossing: Sequence[Any], examples: Sequence[Example]) -> ExportableHalves:
    """`crossing` holds the tracer's view of each tensor that crosses."""
    trials = [CheckInput(example.without_cache(), {}) for example in examples]
    dims = [[dim for dim, size in enumerate(tensor.shape) if not isinstance(size, int)] for tensor in crossing]
    payload_dims = dims if tail.codecs is None else _of_parts(tail.codecs, dims)
    halves = FileHead(head.body, head.codecs), FileTail(tail.body, tail.codecs, tail.out_spec)
    return ExportableHalves(*halves, trials[0], [], payload_dims, [], trials)


def with_free_sizes(
    dynamic: DynamicTrace, head: ResizableHead, tail: ResizableTail | None, examples: Sequence[Example]
) -> ExportableHalves:
    """A file cannot refuse a size for our reasons, so a size that is not safe everywhere stays the example's."""
    sizes, own = dynamic.sizes, dynamic.at_example
    keeps_cache = bool(dynamic.example_cache)
    fixed = {
        symbol: own[symbol] for symbol in dynamic.unsafe() | ({sizes.past} if not keeps_cache else set()) if symbol
    }
    if not sizes.admits(own) or fixed.keys() == own.keys():
        raise InputError("the model's code depends on its sizes")

    def trial(example: Example) -> CheckInput:
        values, whole = dynamic.values_of(example), dynamic.cache_in(example)
        plain = example.without_cache()
        if not keeps_cache:
            return CheckInput(plain, {})
        first, second = (
            [whole[slot] for slot in half.slots] or half.blank_cache(values) if half else [] for half in (head, tail)
        )
        return CheckInput(Example(plain.args, plain.kwargs | {CACHE: first}), {CACHE: second})

    def free(shapes: Sequence[Shape]) -> list[list[int]]:
        return [[dim for dim, size in enumerate(shape) if size.free_symbols - fixed.keys()] for shape in shapes]

    def at(change: Callable[[int], int], past: int | None = None) -> Values:
        values = {symbol: change(size) for symbol, size in dynamic.free.traced_at.items()}
        return values | ({} if past is None or not sizes.past else {sizes.past: past}) | fixed

    others = [values for values in (at(lambda size: size + 1, 0), at(lambda _: 1)) if sizes.admits(values)]
    trials = [*map(trial, examples), *(trial(dynamic.sized(values)) for values in others)]
    captured = dynamic.network.captured
    if tail:
        payload_dims = _of_parts(tail.codecs or [], free(tail.shapes))
        payload_dims += [[1 + dim for dim in free([tuple(tail.sent_sizes)])[0]]] * bool(tail.sent_sizes)
    else:
        results = (node for node in captured.outputs if isinstance(getattr(node, "meta", {}).get("val"), torch.Tensor))
        payload_dims = free([dynamic.free.shape(node) for node in results])
    return ExportableHalves(
        FileHead(head, None),
        FileTail(tail, None, captured.out_spec),
        trial(dynamic.sized(at(lambda size: size))),
        free(head.shapes + head.cache_shapes * keeps_cache),
        payload_dims,
        free(tail.cache_shapes) if tail and keeps_cache else [],
        trials,
    )


def _of_parts(codecs: Sequence[Codec], dims: Sequence[list[int]]) -> list[list[int]]:
    return [each for codec, free in zip(codecs, dims, strict=True) for each in codec.free_in_parts(free)]


def _at_least_two(tensor: torch.Tensor, dims: list[int]) -> torch.Tensor:
    shape = [max(size, 2) if dim in dims else size for dim, size in enumerate(tensor.shape)]
    return tiled(tensor, shape) if tensor.numel() else tensor.new_zeros(shape)


def plain_result(spec: Any, leaves: Iterator[Any]) -> Any:
    """A result in tuples, lists and dicts. Any other class would have to be imported before the file could load."""
    if spec.is_leaf():
        return next(leaves)
    children = [plain_result(spec.child(index), leaves) for index in range(spec.num_children)]
    if spec.type in (tuple, list):
        return spec.type(children)
    shell = pytree.tree_unflatten([torch.empty(0) for _ in range(spec.num_leaves)], spec)
    if isinstance(shell, Mapping):
        return dict(zip(shell, children, strict=True))
    named = isinstance(spec.context, list) and spec.context and isinstance(spec.context[0], list)  # a dataclass
    return dict(zip(spec.context[0], children, strict=True)) if named else tuple(children)
