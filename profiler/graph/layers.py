"""Count a captured graph's ops, group them into layers, and name those after the user's modules.

A layer is a main op with the cheap ops that follow it. Some ops float, and belong to no layer: those on weights alone,
and views or padding that do not shrink their input. They are repeated wherever they are needed, so that their
results never cross a cut.
"""

import heapq
import operator
from collections import Counter
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any

import torch
from torch import fx
from torch.fx.experimental.symbolic_shapes import free_unbacked_symbols
from torch.utils._python_dispatch import TorchDispatchMode

from profiler.calls.example import tensors_in
from profiler.graph.capture import Capture
from profiler.graph.op_costs import FREE, MACS, OTHER_FLOPS, POOLING, RANDOM, STANDALONE, op_name
from splitcore.errors import InputError

INPUT = "input"

_LONGEST_RUN = 8  # of layers without MACs past a branch point; a detector sorts its boxes in hundreds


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
    counts = Counts({}, {node: _on_meta_device(value) for node, value in values.items()})
    last_reader = {source: node for node in captured.nodes for source in node.all_input_nodes}
    for node in captured.nodes:
        args, kwargs = fx.node.map_arg((node.args, node.kwargs), values.__getitem__)
        values[node], counts.cost[node] = _run(node.target, args, kwargs)
        counts.result[node] = _on_meta_device(values[node])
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


def _on_meta_device(value: Any) -> Any:
    if isinstance(value, tuple | list):
        return [_on_meta_device(item) for item in value]
    return torch.empty(value.shape, dtype=value.dtype, device="meta") if isinstance(value, torch.Tensor) else None


def _run(op: Any, args: Any, kwargs: Any) -> tuple[Any, Cost]:
    name = op_name(op)
    if name.endswith("_") and not name.endswith("__") and name not in FREE:  # in place, inside a composite op
        name = name[:-1]
    if name == "cond":  # either branch may run, so charge the dearer
        costs = [_CondBranch(branch).cost_on(args[3]) for branch in args[1:3]]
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


class _CondBranch(fx.Interpreter):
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


@dataclass
class LayerOps:
    name: str
    nodes: list[fx.Node]
    cost: Cost = field(default_factory=Cost)
    reads: dict[fx.Node, None] = field(default_factory=dict)  # other layers' results and the model's inputs


