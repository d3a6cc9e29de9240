"""A second trace of a model, with dynamic shapes: the batch, the sequence and the cache may vary. And its halves."""

import inspect
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import product
from typing import Any

import sympy  # type: ignore[import-untyped]
import torch
from torch import fx, nn
from torch.utils import _pytree as pytree

from profiler.calls import caches
from profiler.calls.caches import LENGTH_DIM
from profiler.calls.example import Example, describe_failure, run_checked, seeded, tensors_in
from profiler.calls.results import difference, varied
from profiler.encodings.codecs import Codec
from profiler.encodings.normalization import Normalization
from profiler.graph.capture import Weights, capture, needed_for
from profiler.graph.network import TracedNetwork, crossing_nodes, find_head
from profiler.graph.sizes import Shape, Values, evaluate, fits, places, small_sizes
from profiler.halves import payloads
from profiler.halves.payloads import CutCodec
from splitcore.errors import InputError

_BATCH, _LENGTH = 0, 1
_TRACED_PAST = 3
_LARGE_SIZES = [2**power + more for power in range(4, 15) for more in (0, 1)]
_LARGEST_TRIED = 2**11 + 1

Cache = list[torch.Tensor]


class DynamicTrace:
    """Build inside `evaluating(model)`. An InputError says why the model's sizes cannot vary."""

    def __init__(
        self, model: nn.Module, example: Example, weights: Weights, encoding: str, image: Normalization | None
    ) -> None:
        """It shares `weights` with the first trace, and has the same codecs."""
        self._model, self.example = model, example
        self._cache_like, self.example_cache = _caches(example, run_checked(model, example))
        taken = inspect.signature(model.forward).parameters
        names = [name for pool in (example.kwargs, taken) for name in caches.CACHE_KEYWORDS if name in pool]
        self._keyword = next(iter(names), "past_key_values")
        plain = _without_past(example) if self._cache_like else example
        for dim in (_BATCH, _LENGTH):  # the tracer takes a size of 1 for fixed
            if _size(plain, dim) == 1 and not (dim == _LENGTH and _is_picture(_lead(plain))):
                with suppress(InputError):
                    run_checked(model, self._with_past(grown := _resized(plain, dim, 2), _TRACED_PAST))
                    plain = grown
        self.traced = traced = self._with_past(plain, _TRACED_PAST)
        captured = capture(model, traced, _free_dims(traced), weights)
        self.network = TracedNetwork(model, traced, encoding, False, captured=captured)
        self.network.image = image
        assert captured.free
        self.free, self.sizes = captured.free, captured.free.sizes
        self._whole = self.network.module(
            [*self.free.nodes.values(), *captured.inputs, *captured.cache], captured.outputs
        )
        self.sizes = replace(self.sizes, small=self._small_sizes_that_hold(plain))
        self.at_example = self.values_of(example)

    def values_of(self, example: Example) -> Values:
        tensors, cache = example.tensors, self.cache_in(example)
        found = {symbol: tensors[index].shape[dim] for symbol, (index, dim) in places(self.sizes.inputs).items()}
        return found | ({self.sizes.past: cache[0].shape[LENGTH_DIM] if cache else 0} if self.sizes.past else {})

    @staticmethod
    def cache_in(example: Example) -> list[torch.Tensor]:
        cache = caches.split_cache(example.kwargs)[1]
        return caches.keys_and_values(cache) if cache is not None else []

    def sized(self, values: Values) -> Example:
        """An input of these sizes."""
        shapes = ([int(evaluate(size, values)) for size in shape] for shape in self.sizes.inputs)
        example = self.traced.holding(map(tiled, self.traced.tensors, shapes))
        return varied(self._with_past(_without_past(example), values[self.sizes.past]) if self.sizes.past else example)

    def check(self, head: Any, tail: Any) -> None:
        """Raise unless two resizable halves without compression give what the whole graph gives."""
        example, cache, values = self.traced, self.cache_in(self.traced), self.values_of(self.traced)

        def own(half: Any) -> list[torch.Tensor]:
            return [cache[slot] for slot in half.slots] or half.blank_cache(values)

        with seeded():
            expected = self._whole(*(values[symbol] for symbol in self.free.nodes), *example.tensors, *cache)
        try:
            with seeded():
                found = head(example.tensors, own(head))[0]
                fault = difference(tail(found, own(tail))[0] if tail else found, expected, self.network.dtypes)
        except RuntimeError as error:
            fault = describe_failure(error)
        if fault:
            raise InputError(f"at other sizes the halves do not give the model's output: {fault}")

    def unsafe(self) -> set[sympy.Symbol]:
        """The sizes for which the graph, if nothing stopped it, could give a wrong answer without failing."""
        found, base = set(), self.free.traced_at
        for symbol, traced in base.items():
            sizes = [*range(int(symbol != self.sizes.past), traced + 9), *_LARGE_SIZES]
            refused = [size for size in sorted(set(sizes)) if not self.sizes.admits(base | {symbol: size})]
            tried = refused[:2] + [size for size in refused if size > traced][:1]
            if any(size > _LARGEST_TRIED or self._agrees(self.sized(base | {symbol: size})) is False for size in tried):
                found.add(symbol)
        return found

    def _small_sizes_that_hold(self, plain: Example) -> set[Any]:
        """The tracer assumes that no size is 0 or 1, and does not see code that treats those apart. So try them."""
        holding = set()
        sizes = [dict.fromkeys([_size(plain, dim), 1]) for dim in (_BATCH, _LENGTH)]
        for batch, length, past in product(*sizes, (_TRACED_PAST, 1, 0) if self._cache_like else (0,)):
            tried = self._with_past(_resized(_resized(plain, _BATCH, batch), _LENGTH, length), past)
            values = self.values_of(tried)
            if fits(self.sizes.inputs, tried.tensors, values) and self._agrees(varied(tried)):
                holding.add(small_sizes(values))
        if frozenset() not in holding:
            raise InputError("traced with free sizes, it does not give the model's output")
        return holding

    def _agrees(self, example: Example) -> bool | None:
        """Whether the graph gives the model's output. None if either fails."""
        cache, values = self.cache_in(example), self.values_of(example)
        try:
            with seeded():
                expected = run_checked(self._model, example)
            with seeded():
                found = self._whole(*(values[symbol] for symbol in self.free.nodes), *example.tensors, *cache)
        except Exception:  # whatever an op raises at a size that it does not take
            return None
        return difference(found, expected, self.network.dtypes) is None

    def _with_past(self, plain: Example, tokens: int) -> Example:
        if not self._cache_like:
            return plain
        generator, batch = torch.Generator().manual_seed(0), _size(plain, _BATCH)
        shapes = ((batch, like.shape[1], tokens, like.shape[3]) for like in self._cache_like)
        tensors = [torch.randn(shape, generator=generator).to(self._cache_like[0]) for shape in shapes]
        kwargs = plain.kwargs | {self._keyword: caches.growing_cache(tensors)}
        if (mask := kwargs.get(caches.MASK_KEYWORD)) is not None:
            kwargs[caches.MASK_KEYWORD] = torch.cat([mask.new_ones(batch, tokens), mask], 1)
        return Example(plain.args, kwargs)


