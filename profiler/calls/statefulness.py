"""Whether a model's answer depends on its earlier calls, as a tracker's or a smoother's does."""

from collections import deque
from collections.abc import Sequence
from typing import Any

import torch
from torch import nn

from profiler.calls.example import Example, evaluating, seeded, tensors_in

_MOST_CALLS = 32  # of a model whose state goes on changing; enough for one that acts on every so many frames
_ROUNDING = 1e-6


def state_in_answer(model: nn.Module, example: Example, other: Example, buffers: Sequence[str]) -> str | None:
    """The attribute that its calls change, if its answers change too. A cache or a log changes none.

    The answer is computed from `buffers`, so one of those that never settles counts even if no answer has changed yet.
    """

    def answer(given: Example) -> list[torch.Tensor]:
        with seeded():
            return [tensor.clone() for tensor in tensors_in(given.run(model))]

    with evaluating(model):
        start, first = _summaries(model), answer(example)
        summaries = _summaries(model)
        if not (changed := [*buffers, *(name for name in summaries if summaries[name] != start.get(name))]):
            return None
        try:
            answer(other)
            for _ in range(_MOST_CALLS):
                if not _are_equal(answer(example), first):
                    return changed[0]
                before, summaries = summaries, _summaries(model)
                if summaries == before:
                    return None
        except Exception:  # it ran before, so its state has outgrown it
            return changed[0]
    return next((name for name in buffers if summaries.get(name) != before.get(name)), None)


def _summaries(model: nn.Module) -> dict[str, Any]:
    return {
        f"{path}.{name}".lstrip("."): _summary(value)
        for path, module in model.named_modules()
        for name, value in (vars(module) | module._buffers | module._parameters).items()
        if name not in ("_buffers", "_parameters")
    }


def _summary(value: Any, depth: int = 3) -> Any:
    """Enough to see a change, without a copy of the weights. Numbers are text, so that NaN equals itself."""
    if isinstance(value, torch.Tensor):
        if value.layout != torch.strided or value.is_meta or nn.parameter.is_lazy(value):
            return None
        return value.shape, repr((value if value.is_complex() else value.float()).sum().item())
    if depth and isinstance(value, list | tuple | deque | dict):
        return [_summary(item, depth - 1) for item in (value.values() if isinstance(value, dict) else value)]
    return repr(value) if isinstance(value, int | float | str | None) else type(value)


def _are_equal(ours: list[torch.Tensor], theirs: list[torch.Tensor]) -> bool:
    try:
        torch.testing.assert_close(ours, theirs, rtol=_ROUNDING, atol=0, equal_nan=True)
    except AssertionError:
        return False
    return True
