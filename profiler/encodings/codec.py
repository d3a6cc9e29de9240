"""How a tensor crosses a cut."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch

from profiler.encodings.normalization import NO_IMAGE, Normalization
from profiler.encodings.quantising import needs_care, quantised, restored
from profiler.encodings.ranges import FLOAT16_MOST, MASK_SHARE
from profiler.encodings.traced_checks import unless_any
from splitcore.errors import InputError, unknown

ENCODINGS = ("float32", "float16", "int8")

_FIRST_INT8 = -128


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
            to_pixels = self.image._traced_pixels if torch.compiler.is_exporting() else self.image._exact_pixels
            if (pixels := to_pixels(tensor)) is None:
                raise InputError(NO_IMAGE)
            tensor = pixels
        elif wire != self.tensor.dtype and wire == torch.int8:
            levels, scale_and_zero = quantised(tensor, 8, _FIRST_INT8)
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
            tensor = restored(tensor, next(payload), _FIRST_INT8, self.tensor.dtype)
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
        real = torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor
        levels, scale_and_zero = quantised(real, self.bits, 0)
        return [levels.to(torch.uint8), scale_and_zero]

    def decode(self, payload: Iterator[torch.Tensor]) -> torch.Tensor:
        floats = restored(next(payload), next(payload), 0, self.tensor.dtype.to_real())
        return (torch.view_as_complex(floats) if self.tensor.dtype.is_complex else floats).to(self.tensor.dtype)


def _as_float16(tensor: torch.Tensor) -> torch.Tensor:
    """No finite value becomes infinite: a row that is masked throughout would then give NaN."""
    if torch.compiler.is_exporting():
        too_large = (tensor.abs() > FLOAT16_MOST) & (tensor.abs() < MASK_SHARE * torch.finfo(tensor.dtype).max)
        tensor = unless_any(too_large, tensor, f"a tensor at the cut holds values beyond {FLOAT16_MOST:g}")
    if needs_care(tensor, as_float16=True):
        tensor = torch.where(tensor.abs() < math.inf, tensor.clamp(-FLOAT16_MOST, FLOAT16_MOST), tensor)
    return tensor.half()


def check_encoding(encoding: str) -> None:
    if encoding not in ENCODINGS:
        raise unknown("encoding", encoding, ENCODINGS)
