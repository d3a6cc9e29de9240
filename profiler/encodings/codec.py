"""How a tensor crosses a cut."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch

from profiler.encodings.normalization import Normalization
from splitcore.errors import InputError, unknown

ENCODINGS = ("float32", "float16", "int8")

# With few bits it pays to clip the largest values: at these multiples of sum(x^2) / sum(|x|), which ignores zeros.
_CLIP_AT = {4: 3.5, 2: 1.9}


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
    """Only floating-point and complex tensors are compressed, and `float32` leaves every dtype as it is."""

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
            pixels = self.image.to_pixels(tensor) if torch.compiler.is_exporting() else self.image._exact_pixels(tensor)
            if pixels is None:
                raise InputError("this cut sends the input as uint8 pixels, but it is no image; pass image=False")
            tensor = pixels
        elif wire != self.tensor.dtype and wire == torch.int8:
            return _quantise(tensor.contiguous())
        elif wire != self.tensor.dtype:
            tensor = tensor.clamp(torch.finfo(wire).min, torch.finfo(wire).max).to(wire)
        return [tensor.clone(memory_format=torch.contiguous_format)]  # a slice must not bring its storage

    def decode(self, payload: Iterator[torch.Tensor]) -> torch.Tensor:
        """Take this tensor's parts off the front of the payload."""
        if self._pairs:
            return torch.view_as_complex(self._pairs.decode(payload).contiguous())
        tensor = next(payload)
        if self.image:
            return self.image.to_floats(tensor)
        if len(self.parts) == 2:
            scale, zero = next(payload).unbind()
            tensor = (tensor.float() - zero) * scale
        return tensor.to(self.tensor.dtype)


@dataclass(frozen=True, kw_only=True)
class LevelCodec(Codec):
    """A float or complex tensor as uint8 values of `bits` bits, with a scale and a zero point."""

    bits: int

    @property
    def parts(self) -> list[Part]:
        real = self.tensor.as_real() if self.tensor.dtype.is_complex else self.tensor
        return [real._replace(dtype=torch.uint8), Part((2,), torch.float32)]

    def encode(self, tensor: torch.Tensor) -> list[torch.Tensor]:
        floats = (torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor).float().contiguous()
        floats = floats.clamp(-1e38, 1e38)  # masks hold infinities
        padded = torch.cat([floats.flatten(), floats.new_zeros(1)])  # zero stays exact, and there may be no values
        low, high, top = padded.min(), padded.max(), 2**self.bits - 1
        if self.bits in _CLIP_AT:
            peak = torch.maximum(high, -low).clamp(min=1e-30)
            sizes = padded.abs() / peak
            limit = peak * (_CLIP_AT[self.bits] * sizes.square().sum() / sizes.sum().clamp(min=1e-30)).clamp(max=1)
            low, high = torch.maximum(low, -limit), torch.minimum(high, limit)
        scale = ((high - low) / top).clamp(min=1e-30)
        zero = (-low / scale).round()
        return [((floats / scale).round() + zero).clamp(0, top).to(torch.uint8), torch.stack([scale, zero])]

    def decode(self, payload: Iterator[torch.Tensor]) -> torch.Tensor:
        values, (scale, zero) = next(payload), next(payload).unbind()
        floats = (values.float() - zero) * scale
        return (torch.view_as_complex(floats) if self.tensor.dtype.is_complex else floats).to(self.tensor.dtype)


def _quantise(tensor: torch.Tensor) -> list[torch.Tensor]:
    """Affine, over the tensor's own range, with zero exact: most of what follows a ReLU is zero."""
    floats = tensor.float().clamp(-1e38, 1e38)  # masks hold infinities
    low, high = floats.min().clamp(max=0), floats.max().clamp(min=0)
    scale = ((high - low) / 255).clamp(min=1e-30)
    zero = (-128 - low / scale).round()
    return [((floats / scale).round() + zero).clamp(-128, 127).to(torch.int8), torch.stack([scale, zero])]


def check_encoding(encoding: str) -> None:
    if encoding not in ENCODINGS:
        raise unknown("encoding", encoding, ENCODINGS)
