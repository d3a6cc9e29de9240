"""The halves of a flexible trace. They hold no state: each takes its own layers' cache and returns the longer one."""

import operator
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import sympy  # type: ignore[import-untyped]
import torch
from torch import fx, nn

from profiler.bottlenecks.schemes import Scheme
from profiler.calling.caches import LENGTH_DIM
from profiler.encodings.codec import Codec
from profiler.graph.capture import needed_for
from profiler.graph.cuts import crossing_nodes, find_head
from profiler.graph.sizes import Shape, Values, fits, places
from profiler.splitting import payloads
from profiler.splitting.flexible import Flexible
from splitcore.errors import InputError

Cache = list[torch.Tensor]


class _Half(nn.Module):
    """Runs the graph from `takes` to `gives`. With none of the model's cache, it keeps an empty tensor to count on."""

    def __init__(self, flexible: Flexible, takes: list[fx.Node], gives: list[Any], codecs: list[Codec] | None) -> None:
        super().__init__()
        captured, free = flexible.network.captured, flexible.free
        self.sizes, self.codecs = flexible.sizes, codecs
        self.shapes = [free.shape(node) for node in takes]
        needed = needed_for(gives, takes)
        self.slots = [slot for slot, node in enumerate(captured.cache) if node in needed]
        old, new = ([nodes[slot] for slot in self.slots] for nodes in (captured.cache, captured.new_cache))
        needed |= needed_for(new, takes)
        if not needed.isdisjoint(captured.inputs):
            raise InputError("a layer's cache would have to cross this cut; cut before or after that layer's attention")
        self.symbols = [symbol for symbol, node in free.nodes.items() if node in needed]
        self.body = flexible.network.module([*map(free.nodes.get, self.symbols), *takes, *old], [*gives, *new])  # type: ignore[list-item]
        self.cache_shapes: list[Shape] = [free.shape(node) for node in old]
        self.cache_dtypes = [node.meta["val"].dtype for node in old]
        self.example_cache = [flexible.example_cache[slot].clone() for slot in self.slots if flexible.example_cache]
        if self.sizes.past and not self.slots:
            self.cache_shapes, self.cache_dtypes = [sympy.sympify((0, 0, self.sizes.past, 0))], [torch.float32]
            self.example_cache = self.blank_cache(flexible.at_example)

    def blank_cache(self, values: Values) -> Cache:
        shapes = ([values[size] if size.is_Symbol else int(size) for size in shape] for shape in self.cache_shapes)
        return [torch.zeros(shape, dtype=dtype) for shape, dtype in zip(shapes, self.cache_dtypes, strict=True)]

    def _run(self, tensors: Sequence[torch.Tensor], cache: Cache | None, sent: Values) -> tuple[Any, Cache, Values]:
        """A cache of None is an empty one."""
        values = {each: tensors[index].shape[dim] for each, (index, dim) in places(self.shapes).items()} | dict(sent)
        if self.sizes.past:
            values[self.sizes.past] = cache[0].shape[LENGTH_DIM] if cache else 0
            cache = cache or self.blank_cache(values)
        if not torch.compiler.is_exporting():
            self._check(tensors, cache or [], values)
        results = self.body(*(values[symbol] for symbol in self.symbols), *tensors, *(cache if self.slots else ()))  # type: ignore[misc]
        if self.sizes.past and not self.slots:
            return results, [torch.zeros(0, 0, values[self.sizes.past] + values[self.sizes.length], 0)], values
        kept = len(results) - len(self.slots)
        return results[:kept], list(results[kept:]), values

    def _check(self, tensors: Sequence[torch.Tensor], cache: Cache, values: Values) -> None:
        if not fits(self.shapes, tensors, values):
            raise InputError(f"the sizes that can vary are those with a letter: {_sketch(self.shapes)}")
        if not fits(self.cache_shapes, cache, values):
            raise InputError("the batch size must stay the same while a cache is kept")
        if (broken := self.sizes.broken(values)) is not None:
            raise InputError(f"with shapes {_sketch(self.shapes, broken)}")
        if not self.sizes.admits(values):
            raise InputError("the model treats a size of 0 or 1 apart; split it with an example of that size")


