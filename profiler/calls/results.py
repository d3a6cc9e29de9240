"""A model's results: their keys, a detector's boxes, and whether two are the same."""

from collections.abc import Iterable
from typing import Any

import torch
from torch.utils import _pytree as pytree

from profiler.calls.caches import is_cache
from profiler.calls.example import Example, dtype_name, tensors_in
from profiler.calls.result_keys import CONFIDENT
from splitcore.errors import InputError

_CHOSEN_KEYS = "classes", "token"  # as `returning` gives them

_SINGLE_TOLERANCE, _HALF_TOLERANCE = 1e-3, 5e-2  # as a share of how far the values lie from their mean
_FEWEST_FOR_A_MEAN = 8


def named_tensors(result: Any) -> list[tuple[str, torch.Tensor]]:
    """Each with the last key that leads to it."""
    leaves = pytree.tree_leaves_with_path(result, is_leaf=is_cache)
    return [(str(path[-1]).strip("[.'\"]") if path else "", x) for path, x in leaves if torch.is_tensor(x)]


def gives_class_numbers(result: Any) -> bool:
    """Whether it starts with the top classes' numbers, best first, or with one such number."""
    key, first = next(iter(named_tensors(result)), ("", torch.empty(0)))
    return not first.is_floating_point() and (key in _CHOSEN_KEYS or (first.dim() > 0 and first.numel() == 1))


def difference(found: Any, expected: Any, dtypes: Iterable[torch.dtype] = (), values: bool = True) -> str | None:
    """How two results differ by more than rounding in the coarsest of `dtypes` explains, if they do.

    No tolerance is absolute, and a common offset earns none: a softmax and its logarithm are compared like logits.
    """
    ours, theirs = tensors_in(found), tensors_in(expected)
    if len(ours) != len(theirs):
        return f"{len(ours)} tensors in place of {len(theirs)}"
    coarse = [dtype for dtype in dtypes if dtype in (torch.float16, torch.bfloat16)]
    for index, (one, other) in enumerate(zip(ours, theirs, strict=True)):
        if (one.shape, one.dtype) != (other.shape, other.dtype):
            described = (f"{dtype_name(each.dtype)} {list(each.shape)}" for each in (one, other))
            return "output {} is {} in place of {}".format(index, *described)
        if values and (wrong := _wrong_values(one, other, coarse)).any():
            first = (each[wrong][0].item() for each in (one, other))
            return "output {} has {:.6g} in place of {:.6g}".format(index, *first)
    return None


def _wrong_values(found: torch.Tensor, expected: torch.Tensor, coarse: list[torch.dtype]) -> torch.Tensor:
    if not (expected.is_floating_point() or expected.is_complex()):
        return found != expected
    eps = max(torch.finfo(dtype).eps for dtype in (expected.dtype, torch.float32, *coarse))
    share, roundings = (_HALF_TOLERANCE, 4) if eps > 1e-5 else (_SINGLE_TOLERANCE, 100)
    wide = torch.promote_types(expected.dtype, torch.float32)
    found, expected = found.to(wide), expected.to(wide)
    usual = expected.abs() < 1e30  # not NaN, and not a mask's stand-in for infinity
    centre = expected[usual].mean() if usual.sum() >= _FEWEST_FOR_A_MEAN else 0
    spread = (expected - centre).abs()
    allowed = share * (spread + spread[usual].mean().nan_to_num()) + roundings * eps * expected.abs()
    near = ((found - expected).abs() <= allowed) & expected.isfinite()
    return ~(near | (found == expected) | (found.isnan() & expected.isnan()))


def varied(example: Example) -> Example:
    """Other data that the model should accept: the example's own values in another order. Masks stay as they are."""
    generator = torch.Generator().manual_seed(1)

    def vary(tensor: torch.Tensor) -> torch.Tensor:
        if tensor.layout != torch.strided or not tensor.numel() or not tensor.isfinite().all():
            return tensor
        if not (tensor.is_floating_point() or tensor.is_complex()):
            return tensor.flip(-1) if tensor.dim() and tensor.max() > 1 else tensor
        flat = tensor.flatten()
        if (flat == flat[0]).all():
            return tensor * 0.5 + 0.5 * torch.rand(tensor.shape, generator=generator).to(tensor)
        return flat[torch.randperm(len(flat), generator=generator)].view(tensor.shape)

    return example.map(vary)


def from_queries(
    probabilities: torch.Tensor, boxes: torch.Tensor, background: bool
) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
    """Each query's corners as shares of the picture, its score and its class. `boxes` are centres and sizes.

    With `background`, the last class is "no object".
    """
    scores, classes = (probabilities[..., :-1] if background else probabilities).max(-1)
    centres, sizes = boxes[..., :2], boxes[..., 2:]
    return torch.cat([centres - sizes / 2, centres + sizes / 2], -1), scores, classes


def check_corners(boxes: torch.Tensor, scores: torch.Tensor, remedy: str) -> None:
    """A list does not state its format, but a width or a height in place of a corner soon shows."""
    confident = boxes.reshape(-1, 4)[scores.flatten() >= CONFIDENT]
    if (confident[:, 2:] < confident[:, :2]).any():
        raise InputError(f"the model's boxes are not corners (x1, y1, x2, y2), as some end before they start; {remedy}")
