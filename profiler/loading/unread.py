"""A checkpoint may lack weights that only training reads."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import nn
from torch.utils import _pytree as pytree
from torch.utils._python_dispatch import TorchDispatchMode

from profiler.calling.example import Example
from profiler.calling.model_state import evaluating
from profiler.loading.matching import weights_of
from splitcore.errors import InputError, InputWarning


class _Reads(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.tensors: set[int] = set()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.tensors.update(map(id, pytree.tree_leaves((args, kwargs))))
        return func(*args, **(kwargs or {}))


def check_unread(model: nn.Module, example: Example, lacking: Sequence[str]) -> None:
    """They become NaN, so that an input which does read one cannot pass for right."""
    weights = weights_of(model)
    with evaluating(model), _Reads() as reads, suppress(Exception):  # a model that does not run is reported later
        example.run(model)
    fillable = all(name in weights and weights[name].is_floating_point() for name in lacking)
    if not fillable or any(id(weights[name]) in reads.tensors for name in lacking):
        missing = f"{len(lacking)} keys missing, such as {lacking[0]!r}"
        raise InputError(f"the checkpoint does not fit the model: {missing}")
    for name in lacking:
        weights[name].data.fill_(torch.nan)
    others = f" and {len(lacking) - 1} more" * (len(lacking) > 1)
    warnings.warn(f"the checkpoint lacks {lacking[0]!r}{others}, which inference does not read", InputWarning, 3)
