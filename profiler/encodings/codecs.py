"""The codecs in torch: a tensor as it is, as pixels, as float16, or quantised. `profiler.codec_registry` names them.

A quantised tensor is whole levels, with a scale and a zero point: value = (level - zero) * scale.

NaN, the infinities and a mask's largest float are special: they must neither set the range nor be lost. Each is some
steps past the ordinary values: 1 for the largest float and 2 for infinity, with their signs, and -3 for NaN.

- A mask of only zeros and negative steps has the largest float for its scale. The formula then gives it back as it is.
- Any other tensor with special values is marked, by a zero point of NaN. It has 8 bits: 125 levels on either side of
  zero, and the steps past those.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch

from profiler.encodings.normalization import NO_IMAGE, Normalization, unless_any
from profiler.encodings.ranges import FLOAT16_MOST, HARMLESS, LEVELS_MOST, MASK_SHARE, check_range
from splitcore.errors import InputError

_FIRST_INT8 = -128
_MARKED_ZERO, _MARKED_REACH = 128, 125
_INFINITY_STEPS, _NAN_STEPS = 2, -3
_TINY = 1e-30


class Part(NamedTuple):
    """One tensor on the wire."""

    shape: tuple[int, ...]
    dtype: torch.dtype
    static: bool = True  # false if its shape depends on the data

    @property
    def size_bytes(self) -> int:
        return torch.Size(self.shape).numel() * self.dtype.itemsize

    def as_real(self) -> "Part":
        """Of a complex tensor, what `torch.view_as_real` gives."""
        return self._replace(shape=(*self.shape, 2), dtype=self.dtype.to_real())


@dataclass(frozen=True)
class Codec:
    """One tensor in one of the CASTS. Only floating-point and complex tensors are compressed, and never by float32."""

    tensor: Part
    encoding: str = "float32"
    image: Normalization | None = None

    @property
    def parts(self) -> list[Part]:
        dtype = self.tensor.dtype
        if self._pairs:
            return self._pairs.parts
        if self.image:
            return [self.tensor._replace(dtype=torch.uint8)]
        if self.encoding == "float32" or not dtype.is_floating_point or not self.tensor.size_bytes:
            return [self.tensor]
        if self.encoding == "float16":
            return [self.tensor._replace(dtype=torch.float16) if dtype.itemsize > 2 else self.tensor]
        return [self.tensor._replace(dtype=torch.int8), Part((2,), torch.float32)]  # a scale and a zero point

    def free_in_parts(self, dims: list[int]) -> list[list[int]]:
        """Which dimensions of each part vary with these of the tensor. The first part begins with its shape."""
        return [dims, *([] for _ in self.parts[1:])]

    @property
    def _pairs(self) -> "Codec | None":
        """A complex tensor is compressed as its real and imaginary parts."""
        if not self.tensor.dtype.is_complex or self.encoding == "float32":
            return None
        return Codec(self.tensor.as_real(), self.encoding)

    def encode(self, tensor: torch.Tensor) -> list[torch.Tensor]:
        if self._pairs:
            return self._pairs.encode(torch.view_as_real(tensor.resolve_conj()))
        wire = self.parts[0].dtype
        if self.image:
            to_pixels = self.image._traced_pixels if torch.compiler.is_exporting() else self.image._exact_pixels
            if (pixels := to_pixels(tensor)) is None:
                raise InputError(NO_IMAGE)
            tensor = pixels
        elif wire != self.tensor.dtype and wire == torch.int8:
            levels, scale_and_zero = quantise(tensor, 8, _FIRST_INT8)
            return [levels.to(wire), scale_and_zero]
        elif wire != self.tensor.dtype:
            tensor = _as_float16(tensor)
        return [tensor.clone(memory_format=torch.contiguous_format)]  # a slice must not bring its storage

    def decode(self, payload: Iterator[torch.Tensor]) -> torch.Tensor:
        """Take this tensor's parts off the front of the payload."""
        if self._pairs:
            return torch.view_as_complex(self._pairs.decode(payload).contiguous())
        tensor = next(payload)
        if self.image:
            return self.image.to_floats(tensor)
        if len(self.parts) == 2:
            tensor = dequantise(tensor, next(payload), _FIRST_INT8, self.tensor.dtype)
        return tensor.to(self.tensor.dtype)


