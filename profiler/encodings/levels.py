"""Values of 8, 4 or 2 bits, packed into bytes and entropy coded by Zstandard. No torch."""

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from splitcore.errors import InputError

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

_RANGE_BYTES = 8
_LEVEL = 1  # most of the gain is Huffman coding, which higher levels do no better


@dataclass(frozen=True)
class LevelPacker:
    """Packs uint8 values below 2 ** bits, of any shape, with their float32 scale and zero point."""

    bits: Literal[2, 4, 8]

    arrays = 2

    def most_bytes(self, shape: Sequence[int]) -> int:
        plain_bytes = self._plain_bytes(shape)
        return _RANGE_BYTES + plain_bytes + plain_bytes // 128 + 128  # over Zstandard's own bound

    def pack(self, arrays: Sequence[np.ndarray]) -> bytes:
        values, scale_and_zero = arrays
        padded = np.zeros((self._plain_bytes(values.shape), 8 // self.bits), np.uint8)
        padded.ravel()[: values.size] = values.ravel()
        packed = padded[:, 0].copy()
        for place in range(1, padded.shape[1]):  # neighbours share a byte, so they are coded together
            packed |= padded[:, place] << (place * self.bits)
        return scale_and_zero.astype("<f4").tobytes() + zstd.compress(packed.tobytes(), _LEVEL)

    def unpack(self, body: bytes, shape: Sequence[int]) -> list[np.ndarray]:
        frame, wanted_bytes = body[_RANGE_BYTES:], self._plain_bytes(shape)
        decompressor = zstd.ZstdDecompressor()
        try:
            if (found_bytes := zstd.get_frame_info(frame).decompressed_size or 0) != wanted_bytes:
                raise InputError(f"it would unpack to {found_bytes:,} bytes, not {wanted_bytes:,}")
            packed = np.frombuffer(decompressor.decompress(frame, wanted_bytes + 1), np.uint8)
        except zstd.ZstdError as error:
            raise InputError(f"it is not a whole Zstandard frame: {error}") from None
        if not decompressor.eof or decompressor.unused_data or len(packed) != wanted_bytes:
            raise InputError("it is not a whole Zstandard frame, or more follows")
        columns = [(packed >> shift) & (2**self.bits - 1) for shift in range(0, 8, self.bits)]
        values = np.stack(columns, 1).ravel()[: math.prod(shape)].reshape(shape)
        return [values, np.frombuffer(body, "<f4", 2).astype(np.float32)]

    def _plain_bytes(self, shape: Sequence[int]) -> int:
        return -(-math.prod(shape) * self.bits // 8)
