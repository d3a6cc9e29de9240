"""Floats as whole levels, with a scale and a zero point: value = (level - zero) * scale.

NaN, the infinities and a mask's largest float are special: they must neither set the range nor be lost. Each is some
steps past the ordinary values: 1 for the largest float and 2 for infinity, with their signs, and -3 for NaN.

- A mask of only zeros and negative steps has the largest float for its scale. The formula then gives it back as it is.
- Any other tensor with special values is marked, by a zero point of NaN. It has 8 bits: 125 levels on either side of
  zero, and the steps past those.
"""

import math

import torch

from profiler.encodings.ranges import HARMLESS, LEVELS_MOST, MASK_SHARE, check_range

# With few bits it pays to clip the largest values: at these multiples of sum(x^2) / sum(|x|), which ignores zeros.
_CLIP_AT = {4: 3.5, 2: 1.9}
_MARKED_ZERO, _MARKED_REACH = 128, 125
_INFINITY_STEPS, _NAN_STEPS = 2, -3
_TINY = 1e-30


def needs_care(tensor: torch.Tensor, as_float16: bool) -> bool:
    """Whether it may hold values out of range, as it always may in a trace. Refuses those that would be lost."""
    if _is_traced():
        return True
    if not tensor.numel() or all(abs(end.item()) < HARMLESS for end in tensor.aminmax()):
        return False
    check_range(tensor.double().numpy(force=True), torch.finfo(tensor.dtype).max, as_float16)
    return True


def quantised(tensor: torch.Tensor, bits: int, first: int) -> tuple[torch.Tensor, torch.Tensor]:
    """The levels, as floats from `first` up, and the scale with the zero point."""
    tensor = tensor.contiguous()
    if not needs_care(tensor, as_float16=False):
        return _affine(tensor.float(), bits, first)
    sizes = tensor.abs()
    is_special = ~(sizes < MASK_SHARE * torch.finfo(tensor.dtype).max)
    most = min(_largest(tensor.dtype), LEVELS_MOST)
    ordinary = tensor.masked_fill(is_special, 0).clamp(-most, most).float()
    steps = torch.where(tensor > 0, 1.0, -1.0) * torch.where(sizes == math.inf, float(_INFINITY_STEPS), 1.0)
    steps = steps.masked_fill(tensor.isnan(), _NAN_STEPS).masked_fill(~is_special, 0)
    peak = _with_a_zero(ordinary).abs().max()
    is_mask = (peak == 0) & (((steps > 0) | (steps == _NAN_STEPS)).sum() == 0)
    scale = (peak / _MARKED_REACH).clamp(min=_TINY)
    marked = _MARKED_ZERO + (ordinary / scale).round() + steps + _MARKED_REACH * steps.sign()
    special = first + torch.where(is_mask, _INFINITY_STEPS + steps, marked)
    masks_range = scale.new_tensor([_largest(tensor.dtype), first + _INFINITY_STEPS])
    specials_range = torch.where(is_mask, masks_range, torch.stack([scale, scale.new_tensor(math.nan)]))
    levels, own_range = _affine(ordinary, bits, first)
    has_special = is_special.sum() > 0
    return torch.where(has_special, special, levels), torch.where(has_special, specials_range, own_range)


def restored(levels: torch.Tensor, scale_and_zero: torch.Tensor, first: int, dtype: torch.dtype) -> torch.Tensor:
    """As float32, for a tensor of `dtype`."""
    scale, zero = scale_and_zero.unbind()
    floats = (levels.float() - zero) * scale
    if not _is_traced() and not zero.isnan():
        return floats
    centred = levels.float() - (first + _MARKED_ZERO)
    steps = centred - centred.clamp(-_MARKED_REACH, _MARKED_REACH)
    special = (steps * _largest(dtype)).masked_fill(steps == _NAN_STEPS, math.nan)  # twice the largest is infinite
    return torch.where(zero.isnan(), torch.where(steps == 0, centred * scale, special), floats)


def _affine(floats: torch.Tensor, bits: int, first: int) -> tuple[torch.Tensor, torch.Tensor]:
    """Over the tensor's own range, with zero exact: most of what follows a ReLU is zero."""
    padded, top = _with_a_zero(floats), 2**bits - 1
    low, high = padded.min(), padded.max()
    if bits in _CLIP_AT:
        peak = torch.maximum(high, -low).clamp(min=_TINY)
        sizes = padded.abs() / peak
        limit = peak * (_CLIP_AT[bits] * sizes.square().sum() / sizes.sum().clamp(min=_TINY)).clamp(max=1)
        low, high = torch.maximum(low, -limit), torch.minimum(high, limit)
    scale = ((high - low) / top).clamp(min=_TINY)
    zero = (first - low / scale).round()
    return ((floats / scale).round() + zero).clamp(first, first + top), torch.stack([scale, zero])


def _with_a_zero(floats: torch.Tensor) -> torch.Tensor:
    """Also since a tensor may have no values."""
    return torch.cat([floats.flatten(), floats.new_zeros(1)])


def _largest(dtype: torch.dtype) -> float:
    return min(torch.finfo(dtype).max, torch.finfo(torch.float32).max)


def _is_traced() -> bool:
    return torch.compiler.is_compiling() or torch.jit.is_tracing()
