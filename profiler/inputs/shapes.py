"""Example inputs from the command line's `--input-shape [NAME=]3,32,32[:DTYPE]`."""

import math
import re
from dataclasses import dataclass

import torch

from splitcore import limits
from splitcore.errors import InputError, shorten, unknown

_DTYPES = ("float32", "float64", "float16", "bfloat16", "int64", "int32", "uint8", "bool")
_MOST_VALUES = 2**28


@dataclass(frozen=True)
class InputShape:
    """One sample's shape, without the batch dimension."""

    shape: tuple[int, ...]
    dtype: str | None = None
    keyword: str | None = None

    @classmethod
    def parse(cls, text: str) -> "InputShape":
        match = re.fullmatch(
            r"(?:(\w+)=)?[(\[]?([1-9]\d{0,9}(?:[,x][1-9]\d{0,9})*)[)\]]?(?::(\w+))?", text.replace(" ", "")
        )
        if not match:
            raise InputError(f"--input-shape {shorten(text)}: expected sizes as in 3,224,224 or tokens=128:int64")
        if match[3] not in (None, *_DTYPES):
            raise unknown("dtype", match[3], _DTYPES)
        shape = tuple(map(int, re.split("[,x]", match[2])))
        limits.check("values in --input-shape", math.prod(shape), _MOST_VALUES)
        return cls(shape, match[3], match[1])

    def __str__(self) -> str:
        sizes = ",".join(map(str, self.shape))
        return (f"{self.keyword}=" if self.keyword else "") + sizes + (f":{self.dtype}" if self.dtype else "")

    @property
    def is_image(self) -> bool:
        return self.dtype is None and len(self.shape) == 3 and self.shape[0] in (1, 3)

    def noise(self, usual: torch.dtype = torch.float32) -> torch.Tensor:
        """A batch of one. Integers and masks are all ones, which any vocabulary has and any mask allows."""
        dtype = getattr(torch, self.dtype) if self.dtype else usual
        if not dtype.is_floating_point:
            return torch.ones(1, *self.shape, dtype=dtype)
        return torch.randn(1, *self.shape, generator=torch.Generator().manual_seed(0)).to(dtype)