@dataclass(frozen=True, kw_only=True)
class LevelCodec(Codec):
    """A float or complex tensor as uint8 values of `bits` bits, with a scale and a zero point."""

    bits: int
    clip_at: float | None = None

    @property
    def parts(self) -> list[Part]:
        real = self.tensor.as_real() if self.tensor.dtype.is_complex else self.tensor
        return [real._replace(dtype=torch.uint8), Part((2,), torch.float32)]

    def encode(self, tensor: torch.Tensor) -> list[torch.Tensor]:
        real = torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor
        levels, scale_and_zero = quantise(real, self.bits, 0, self.clip_at)
        return [levels.to(torch.uint8), scale_and_zero]

    def decode(self, payload: Iterator[torch.Tensor]) -> torch.Tensor:
        floats = dequantise(next(payload), next(payload), 0, self.tensor.dtype.to_real())
        return (torch.view_as_complex(floats) if self.tensor.dtype.is_complex else floats).to(self.tensor.dtype)


def quantise(
    tensor: torch.Tensor, bits: int, first: int, clip_at: float | None = None
) -> tuple[torch.Tensor, torch.Tensor]:
    """The levels, as floats from `first` up, and the scale with the zero point."""
    tensor = tensor.contiguous()
    if not _may_be_out_of_range(tensor, as_float16=False):
        return _affine(tensor.float(), bits, first, clip_at)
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
    levels, own_range = _affine(ordinary, bits, first, clip_at)
    has_special = is_special.sum() > 0
    return torch.where(has_special, special, levels), torch.where(has_special, specials_range, own_range)


def dequantise(levels: torch.Tensor, scale_and_zero: torch.Tensor, first: int, dtype: torch.dtype) -> torch.Tensor:
    """As float32, for a tensor of `dtype`."""
    scale, zero = scale_and_zero.unbind()
    floats = (levels.float() - zero) * scale
    if not _is_traced() and not zero.isnan():
        return floats
    centred = levels.float() - (first + _MARKED_ZERO)
    steps = centred - centred.clamp(-_MARKED_REACH, _MARKED_REACH)
    special = (steps * _largest(dtype)).masked_fill(steps == _NAN_STEPS, math.nan)  # twice the largest is infinite
    return torch.where(zero.isnan(), torch.where(steps == 0, centred * scale, special), floats)


def _affine(floats: torch.Tensor, bits: int, first: int, clip_at: float | None) -> tuple[torch.Tensor, torch.Tensor]:
    """Over the tensor's own range, with zero exact: most of what follows a ReLU is zero."""
    padded, top = _with_a_zero(floats), 2**bits - 1
    low, high = padded.min(), padded.max()
    if clip_at:
        peak = torch.maximum(high, -low).clamp(min=_TINY)
        sizes = padded.abs() / peak
        limit = peak * (clip_at * sizes.square().sum() / sizes.sum().clamp(min=_TINY)).clamp(max=1)
        low, high = torch.maximum(low, -limit), torch.minimum(high, limit)
    scale = ((high - low) / top).clamp(min=_TINY)
    zero = (first - low / scale).round()
    return ((floats / scale).round() + zero).clamp(first, first + top), torch.stack([scale, zero])


def _as_float16(tensor: torch.Tensor) -> torch.Tensor:
    """No finite value becomes infinite: a row that is masked throughout would then give NaN."""
    if torch.compiler.is_exporting():
        too_large = (tensor.abs() > FLOAT16_MOST) & (tensor.abs() < MASK_SHARE * torch.finfo(tensor.dtype).max)
        tensor = unless_any(too_large, tensor, f"a tensor at the cut holds values beyond {FLOAT16_MOST:g}")
    if _may_be_out_of_range(tensor, as_float16=True):
        tensor = torch.where(tensor.abs() < math.inf, tensor.clamp(-FLOAT16_MOST, FLOAT16_MOST), tensor)
    return tensor.half()


def _may_be_out_of_range(tensor: torch.Tensor, as_float16: bool) -> bool:
    """Whether it may hold values out of range, as it always may in a trace. Refuses those that would be lost."""
    if _is_traced():
        return True
    if not tensor.numel() or all(abs(end.item()) < HARMLESS for end in tensor.aminmax()):
        return False
    check_range(tensor.double().numpy(force=True), torch.finfo(tensor.dtype).max, as_float16)
    return True


def _with_a_zero(floats: torch.Tensor) -> torch.Tensor:
    """Also since a tensor may have no values."""
    return torch.cat([floats.flatten(), floats.new_zeros(1)])


def _largest(dtype: torch.dtype) -> float:
    return min(torch.finfo(dtype).max, torch.finfo(torch.float32).max)


def _is_traced() -> bool:
    return torch.compiler.is_compiling() or torch.jit.is_tracing()
