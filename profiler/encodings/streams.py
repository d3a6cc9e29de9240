"""One coded tensor on the wire. No torch.

A stream is a packer's bytes, then the shape if it is not the example's, the count of those sizes, and a CRC-32.
"""

import math
import struct
import zlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from profiler.encodings.levels import LevelPacker
from profiler.encodings.pictures import PicturePacker
from profiler.encodings.tables import TablePacker
from splitcore.errors import InputError, located

Packer = PicturePacker | LevelPacker | TablePacker

TRAILER_BYTES = 5
_MOST_GROWTH, _MOST_VALUES = 256, 2**26  # a few bytes can stand for any number of zeros


@dataclass(frozen=True)
class Stream:
    packer: Packer
    shape: tuple[int, ...]  # of the packer's first array, for the example
    encoding: str  # it seeds the checksum, so that no stream is taken for another kind

    @property
    def most_bytes(self) -> int:
        """At the example's shape."""
        return self.packer.most_bytes(self.shape) + TRAILER_BYTES

    def write(self, arrays: Sequence[np.ndarray]) -> bytes:
        sizes = () if arrays[0].shape == self.shape else self._checked(arrays[0].shape)
        body = self.packer.pack(arrays) + struct.pack(f"<{len(sizes)}IB", *sizes, len(sizes))
        return body + self._checksum(body)

    def read(self, data: bytes) -> list[np.ndarray]:
        with located(f"the {self.encoding} stream is refused"):
            if len(data) < TRAILER_BYTES or data[-4:] != self._checksum(data[:-4]):
                raise InputError("its checksum is wrong, so it is damaged or of another encoding")
            count = data[-TRAILER_BYTES]
            if (end := len(data) - TRAILER_BYTES - 4 * count) < 0:
                raise InputError("it is too short for its sizes")
            shape = self._checked(struct.unpack_from(f"<{count}I", data, end)) if count else self.shape
            if end > (most_bytes := self.packer.most_bytes(shape)):
                raise InputError(f"it has {end:,} bytes, and its shape needs at most {most_bytes:,}")
            return self.packer.unpack(data[:end], shape)

    def _checked(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        most_values = min(max(_MOST_GROWTH * math.prod(self.shape), 2**20), _MOST_VALUES)
        if len(shape) != len(self.shape) or math.prod(max(size, 1) for size in shape) > most_values:
            raise InputError(f"a shape of {list(shape)} is too far from the example's, {list(self.shape)}")
        if not isinstance(self.packer, LevelPacker) and (shape[1] != self.shape[1] or 0 in shape):
            raise InputError(f"a shape of {list(shape)} is empty, or has other channels than {list(self.shape)}")
        return shape

    def _checksum(self, body: bytes) -> bytes:
        return zlib.crc32(body, zlib.crc32(self.encoding.encode())).to_bytes(4, "little")