class Layering:
    def __init__(self, captured: Capture, counts: Counts) -> None:
        self._captured, self._counts = captured, counts
        self._position = {node: index for index, node in enumerate(captured.nodes)}
        self._returned = {*captured.output_nodes, *captured.live}
        self._constant = set(captured.constants)
        for node in captured.nodes:
            if self._constant.issuperset(node.all_input_nodes) and not op_name(node.target).startswith(RANDOM):
                self._constant.add(node)
        self._uses = Counter([INPUT])
        self._charged: set[fx.Node] = set()
        self.groups: list[LayerOps] = []
        self.owner: dict[fx.Node, LayerOps] = {}
        self.floating = set(self._constant)
        for node in captured.nodes:
            if node not in self.owner and node not in self.floating:
                self._place(node)
        if not self.groups:
            raise InputError("the model computes nothing from its input")
        # Whatever floats between the last layers and the result is the last layer's work.
        self.returned = self._trace_back(list(dict.fromkeys(captured.output_nodes)), self.groups[-1], set())
        self.live = self._trace_back(captured.live, self.groups[-1], set())
        self._fold_runs()

    def is_past_branch(self, group: LayerOps) -> bool:
        return group.nodes[0] in self._captured.past_branch

    def _fold_runs(self) -> None:
        """Nothing can be cut past a branch, so a long run of small layers there becomes one, named as its last."""
        runs = groupby(self.groups, lambda group: self.is_past_branch(group) and not group.cost.macs)
        self.groups = []
        for is_small, run in [(is_small, list(run)) for is_small, run in runs]:
            if is_small and len(run) > _LONGEST_RUN:
                whole = LayerOps(run[-1].name, [node for group in run for node in group.nodes])
                whole.cost = sum((group.cost for group in run), Cost())
                self.owner.update(dict.fromkeys(whole.nodes, whole))
                whole.reads = {node: None for group in run for node in group.reads if self.owner.get(node) is not whole}
                run = [whole]
            self.groups += run

    def _place(self, node: fx.Node) -> None:
        size = self._size_bytes
        sources = [source for source in node.all_input_nodes if source not in self._constant and size(source)]
        cost = self._counts.cost[node]
        passive = getattr(node.target, "is_view", False) or op_name(node.target) in FREE
        keeps_all = passive and not cost.flops and len(sources) == 1 and size(node) >= size(sources[0])
        is_scalar = self._counts.result[node] is None
        if is_scalar or (keeps_all and not self._is_main(node)):
            self.floating.update(self._with_parts(node))
            return
        group = LayerOps(self._name(node), self._with_followers(node))
        self.owner.update(dict.fromkeys(group.nodes, group))
        group.cost = sum((self._counts.cost[member] for member in group.nodes), Cost())
        read = [source for member in group.nodes for source in member.all_input_nodes]
        group.reads = self._trace_back(read, group, set(group.nodes))
        self.groups.append(group)

    def _trace_back(self, nodes: list[fx.Node], payer: LayerOps, seen: set[fx.Node]) -> dict[fx.Node, None]:
        """The tensors behind `nodes`, looking through floating ops. The first layer to need one pays for it."""
        found: dict[fx.Node, None] = {}
        pending = nodes[::-1]
        while pending:
            node = pending.pop()
            if node in seen or node in self._captured.constants:
                continue
            seen.add(node)
            if node not in self.floating:
                found[node] = None
                continue
            pending += node.all_input_nodes
            if node not in self._charged:
                self._charged.add(node)
                payer.cost += self._counts.cost[node]
        return found

    def _varies(self, node: fx.Node) -> bool:
        """Whether the data sets its size. It then counts as empty, or a photo and noise would give different layers."""
        by_data = any(free_unbacked_symbols(tensor) for tensor in tensors_in(node.meta.get("val")))
        return by_data and node not in self._captured.past_branch

    def _size_bytes(self, node: fx.Node) -> int:
        return 0 if self._varies(node) else self._counts.size_bytes(node)

    def _is_main(self, node: fx.Node) -> bool:
        cost, name = self._counts.cost[node], op_name(node.target)
        if name in MACS and self._varies(node):
            return True
        return bool(cost.macs or cost.uncounted or cost.standalone or name in POOLING or "embedding" in name)

    def _readers(self, node: fx.Node) -> list[fx.Node]:
        return [reader for reader in node.users if reader in self._position]

    def _with_parts(self, node: fx.Node) -> list[fx.Node]:
        """An op with several results, and the nodes that pick them out."""
        return [node, *(reader for reader in self._readers(node) if reader.target is operator.getitem)]

    def _with_followers(self, main: fx.Node) -> list[fx.Node]:
        """Add cheap ops that depend on this layer alone, as far as the point where the least is left to send."""
        members: dict[fx.Node, None] = {}
        queue = [(self._position[main], main)]
        best_bytes, best_count = float("inf"), 0
        while queue:
            _, node = heapq.heappop(queue)
            inside = all(source in members or source in self._constant for source in node.all_input_nodes)
            if node is not main and (node in members or not inside or self._is_main(node)):
                continue
            if self._counts.result[node] is None:  # a size or a number, which floats
                continue
            if (node in self._captured.past_branch) != (main in self._captured.past_branch):
                continue
            for part in self._with_parts(node):
                members[part] = None
                for reader in self._readers(part):
                    heapq.heappush(queue, (self._position[reader], reader))
            live = (
                member
                for member in members
                if member in self._returned or any(reader not in members for reader in self._readers(member))
            )
            if (live_bytes := sum(map(self._size_bytes, live))) <= best_bytes:
                best_bytes, best_count = live_bytes, len(members)
        return list(members)[:best_count]

    def _name(self, node: fx.Node) -> str:
        """The module's path; with the op's name if that module has children; then @2, @3 for repeats."""
        path = next(reversed(module_calls(node).values()), "")
        is_leaf = path and path not in self._captured.containers
        name = path if is_leaf else f"{path}.{op_name(node.target).strip('_')}".lstrip(".")
        self._uses[name] += 1
        return name if self._uses[name] == 1 else f"{name}@{self._uses[name]}"


def module_calls(node: fx.Node) -> dict[str, str]:
    """The module calls that an op is inside, outermost first: a key for each call, and the module's path."""
    return {call: path for call, (path, _) in node.meta.get("nn_module_stack", {}).items()}
