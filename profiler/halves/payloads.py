"""What a head hands to its tail: each crossing tensor's encoded parts, in order, and perhaps a few numbers."""

from collections.abc import Sequence
from typing import Any

import torch

from profiler.calls.example import dtype_name
from profiler.encodings.codecs import Codec, Part
from splitcore.errors import InputError


def encode(codecs: Sequence[Codec], tensors: Sequence[torch.Tensor]) -> tuple[torch.Tensor, ...]:
    return tuple(part for codec, tensor in zip(codecs, tensors, strict=True) for part in codec.encode(tensor))


def decode(codecs: Sequence[Codec], payload: Sequence[torch.Tensor]) -> list[torch.Tensor]:
    remaining = iter(payload)
    return [codec.decode(remaining).to(codec.tensor.dtype) for codec in codecs]  # pixels come back as float32


def numbers(*values: int) -> torch.Tensor:
    """Numbers travel as the shape of an empty tensor. That adds no data, and tracers and ONNX take them for sizes."""
    return torch.zeros(0, *values, dtype=torch.uint8)


def numbers_part(count: int) -> Part:
    return Part((0,) * (1 + count), torch.uint8, static=False)


def mismatch(taker: str, tensors: Sequence[Any], parts: Sequence[Part], sizes: bool = True) -> str | None:
    if len(tensors) != len(parts):
        return f"{taker} takes {len(parts)} tensors, not {len(tensors)}"
    for tensor, part in zip(tensors, parts, strict=True):
        if not isinstance(tensor, torch.Tensor):
            return f"{taker} takes tensors, not {type(tensor).__name__}"
        fits = tuple(tensor.shape) == part.shape if part.static and sizes else tensor.dim() == len(part.shape)
        if not fits or tensor.dtype != part.dtype:
            wanted, found = (f"{dtype_name(each.dtype)} {list(each.shape)}" for each in (part, tensor))
            return f"{taker} takes {wanted}, as in the example it was split with, not {found}"
    return None


def check_tensors(taker: str, tensors: Sequence[Any], parts: Sequence[Part]) -> None:
    """A graph has its example's sizes built in, so other sizes could give a wrong answer without failing."""
    if fault := mismatch(taker, tensors, parts):
        raise InputError(fault)
