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
    """Packs uint8 values below 2 ** bits, of any shape, with their float32 scale and zero point.

    A zero point of NaN marks a tensor with special values, which always has 8 bits.
    """

    bits: Literal[2, 4, 8]

    arrays = 2

    def most_bytes(self, shape: Sequence[int]) -> int:
        plain_bytes = math.prod(shape)
        return _RANGE_BYTES + plain_bytes + plain_bytes // 128 + 128  # over Zstandard's own bound

    def pack(self, arrays: Sequence[np.ndarray]) -> bytes:
        values, scale_and_zero = arrays
        bits = self._bits(scale_and_zero)
        padded = np.zeros((_plain_bytes(values.shape, bits), 8 // bits), np.uint8)
        padded.ravel()[: values.size] = values.ravel()
        packed = padded[:, 0].copy()
        for place in range(1, padded.shape[1]):  # neighbours share a byte, so they are coded together
            packed |= padded[:, place] << (place * bits)
        return scale_and_zero.astype("<f4").tobytes() + zstd.compress(packed.tobytes(), _LEVEL)

    def unpack(self, body: bytes, shape: Sequence[int]) -> list[np.ndarray]:
        scale_and_zero = np.frombuffer(body[:_RANGE_BYTES].ljust(_RANGE_BYTES), "<f4").astype(np.float32)
        bits = self._bits(scale_and_zero)
        frame, wanted_bytes = body[_RANGE_BYTES:], _plain_bytes(shape, bits)
        decompressor = zstd.ZstdDecompressor()
        try:
            if (found_bytes := zstd.get_frame_info(frame).decompressed_size or 0) != wanted_bytes:
                raise InputError(f"it would unpack to {found_bytes:,} bytes, not {wanted_bytes:,}")
            packed = np.frombuffer(decompressor.decompress(frame, wanted_bytes + 1), np.uint8)
        except zstd.ZstdError as error:
            raise InputError(f"it is not a whole Zstandard frame: {error}") from None
        if not decompressor.eof or decompressor.unused_data or len(packed) != wanted_bytes:
            raise InputError("it is not a whole Zstandard frame, or more follows")
        columns = [(packed >> shift) & (2**bits - 1) for shift in range(0, 8, bits)]
        values = np.stack(columns, 1).ravel()[: math.prod(shape)].reshape(shape)
        return [values, scale_and_zero]

    def _bits(self, scale_and_zero: np.ndarray) -> int:
        return 8 if np.isnan(scale_and_zero[1]) else self.bits


def _plain_bytes(shape: Sequence[int], bits: int) -> int:
    return -(-math.prod(shape) * bits // 8)
