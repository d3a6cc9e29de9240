"""Which of a model's results are probabilities already, by the ops that made them."""

from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.weak import WeakTensorKeyDictionary

from profiler.calling.example import tensors_in

SOFTMAX, SIGMOID, LOG_SOFTMAX, LOG_SIGMOID = "softmax", "sigmoid", "log_softmax", "log_sigmoid"

_ACTIVATIONS = {
    "softmax": SOFTMAX,
    "safe_softmax": SOFTMAX,
    "log_softmax": LOG_SOFTMAX,
    "sigmoid": SIGMOID,
    "hardsigmoid": SIGMOID,
    "log_sigmoid": LOG_SIGMOID,
    "log_sigmoid_forward": LOG_SIGMOID,
}
_LOGARITHMS = {SOFTMAX: LOG_SOFTMAX, SIGMOID: LOG_SIGMOID}
_EXPONENTIALS = {logarithm: plain for plain, logarithm in _LOGARITHMS.items()}

# These move, choose or average values, as an ensemble or a mean over frames does.
_PRESERVING = {
    *("alias", "clone", "contiguous", "detach", "to", "to_copy", "expand", "flatten", "reshape", "unsafe_view", "view"),
    *("permute", "squeeze", "t", "transpose", "unsqueeze", "cat", "stack", "split", "unbind", "select", "slice"),
    *("gather", "index", "index_select", "amax", "max", "maximum", "sort", "topk", "clamp", "clamp_min"),
    *("add", "div", "mean", "mul", "sum", "upsample_bilinear2d", "upsample_nearest2d"),
}
_ROUNDING = 1e-5


def has_values(tensor: torch.Tensor) -> bool:
    return not (tensor.is_meta or torch.compiler.is_compiling())


class Activations(TorchDispatchMode):
    """Run the model inside it, and then ask about a result."""

    def __init__(self) -> None:
        super().__init__()
        self._last = WeakTensorKeyDictionary()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        activation = self._after(func.overloadpacket.__name__.strip("_"), args)
        for tensor in tensors_in(result):
            self._last[tensor] = activation
        return result

    def _after(self, op: str, args: Any) -> str | None:
        sources = {self._last.get(x) for x in tensors_in(args) if x.is_floating_point() and x.dim()}
        before = sources.pop() if len(sources) == 1 else None
        if op in ("log", "exp"):
            return (_LOGARITHMS if op == "log" else _EXPONENTIALS).get(before or "")
        return before if op in _PRESERVING else _ACTIVATIONS.get(op)

    def of(self, scores: torch.Tensor) -> str | None:
        """The activation that the scores end in. A softmax that is written out shows by its sums."""
        activation = self._last.get(scores) if scores.is_floating_point() else None
        if not (scores.is_floating_point() and has_values(scores)):
            return activation
        if scores.lt(0).any() or (activation == SIGMOID and scores.gt(1).any()):
            return activation if activation in _EXPONENTIALS else None
        has_rows = scores.dim() and scores.shape[-1] > 1 and scores.numel()
        return activation or (SOFTMAX if has_rows and (scores.sum(-1) - 1).abs().max() < _ROUNDING else None)
