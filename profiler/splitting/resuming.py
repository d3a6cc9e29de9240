"""The tail of a model that branches on its data: the model's own code, picked up at the fork.

Python cannot be entered halfway, so the code runs from its start. Until the fork, every call on data is skipped and
gives an unwritten tensor of the right shape. At the fork, those that are still needed get their values.
"""

from functools import partial
from typing import Any

import torch
from torch import nn
from torch.utils import _pytree as pytree

from profiler.calling.example import Example, tensors_in
from profiler.graph.branches import QUESTIONS, Fork, Layout
from profiler.graph.following import Call, Following, Origin, storage
from splitcore.errors import InputError


class Positional(nn.Module):
    """A model as a function from its input tensors to a tuple that holds its result."""

    def __init__(self, model: nn.Module, example: Example) -> None:
        super().__init__()
        self.model, self.example = model, example

    def forward(self, *tensors: torch.Tensor) -> tuple[Any, ...]:
        return (self.example.holding(tensors).run(self.model),)


class Resumed(nn.Module):
    """`to_fork` computes, from the tensors that cross, those that the fork is handed."""

    def __init__(self, to_fork: nn.Module, whole: Positional, fork: Fork) -> None:
        super().__init__()
        self.to_fork, self.whole, self.fork = to_fork, whole, fork

    def forward(self, *crossing: torch.Tensor) -> tuple[Any, ...]:
        handed = dict(zip(self.fork.handed, self.to_fork(*crossing), strict=True))
        device = crossing[0].device if crossing else None
        given = self.whole.example.copy().holding(_unwritten(layout, device) for layout in self.fork.inputs)
        with torch.no_grad(), _Skipping(self.fork, given.tensors, handed) as skipping:
            result = self.whole.model(*given.args, **given.kwargs)
        skipping.check_written(result)
        return (result,)


class _Skipping(Following):
    def __init__(self, fork: Fork, inputs: list[torch.Tensor], handed: dict[Origin, torch.Tensor]) -> None:
        super().__init__(inputs)
        self._fork, self._handed, self._past_fork = fork, handed, False
        self._unwritten: dict[Origin, torch.Tensor] = {(None, index): tensor for index, tensor in enumerate(inputs)}

    def handle(self, call: Call, run: "partial[Any]", read: list[torch.Tensor]) -> Any:
        if not self._past_fork and call == self._fork.call:
            self._past_fork = True
            for origin, value in self._handed.items():
                del self.origins[storage(self._unwritten[origin].copy_(value))]
        if self._past_fork:
            result = run()
            if tensors_in(result) or call.name in (*QUESTIONS, "__setitem__", "numpy", "__array__"):
                self.check_written(read, call)
            return result
        return self._skip(call, run, read) if call.on_data else run()

    def _skip(self, call: Call, run: "partial[Any]", read: list[torch.Tensor]) -> Any:
        if (step := self._fork.steps.get(call)) is None:
            if call.name not in QUESTIONS and not tensors_in(result := run()):  # a hook that only looks, say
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
        self._unwritten |= {origin: tensor for origin, tensor in noted.items() if origin in self._handed}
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
