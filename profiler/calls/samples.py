"""A user's data set as the tensors that the model takes, read one sample at a time."""

import hashlib
from collections.abc import Sequence
from typing import Any

import torch

from profiler.calls.example import Example, dtype_name
from splitcore.errors import InputError

DIGESTED_VALUES = 4096  # of each tensor


class SampleTensors(Sequence[list[torch.Tensor]]):
    """Each of `inputs` is laid out as the example is, with or without its leading batch of one."""

    def __init__(self, inputs: Sequence[Any], example: Example) -> None:
        if not (hasattr(inputs, "__len__") and hasattr(inputs, "__getitem__")):
            raise InputError(f"the inputs must be a list, a tensor or a data set, not {type(inputs).__name__}")
        self._inputs, self._example = inputs, example

    def __len__(self) -> int:
        return len(self._inputs)

    def __getitem__(self, index: int) -> list[torch.Tensor]:  # type: ignore[override]
        given, wanted = Example.of(self._inputs[index]), self._example.tensors
        if given.kwargs.keys() == self._example.kwargs.keys():
            given = Example(given.args, {name: given.kwargs[name] for name in self._example.kwargs})
        if len(given.tensors) != len(wanted) or not all(map(_fits, given.tensors, wanted)):
            raise InputError(f"input {index} is {_sketch(given.tensors)}, but the example is {_sketch(wanted)}")
        return [tensor.detach().reshape(like.shape) for tensor, like in zip(given.tensors, wanted, strict=True)]


class LabelledTensors(Sequence[list[torch.Tensor]]):
    """The samples of (sample, class) pairs, for a model with one input. A built-in batch is filled with each."""

    def __init__(self, pairs: Sequence[tuple[torch.Tensor, int]], example: Example) -> None:
        self._pairs, (self._like, *others) = pairs, example.tensors
        if others or not len(pairs):
            raise self._misfit()

    def __len__(self) -> int:
        return len(self._pairs)

    def __getitem__(self, index: int) -> list[torch.Tensor]:  # type: ignore[override]
        sample, like = self._pairs[index][0], self._like
        if sample.numel() not in (like.numel(), like[:1].numel()):
            raise self._misfit()
        return [sample.reshape(-1, *like.shape[1:]).to(like).expand_as(like).contiguous()]

    def _misfit(self) -> InputError:
        shape = list(self._like[:1].shape)
        return InputError(f"accuracy needs a model with one input, and labelled samples of shape {shape}")


def sample_digest(sample: Sequence[torch.Tensor]) -> str:
    """Enough to know a sample again."""
    starts = [tensor.flatten()[:DIGESTED_VALUES].tolist() for tensor in sample]
    return hashlib.sha256(repr(starts).encode()).hexdigest()[:16]


def _fits(tensor: torch.Tensor, like: torch.Tensor) -> bool:
    return tensor.dtype == like.dtype and like.shape in (tensor.shape, (1, *tensor.shape))


def _sketch(tensors: Sequence[torch.Tensor]) -> str:
    return ", ".join(f"{dtype_name(each.dtype)} {list(each.shape)}" for each in tensors) or "no tensor"
