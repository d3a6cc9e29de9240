"""The tail of a model that branches on its data: the model's own code, picked up at the branch point.

Python cannot be entered halfway, so the code runs from its start. Until the branch point, every call on data is skipped
and gives an unwritten tensor of the right shape. There, the tensors that are still live get their values.
"""

from functools import partial
from typing import Any

import torch
from torch import nn
from torch.utils import _pytree as pytree

from profiler.calls.example import Example, tensors_in
from profiler.graph.branches import VALUE_READS, BranchPoint, Call, DataTracker, Layout, Origin, storage
from splitcore.errors import InputError


class Positional(nn.Module):
    """A model as a function from its input tensors to a tuple that holds its result."""

    def __init__(self, model: nn.Module, example: Example) -> None:
        super().__init__()
        self.model, self.example = model, example

    def forward(self, *tensors: torch.Tensor) -> tuple[Any, ...]:
        return (self.example.holding(tensors).run(self.model),)


class Resumed(nn.Module):
    """`to_branch_point` computes, from the tensors that cross, those that are live at the branch point."""

    def __init__(self, to_branch_point: nn.Module, whole: Positional, branch_point: BranchPoint) -> None:
        super().__init__()
        self.to_branch_point, self.whole, self.branch_point = to_branch_point, whole, branch_point

    def forward(self, *crossing: torch.Tensor) -> tuple[Any, ...]:
        live = dict(zip(self.branch_point.live, self.to_branch_point(*crossing), strict=True))
        device = crossing[0].device if crossing else None
        given = self.whole.example.copy().holding(_unwritten(layout, device) for layout in self.branch_point.inputs)
        with torch.no_grad(), _Skipping(self.branch_point, given.tensors, live) as skipping:
            result = self.whole.model(*given.args, **given.kwargs)
        skipping.check_written(result)
        return (result,)


class _Skipping(DataTracker):
    def __init__(self, branch_point: BranchPoint, inputs: list[torch.Tensor], live: dict[Origin, torch.Tensor]) -> None:
        super().__init__(inputs)
        self._branch_point, self._live, self._past_branch = branch_point, live, False
        self._unwritten: dict[Origin, torch.Tensor] = {(None, index): tensor for index, tensor in enumerate(inputs)}

    def handle(self, call: Call, run: "partial[Any]", read: list[torch.Tensor]) -> Any:
        if not self._past_branch and call == self._branch_point.call:
            self._past_branch = True
            for origin, value in self._live.items():
                del self.origins[storage(self._unwritten[origin].copy_(value))]
        if self._past_branch:
            result = run()
            if tensors_in(result) or call.name in (*VALUE_READS, "__setitem__", "numpy", "__array__"):
                self.check_written(read, call)
            return result
        return self._skip(call, run, read) if call.on_data else run()

    def _skip(self, call: Call, run: "partial[Any]", read: list[torch.Tensor]) -> Any:
        if (step := self._branch_point.steps.get(call)) is None:
            if call.name not in VALUE_READS and not tensors_in(result := run()):  # a hook that only looks, say
                return result
            raise InputError(f"the model takes another path than when it was split, at {call.file}, line {call.line}")
        if step.fresh is not None:
            device = read[0].device if read else None
            result = pytree.tree_unflatten([_unwritten(layout, device) for layout in step.layouts], step.fresh)
        elif step.returns is not None:
            result = tensors_in((run.args, run.keywords))[step.returns]
        else:
            result = None if call.name == "__setitem__" else run()
        noted = self.note(call, run, result, step.fresh is not None)
        self._unwritten |= {origin: tensor for origin, tensor in noted.items() if origin in self._live}
        return result

    def check_written(self, tensors: Any, call: Call | None = None) -> None:
        if self.origins_of(tensors):
            where = f"at {call.file}, line {call.line}" if call else "in its result"
            raise InputError(
                f"on this input the model uses, {where}, a tensor that this cut does not send, because the example's "
                "branch had no use for it. Split with an example that takes this branch, or cut at 'input'"
            )


def _unwritten(layout: Layout, device: torch.device | None) -> torch.Tensor:
    return torch.empty_strided(layout.shape, layout.stride, dtype=layout.dtype, device=device)
