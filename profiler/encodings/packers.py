"""Packers turn a codec's arrays into bytes: quantised levels with zstd, and pixels as picture files. No torch."""

import io
import math
import struct
import sys
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from PIL import Image, features

from profiler.codec_registry import CODECS, Picture
from splitcore.errors import InputError, shorten

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

MOST_SIDE_PX = 16_383  # WebP's limit

_LENGTH = struct.Struct("<I")
_RANGE_BYTES = 8
_ZSTD_LEVEL = 1  # most of the gain is Huffman coding, which higher levels do no better


@dataclass(frozen=True)
class LevelPacker:
    """Packs uint8 values below 2 ** bits, of any shape, with their float32 scale and zero point.

    A zero point of NaN marks a tensor with special values, which always has 8 bits.
    """

    bits: int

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
        return scale_and_zero.astype("<f4").tobytes() + zstd.compress(packed.tobytes(), _ZSTD_LEVEL)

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
        columns = [(packed >> (place * bits)) & (2**bits - 1) for place in range(8 // bits)]
        values = np.stack(columns, 1).ravel()[: math.prod(shape)].reshape(shape)
        return [values, scale_and_zero]

    def _bits(self, scale_and_zero: np.ndarray) -> int:
        return 8 if np.isnan(scale_and_zero[1]) else self.bits


def _plain_bytes(shape: Sequence[int], bits: int) -> int:
    """No value straddles two bytes."""
    return math.ceil(math.prod(shape) / (8 // bits))


@dataclass(frozen=True)
class PicturePacker:
    """Packs uint8 [batch, 1 or 3, height, width] as a file a picture. All but the last follow their length."""

    kind: str  # Pillow's name for the format
    quality: int | None  # None is lossless

    arrays = 1

    def __post_init__(self) -> None:
        self._settings()  # a stored packing may name any format, and only those of the table are opened
        if self.kind in features.modules and not features.check_module(self.kind):
            raise InputError(f"{self.kind.upper()} needs a Pillow that was built with it, as its wheels are from 11.3")

    def _settings(self) -> dict[str, Any]:
        row = CODECS.get(f"{self.kind}-{'lossless' if self.quality is None else 'QUALITY'}")
        if not isinstance(row, Picture):
            raise InputError(f"this splitplan has no picture format {shorten(self.kind)}; upgrade splitplan")
        return row.settings(self.quality)

    def most_bytes(self, shape: Sequence[int]) -> int:
        batch, _, height, width = shape
        return batch * (2048 + 6 * math.prod(side + 16 for side in (height, width)))  # noise grows at quality 100

    def pack(self, arrays: Sequence[np.ndarray]) -> bytes:
        *others, last = map(self._file, arrays[0])
        return b"".join(_LENGTH.pack(len(file)) + file for file in others) + last

    def unpack(self, body: bytes, shape: Sequence[int]) -> list[np.ndarray]:
        source, pictures = io.BytesIO(body), []
        for remaining in reversed(range(shape[0])):
            length = int.from_bytes(source.read(_LENGTH.size), "little") if remaining else -1
            pictures.append(self._pixels(source.read(length), *shape[1:]))
        return [np.stack(pictures)]

    def _file(self, pixels: np.ndarray) -> bytes:
        picture = Image.fromarray(pixels[0] if len(pixels) == 1 else pixels.transpose(1, 2, 0))
        try:
            picture.save(file := io.BytesIO(), self.kind, **self._settings())
        except OSError:  # to optimise a JPEG, Pillow guesses its size in advance, and harsh noise outgrows that
            picture.save(file := io.BytesIO(), self.kind, **self._settings() | {"optimize": False})
        return file.getvalue()

    def _pixels(self, file: bytes, channels: int, height: int, width: int) -> np.ndarray:
        try:
            with warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning):
                picture = Image.open(io.BytesIO(file), formats=[self.kind])  # this reads only the header
            if picture.size == (width, height):
                return np.atleast_3d(np.asarray(picture.convert("RGB" if channels == 3 else "L"))).transpose(2, 0, 1)
        except (OSError, SyntaxError, ValueError, EOFError, RuntimeError, Image.DecompressionBombError) as error:
            cause = "" if isinstance(error, Image.UnidentifiedImageError) else f": {error}"
            raise InputError(f"it is not a whole {self.kind} file of {width}x{height} pixels{cause}") from None
        raise InputError(f"it holds a picture of {picture.width}x{picture.height} pixels, not {width}x{height}")
