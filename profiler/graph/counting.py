"""Run a captured graph once, noting each op's cost and the size of its result."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import fx
from torch.utils._python_dispatch import TorchDispatchMode

from profiler.calling.example import tensors_in
from profiler.graph.capture import Capture
from profiler.graph.op_costs import FREE, MACS, OTHER_FLOPS, STANDALONE, op_name


@dataclass
class Cost:
    macs: int = 0
    other_flops: int = 0
    uncounted: Counter[str] = field(default_factory=Counter)
    standalone: bool = False  # it is worth a layer even without MACs

    @property
    def flops(self) -> int:
        return 2 * self.macs + self.other_flops

    def __add__(self, other: "Cost") -> "Cost":
        flops, uncounted = self.other_flops + other.other_flops, self.uncounted + other.uncounted
        return Cost(self.macs + other.macs, flops, uncounted, self.standalone or other.standalone)


@dataclass(frozen=True)
class Counts:
    cost: dict[fx.Node, Cost]
    result: dict[fx.Node, Any]  # tensors on the meta device: a shape and a dtype, but no data

    def size_bytes(self, node: fx.Node) -> int:
        return sum(tensor.nbytes for tensor in tensors_in(self.result[node]))


def count(captured: Capture, batch: int = 1) -> Counts:
    """With a `batch` that is built into the graph, the figures are one sample's share."""
    values = captured.constants | dict(zip(captured.inputs, captured.example.tensors, strict=True))
    counts = Counts({}, {node: _hollow(value) for node, value in values.items()})
    last_reader = {source: node for node in captured.nodes for source in node.all_input_nodes}
    for node in captured.nodes:
        args, kwargs = fx.node.map_arg((node.args, node.kwargs), values.__getitem__)
        values[node], counts.cost[node] = _run(node.target, args, kwargs)
        counts.result[node] = _hollow(values[node])
        for source in node.all_input_nodes:
            if last_reader[source] is node:
                del values[source]
    if batch > 1:
        _share(counts, captured, batch)
    return counts


def _share(counts: Counts, captured: Capture, batch: int) -> None:
    def one(value: Any) -> Any:
        if not isinstance(value, torch.Tensor):
            return value and [one(item) for item in value]
        dim = next((dim for dim, size in enumerate(value.shape) if size > 1 and size % batch == 0), None)
        return value if dim is None else value.narrow(dim, 0, value.shape[dim] // batch)

    batched = set(captured.inputs)
    for node in captured.nodes:
        if not batched.isdisjoint(node.all_input_nodes):
            batched.add(node)
            counts.cost[node].macs //= batch
            counts.cost[node].other_flops //= batch
    counts.result.update({node: one(counts.result[node]) for node in batched})


def _hollow(value: Any) -> Any:
    if isinstance(value, tuple | list):
        return [_hollow(item) for item in value]
    return torch.empty(value.shape, dtype=value.dtype, device="meta") if isinstance(value, torch.Tensor) else None


def _run(op: Any, args: Any, kwargs: Any) -> tuple[Any, Cost]:
    name = op_name(op)
    if name.endswith("_") and not name.endswith("__") and name not in FREE:  # in place, inside a composite op
        name = name[:-1]
    if name == "cond":  # either branch may run, so charge the dearer
        costs = [_Branch(branch).cost_on(args[3]) for branch in args[1:3]]
        dearer = max(costs, key=lambda cost: cost.flops)
        return op(*args, **kwargs), Cost(dearer.macs, dearer.other_flops, costs[0].uncounted | costs[1].uncounted, True)
    known = name in MACS or name in OTHER_FLOPS or name in FREE
    pointwise = torch.Tag.pointwise in getattr(op, "tags", ())
    if not known and not pointwise and hasattr(op, "decompose"):  # einsum, say: count the ops that it is made of
        result, cost = tally(op.decompose, *args, **kwargs)
        if name == "einsum" and not cost.macs and result.numel() > max(operand.numel() for operand in args[1]):
            return result, Cost(result.numel())  # an outer product, which decomposes to a plain multiplication
        if result is not NotImplemented:
            return result, cost
    result = op(*args, **kwargs)
    if known:
        macs, other = (table[name](result, *args) if name in table else 0 for table in (MACS, OTHER_FLOPS))
        return result, Cost(macs, other, standalone=name in STANDALONE)
    if pointwise:
        return result, Cost(0, tensors_in(result)[0].numel())
    is_view = getattr(op, "is_view", False) or torch.Tag.inplace_view in getattr(op, "tags", ())
    is_free = is_view or not tensors_in(result)
    return result, Cost(uncounted=Counter() if is_free else Counter([name]))


class _Branch(fx.Interpreter):
    """One side of a torch.cond, which may hold another."""

    def cost_on(self, operands: Any) -> Cost:
        self.cost = Cost()
        self.run(*operands)
        return self.cost

    def call_function(self, target: Any, args: Any, kwargs: Any) -> Any:
        result, cost = _run(target, args, kwargs)
        self.cost += cost
        return result


def tally(function: Any, /, *args: Any, **kwargs: Any) -> tuple[Any, Cost]:
    """A function's result, and what it cost."""
    with _Tally() as counter:
        result = function(*args, **kwargs)
    return result, counter.cost


class _Tally(TorchDispatchMode):
    """Adds up the ops that a function dispatches."""

    def __init__(self) -> None:
        super().__init__()
        self.cost = Cost()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, cost = _run(func, args, kwargs or {})
        self.cost += cost
        return result
