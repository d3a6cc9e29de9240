"""A graph's free sizes as plain numbers that it is given, and the conditions under which it holds."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import sympy  # type: ignore[import-untyped]
import torch
from torch import fx
from torch.utils._sympy.interp import sympy_interp
from torch.utils._sympy.reference import PythonReferenceAnalysis

from profiler.calls.caches import LENGTH_DIM
from splitcore.errors import InputError

Shape = tuple[sympy.Expr, ...]
Values = Mapping[sympy.Symbol, int]
Small = frozenset[tuple[sympy.Symbol, int]]


@dataclass(frozen=True)
class Sizes:
    inputs: list[Shape]
    past: sympy.Symbol | None  # the number of tokens in the cache
    length: sympy.Expr | None  # and the number that a step adds
    conditions: list[sympy.Basic]  # what the tracer assumed. It also took every size to be 2 or more
    small: Collection[Small] = ()  # the sets of smaller sizes at which the graph was seen to hold

    def admits(self, values: Values) -> bool:
        """Whether the graph holds, as far as the sizes that are known can tell."""
        small = small_sizes({symbol: size for symbol, size in values.items() if symbol in self.symbols})
        seen = any(small == {pair for pair in each if pair[0] in values} for each in self.small)
        return seen and self.broken(values) is None

    @cached_property
    def symbols(self) -> set[sympy.Symbol]:
        return {*places(self.inputs), *([self.past] if self.past else [])}

    def broken(self, values: Values) -> sympy.Basic | None:
        """A condition that these sizes break. Whether the graph holds at 0 and 1 has to be tried."""
        raised = {symbol: max(value, 2) for symbol, value in values.items()}
        known = (each for each in self.conditions if each.free_symbols <= values.keys())
        return next((each for each in known if not (evaluate(each, raised) or evaluate(each, values))), None)


def small_sizes(values: Values) -> Small:
    return frozenset(pair for pair in values.items() if pair[1] < 2)


def evaluate(expression: Any, values: Values) -> Any:
    return expression.xreplace({symbol: sympy.Integer(values[symbol]) for symbol in expression.free_symbols})


def places(shapes: Sequence[Shape]) -> dict[sympy.Symbol, tuple[int, int]]:
    """The first tensor and dimension from which each size can be read."""
    found: dict[sympy.Symbol, tuple[int, int]] = {}
    for index, shape in enumerate(shapes):
        for dim, size in enumerate(shape):
            if size.is_Symbol:
                found.setdefault(size, (index, dim))
    return found


def fits(shapes: Sequence[Shape], tensors: Sequence[torch.Tensor], values: Values) -> bool:
    return all(
        evaluate(size, values) == found
        for shape, tensor in zip(shapes, tensors, strict=True)
        for size, found in zip(shape, tensor.shape, strict=True)
        if size.free_symbols <= values.keys()
    )


class SizeInputs:
    """Rewrites a graph so that no op reads a tensor only for its size, which would make that tensor cross the cut."""

    def __init__(self, graph: fx.Graph, inputs: list[fx.Node], cache: list[fx.Node], mask: fx.Node | None) -> None:
        self._graph = graph
        self._same: dict[sympy.Expr, sympy.Expr] = {}
        past, length = self.shape(cache[0])[LENGTH_DIM] if cache else None, None
        if past is not None:  # the tracer need not have noticed that these sizes go together
            batch, length = self.shape(next(node for node in inputs if node is not mask))[:2]
            ties = [(self.shape(node)[dim], size) for node in cache for dim, size in ((0, batch), (LENGTH_DIM, past))]
            ties += [(self.shape(mask)[1], past + length), (self.shape(mask)[0], batch)] if mask else []
            self._same = {old: new for old, new in ties if old.is_Symbol and old not in new.free_symbols}
        shapes = [self.shape(node) for node in (*inputs, *cache)]
        located = places(shapes)
        used = {symbol for shape in shapes for size in shape for symbol in size.free_symbols}
        if (
            not located
            or used - located.keys()
            or not (past is None or (past.is_Symbol and length and length.is_Symbol))
        ):
            raise InputError("the model's code fixes its sizes, as a number or len(x) does and x.shape[0] does not")
        self.nodes: dict[sympy.Symbol, fx.Node] = {}
        self.traced_at: dict[sympy.Symbol, int] = {}
        for symbol, (index, dim) in located.items():
            size = (*inputs, *cache)[index].meta["val"].shape[dim]
            with graph.inserting_before(inputs[0]):
                self.nodes[symbol] = graph.placeholder(f"size_{len(self.nodes)}")
            self.traced_at[symbol] = size.node.hint
        self.sizes = Sizes(shapes[: len(inputs)], past, length, self._conditions(size.node.shape_env))
        for node in list(graph.nodes):
            if node.op == "call_function" and isinstance(node.meta.get("val"), torch.SymInt):
                self._compute_afresh(node)

    def _compute_afresh(self, node: fx.Node) -> None:
        if (size := self.size(node.meta["val"])).free_symbols <= self.nodes.keys():
            value = self.computed(size, node)
            for user in list(node.users):
                user.args, user.kwargs = fx.node.map_arg(
                    (user.args, user.kwargs), lambda each: value if each is node else each
                )

    def _conditions(self, shape_env: Any) -> list[sympy.Basic]:
        found = [guard.expr for guard in shape_env.guards]
        found += [each.expr for asserts in shape_env.deferred_runtime_asserts.values() for each in asserts]
        for symbol in self.nodes:
            span = shape_env.var_to_range[symbol]
            found += [symbol >= span.lower] + ([symbol <= span.upper] if isinstance(span.upper, sympy.Integer) else [])
        found = [each.xreplace(shape_env.replacements).xreplace(self._same) for each in found]
        return [each for each in dict.fromkeys(found) if each.free_symbols and each.free_symbols <= self.nodes.keys()]

    def size(self, size: int | torch.SymInt) -> sympy.Expr:
        return (sympy.Integer(size) if isinstance(size, int) else size.node.expr).xreplace(self._same)

    def shape(self, node: fx.Node) -> Shape:
        return tuple(map(self.size, node.meta["val"].shape))

    def computed(self, size: sympy.Expr, before: fx.Node) -> fx.Node | int:
        """A size, worked out from the graph's size inputs."""
        if size.is_Integer:
            return int(size)
        tracer = fx.proxy.GraphAppendingTracer(self._graph)
        proxies = {symbol: fx.Proxy(node, tracer) for symbol, node in self.nodes.items()}
        with self._graph.inserting_before(before):
            return sympy_interp(PythonReferenceAnalysis, proxies, size).node
