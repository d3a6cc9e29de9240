"""The tensors at a cut as one feature map, whose cells lie over the picture."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import fx
from torch.nn import functional

from profiler.graph.network import TracedNetwork
from profiler.graph.op_costs import FREE, op_name

Grid = tuple[int, int]  # rows and columns

_MOST_STRIDE_PX = 64
_MOST_EXTRA_TOKENS = 8  # class tokens and registers, which come before the patches


@dataclass(frozen=True)
class Layout:
    """Where one tensor's values lie. `cells` are their flat indices, as [channels, rows, columns]."""

    cells: torch.Tensor | None
    unplaced: torch.Tensor  # the indices of the others

    @classmethod
    def of(cls, network: TracedNetwork, node: fx.Node) -> "Layout":
        """A tensor that was flattened or permuted is laid out as it was before that."""
        grids, shape = _grids(network), network.part(node).shape
        places = torch.arange(math.prod(shape))
        source: fx.Node | None = node
        while source is not None:
            if (cells := _as_map(places.view(network.part(source).shape), grids)) is not None:
                if source is not node:
                    (moved,) = network.module([source], [node])(places.double().view(network.part(source).shape))
                    cells = moved.flatten().argsort()[cells]
                return cls(cells, places[~torch.isin(places, cells)])
            source = _rearranged(network, source)
        return cls(None, places)


def _grids(network: TracedNetwork) -> set[Grid]:
    """Those that divide the picture evenly, and those that the model's convolutions and poolings make of it."""
    height, width = network.part(network.captured.inputs[0]).shape[2:]
    strides = [x for x in range(1, _MOST_STRIDE_PX + 1) if height % x == width % x == 0]
    made = [x for x in network.captured.nodes if any(word in op_name(x.target) for word in ("conv", "pool"))]
    shapes = [result.shape for x in made if isinstance(result := network.counts.result[x], torch.Tensor)]
    grids = {(height // x, width // x) for x in strides} | {(x[2], x[3]) for x in shapes if len(x) == 4}
    return {grid for grid in grids if min(grid) > 1 and grid[0] <= height}


def _as_map(values: torch.Tensor, grids: set[Grid]) -> torch.Tensor | None:
    """From a batch of one with its channels first or last, or from a sequence of patches."""
    if values.dim() == 4 and len(values) == 1:
        return next((x for x in (values[0], values[0].permute(2, 0, 1)) if x.shape[1:] in grids), None)
    if values.dim() == 3 and 1 in values.shape[:2]:
        tokens = values.flatten(0, 1)
        for each in (tokens.T, tokens):
            for rows, columns in sorted(grids, reverse=True):
                if 0 <= (extra := each.shape[1] - rows * columns) <= _MOST_EXTRA_TOKENS:
                    return each[:, extra:].unflatten(1, (rows, columns))
    return None


def _rearranged(network: TracedNetwork, node: fx.Node) -> fx.Node | None:
    """The tensor whose values `node` only puts in another order."""
    moves = op_name(node.target) in FREE or getattr(node.target, "is_view", False)
    if not moves or len(node.all_input_nodes) != 1:
        return None
    before, after = (network.counts.result.get(each) for each in (node.all_input_nodes[0], node))
    is_same = (
        before is not None and after is not None and (before.numel(), before.dtype) == (after.numel(), after.dtype)
    )
    return node.all_input_nodes[0] if is_same else None


def feature_map(layouts: Sequence[Layout], batches: Sequence[torch.Tensor]) -> torch.Tensor:
    """[samples, channels, rows, columns] on the finest grid, from each tensor as [samples, values].

    A value that has no place is a channel of its own, which is the same in every cell.
    """
    maps = [batch[:, x.cells] for x, batch in zip(layouts, batches, strict=True) if x.cells is not None]
    maps += [batch[:, x.unplaced, None, None] for x, batch in zip(layouts, batches, strict=True) if len(x.unplaced)]
    grid = max(each.shape[2:] for each in maps)
    return torch.cat([each if each.shape[2:] == grid else functional.interpolate(each, grid) for each in maps], 1)