def _caches(example: Example, expected: Any) -> tuple[list[torch.Tensor], list[torch.Tensor]]:
    """Tensors like those of a cache that halves can keep, and the example's own."""
    held = [leaf for leaf in example.leaves if caches.is_cache(leaf)]
    given = [leaf for leaf in held if any(map(torch.Tensor.dim, caches.cache_tensors(leaf)))]
    made = [leaf for leaf in pytree.tree_leaves(expected, is_leaf=caches.is_cache) if caches.is_cache(leaf)]
    like = caches.keys_and_values(made[0]) if len(made) == 1 else []
    mask = example.kwargs.get(caches.MASK_KEYWORD)
    like = like if mask is None or mask.dim() == 2 else []
    if not given:
        return like, []
    cache = caches.split_cache(example.kwargs)[1]
    if not like or given != [cache] or not caches.holds_every_token(cache):
        raise InputError("only a DynamicCache that still holds every token, given by keyword, can grow")
    return like, caches.keys_and_values(cache)


def _without_past(example: Example) -> Example:
    kwargs = caches.split_cache(example.kwargs)[0]
    if (mask := kwargs.get(caches.MASK_KEYWORD)) is not None:
        kwargs[caches.MASK_KEYWORD] = mask[:, -_size(example, _LENGTH) :]
    return Example(example.args, kwargs)


def _lead(example: Example) -> torch.Tensor:
    mask = example.kwargs.get(caches.MASK_KEYWORD)
    return next((tensor for tensor in example.tensors if tensor is not mask), example.tensors[0])


def _size(example: Example, dim: int) -> int:
    return _lead(example).shape[dim] if dim < _lead(example).dim() else 0


def _resized(example: Example, dim: int, size: int) -> Example:
    """Change every tensor that is as long there as the first."""
    old = (_size(example, dim),)
    return example.map(
        lambda x: tiled(x, [*x.shape[:dim], size, *x.shape[dim + 1 :]]) if x.shape[dim : dim + 1] == old else x
    )


def tiled(tensor: torch.Tensor, shape: list[int]) -> torch.Tensor:
    for dim, size in enumerate(shape):
        tensor = tensor.index_select(dim, torch.arange(size, device=tensor.device) % max(tensor.shape[dim], 1))
    return tensor


def _is_picture(tensor: torch.Tensor) -> bool:
    return tensor.dim() >= 4 and tensor.shape[1] == 3