class ResizableHead(_Half):
    sent_sizes: list[sympy.Symbol]

    def forward(self, tensors: Sequence[torch.Tensor], cache: Cache | None = None) -> tuple[tuple[Any, ...], Cache]:
        results, cache, values = self._run(tensors, cache, {})
        if self.codecs is None:
            return tuple(results), cache
        sizes = [payloads.numbers(*(values[symbol] for symbol in self.sent_sizes))] if self.sent_sizes else []
        return (*payloads.encode(self.codecs, results), *sizes), cache


class ResizableTail(_Half):
    sent_sizes: list[sympy.Symbol]

    def forward(self, payload: Sequence[torch.Tensor], cache: Cache | None = None) -> tuple[tuple[Any, ...], Cache]:
        codecs, count = self.codecs or [], len(self.sent_sizes)
        parts = [part._replace(static=False) for codec in codecs for part in codec.parts]
        payloads.check_tensors("it", payload, parts + [payloads.numbers_part(count)] * bool(count))
        sent = dict(zip(self.sent_sizes, payload[-1].shape[1:], strict=True)) if count else {}
        return self._run(payloads.decode(codecs, payload), cache, sent)[:2]


def resizable_halves(
    flexible: Flexible, cut: str, scheme: Scheme | None, plain: bool = False
) -> tuple[ResizableHead, ResizableTail | None]:
    """`scheme` is how that cut is crossed at the example's sizes; None at the last cut. `plain` leaves it out."""
    network, captured = flexible.network, flexible.network.captured
    if scheme is None:
        return ResizableHead(flexible, captured.inputs, captured.outputs, None), None
    try:
        crossing = crossing_nodes(network, find_head(network, cut))
    except InputError:
        crossing = []
    if not crossing:
        raise InputError(f"traced with free sizes, the model has no cut {cut!r}; try the one before or after")
    fixed, codecs = scheme.codecs, [Codec(network.part(node)) for node in crossing]
    if not plain:
        codecs = _adapted(scheme, [network.codec(node, "float32") for node in crossing])
    head = ResizableHead(flexible, captured.inputs, crossing, codecs)
    tail = ResizableTail(flexible, crossing, captured.outputs, codecs)
    sizes = flexible.sizes
    wanted = {*tail.symbols, *(each for shape in tail.cache_shapes for size in shape for each in size.free_symbols)}
    wanted |= {sizes.length} if sizes.past and not tail.slots else set()
    # The tail tells the two traces' payloads apart by their shapes, so equal shapes must mean the same tensors.
    at_example = [tuple(size.xreplace(flexible.at_example) for size in shape) for shape in tail.shapes]
    alike = at_example == [codec.tensor.shape for codec in fixed] and all(codec.tensor.static for codec in fixed)
    evident = wanted - {sizes.past} <= places(tail.shapes).keys() and (alike or bool(sizes.past))
    head.sent_sizes = tail.sent_sizes = [] if evident else [each for each in flexible.free.nodes if each != sizes.past]
    return head, tail


def _adapted(scheme: Scheme, plain: list[Codec]) -> list[Codec]:
    """The coders that follow the codecs were made for the example's tensors, so with them the same must cross."""
    if not scheme.packing:
        return [replace(codec, encoding=scheme.name) for codec in plain]
    kinds = ([(len(codec.tensor.shape), codec.tensor.dtype) for codec in each] for each in (plain, scheme.codecs))
    if not operator.eq(*kinds):
        raise InputError(f"at other sizes other tensors cross this cut, which {scheme.name} cannot follow; use int8")
    return scheme.codecs


def _sketch(shapes: Sequence[Shape], condition: Any = None) -> str:
    symbols = sorted({each for shape in shapes for size in shape for each in size.free_symbols}, key=str)
    letters = {symbol: sympy.Symbol("abcdefghijklmnopqrstuvwxyz"[index % 26]) for index, symbol in enumerate(symbols)}
    text = ", ".join(str([size.xreplace(letters) for size in shape]) for shape in shapes)
    return text if condition is None else f"{text}, the trace holds only if {condition.xreplace(letters)}"