def _free_dims(example: Example) -> list[list[int]]:
    """Everything but a picture's channels, height and width, and a cache's heads and width."""
    free = []
    for leaf in example.leaves:
        if caches.is_cache(leaf):
            free += [[0, LENGTH_DIM] for _ in caches.cache_tensors(leaf)]
        for tensor in tensors_in(leaf):
            dims = [0, *range(2, tensor.dim() - 2)] if _is_picture(tensor) else range(tensor.dim())
            free.append([dim for dim in dims if tensor.shape[dim] > 1])
    return free


class _Half(nn.Module):
    """Runs the graph from `takes` to `gives`. With none of the model's cache, it keeps an empty tensor to count on."""

    def __init__(
        self, dynamic: DynamicTrace, takes: list[fx.Node], gives: list[Any], codecs: list[Codec] | None
    ) -> None:
        super().__init__()
        captured, free = dynamic.network.captured, dynamic.free
        self.sizes, self.codecs = dynamic.sizes, codecs
        self.shapes = [free.shape(node) for node in takes]
        needed = needed_for(gives, takes)
        self.slots = [slot for slot, node in enumerate(captured.cache) if node in needed]
        old, new = ([nodes[slot] for slot in self.slots] for nodes in (captured.cache, captured.new_cache))
        needed |= needed_for(new, takes)
        if not needed.isdisjoint(captured.inputs):
            raise InputError("a layer's cache would have to cross this cut; cut before or after that layer's attention")
        self.symbols = [symbol for symbol, node in free.nodes.items() if node in needed]
        self.body = dynamic.network.module([*map(free.nodes.get, self.symbols), *takes, *old], [*gives, *new])  # type: ignore[list-item]
        self.cache_shapes: list[Shape] = [free.shape(node) for node in old]
        self.cache_dtypes = [node.meta["val"].dtype for node in old]
        self.example_cache = [dynamic.example_cache[slot].clone() for slot in self.slots if dynamic.example_cache]
        if self.sizes.past and not self.slots:
            self.cache_shapes, self.cache_dtypes = [sympy.sympify((0, 0, self.sizes.past, 0))], [torch.float32]
            self.example_cache = self.blank_cache(dynamic.at_example)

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
    dynamic: DynamicTrace, cut: str, cut_codec: CutCodec | None, plain: bool = False
) -> tuple[ResizableHead, ResizableTail | None]:
    """`cut_codec` is that cut's at the example's sizes; None at the last cut. `plain` leaves it out."""
    network, captured = dynamic.network, dynamic.network.captured
    if cut_codec is None:
        return ResizableHead(dynamic, captured.inputs, captured.outputs, None), None
    try:
        crossing = crossing_nodes(network, find_head(network, cut))
    except InputError:
        crossing = []
    if not crossing:
        raise InputError(f"traced with free sizes, the model has no cut {cut!r}; try the one before or after")
    fixed, codecs = cut_codec.codecs, [Codec(network.part(node)) for node in crossing]
    if not plain:
        codecs = _adapted(cut_codec, network.plain_codecs(crossing))
    head = ResizableHead(dynamic, captured.inputs, crossing, codecs)
    tail = ResizableTail(dynamic, crossing, captured.outputs, codecs)
    sizes = dynamic.sizes
    wanted = {*tail.symbols, *(each for shape in tail.cache_shapes for size in shape for each in size.free_symbols)}
    wanted |= {sizes.length} if sizes.past and not tail.slots else set()
    # The tail tells the two traces' payloads apart by their shapes, so equal shapes must mean the same tensors.
    at_example = [tuple(size.xreplace(dynamic.at_example) for size in shape) for shape in tail.shapes]
    alike = at_example == [codec.tensor.shape for codec in fixed] and all(codec.tensor.static for codec in fixed)
    evident = wanted - {sizes.past} <= places(tail.shapes).keys() and (alike or bool(sizes.past))
    head.sent_sizes = tail.sent_sizes = [] if evident else [each for each in dynamic.free.nodes if each != sizes.past]
    return head, tail


def _adapted(cut_codec: CutCodec, plain: list[Codec]) -> list[Codec]:
    """The packers that follow the codecs were made for the example's tensors, so with them the same must cross."""
    if not cut_codec.packing:
        return [replace(codec, encoding=cut_codec.name) for codec in plain]
    ours, theirs = ([(len(x.tensor.shape), x.tensor.dtype) for x in each] for each in (plain, cut_codec.codecs))
    if ours != theirs:
        raise InputError(f"at other sizes other tensors cross this cut, which {cut_codec.name} cannot follow; use int8")
    return cut_codec.codecs


def _sketch(shapes: Sequence[Shape], condition: Any = None) -> str:
    symbols = sorted({each for shape in shapes for size in shape for each in size.free_symbols}, key=str)
    letters = {symbol: sympy.Symbol("abcdefghijklmnopqrstuvwxyz"[index % 26]) for index, symbol in enumerate(symbols)}
    text = ", ".join(str([size.xreplace(letters) for size in shape]) for shape in shapes)
    return text if condition is None else f"{text}, the trace holds only if {condition.xreplace(letters)}"
