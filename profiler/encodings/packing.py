"""The coded tensors of one cut as bytes on the wire, and the file that describes them. No torch.

A tensor's bitstream is its packer's bytes, then the shape if it is not the example's, the count of those sizes, and a
CRC-32.
"""

import math
import struct
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import Field

from profiler.encodings import tensor_files
from profiler.encodings.entropy_coding import TablePacker
from profiler.encodings.packers import LevelPacker, PicturePacker
from splitcore.errors import InputError, located
from splitcore.files.records import Count, Record

Packer = PicturePacker | LevelPacker | TablePacker

PACKING_FILE = "packing.safetensors"
TRAILER_BYTES = 5

_MOST_GROWTH, _MOST_VALUES = 256, 2**26  # a few bytes can stand for any number of zeros
_KIND = "packing"


@dataclass(frozen=True)
class Bitstream:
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


class _StoredStream(Record):
    encoding: str
    shape: tuple[Count, ...]
    kind: str | None = None
    quality: Count | None = None
    bits: int | None = Field(default=None, ge=2, le=8)


class _StoredPacking(tensor_files.Described):
    streams: list[_StoredStream | None]


class Packing:
    """Turns what an exported head returns into the bytes to send, and those into what its tail takes.

    It needs no torch. Arrays that no coder applies to pass through as they are.
    """

    def __init__(self, streams: Sequence[Bitstream | None]) -> None:
        self.streams = list(streams)  # one for each array that is sent
        self.encoding = next((stream.encoding for stream in streams if stream), "float32")

    def pack(self, arrays: Sequence[Any]) -> list[Any]:
        """Code, on the device.

        Args:
            arrays: The head's outputs, as NumPy arrays or CPU tensors.

        Returns:
            The arrays to send. Each coded one is a uint8 vector.
        """
        remaining, sent = iter(arrays), list[Any]()
        for stream in self.streams:
            taken = list(islice(remaining, stream.packer.arrays if stream else 1))
            sent += [np.frombuffer(bytearray(stream.write([*map(np.asarray, taken)])), np.uint8)] if stream else taken
        return [*sent, *remaining]

    def unpack(self, sent: Sequence[Any]) -> list[Any]:
        """Decode, on the server.

        Args:
            sent: What `pack` returned.

        Returns:
            The tail's inputs. Those that were coded are NumPy arrays.

        Raises:
            InputError: A stream is missing, damaged, oversized or of another encoding.
        """
        if len(sent) < len(self.streams):
            raise InputError(f"the tail takes {len(self.streams)} tensors, not {len(sent)}")
        arrays: list[Any] = []
        for stream, each in zip(self.streams, sent, strict=False):
            if stream and not (str(getattr(each, "dtype", "")).endswith("uint8") and each.ndim == 1):
                raise InputError(f"a {stream.encoding} stream must be a vector of uint8")
            arrays += stream.read(np.asarray(each).tobytes()) if stream else [each]
        return [*arrays, *sent[len(self.streams) :]]

    def check_same_sizes(self, sent: Sequence[Any]) -> None:
        """Refuse a stream that would unpack to more than the example's, before it does.

        Args:
            sent: What `pack` returned.
        """
        for stream, each in zip(self.streams, sent, strict=False):
            if stream and each.ndim == 1 and len(each) >= TRAILER_BYTES and each[-TRAILER_BYTES]:
                raise InputError(f"the {stream.encoding} stream is damaged, or has other sizes than the example's")

    @classmethod
    def load(cls, path: str | Path) -> "Packing":
        """Read the file that `export` writes beside the halves.

        Args:
            path: Of packing.safetensors.

        Returns:
            The coders for that cut and encoding.

        Raises:
            InputError: It is missing or damaged.
        """
        with located(path):
            described, arrays = tensor_files.read(Path(path), _KIND, _StoredPacking)
            return cls(
                [_stream(each, tensor_files.under(arrays, index)) for index, each in enumerate(described.streams)]
            )


def packing_file(packing: Packing) -> bytes:
    arrays, described = dict[str, np.ndarray](), []
    for index, stream in enumerate(packing.streams):
        settings = {}
        if stream and isinstance(stream.packer, TablePacker):
            arrays |= {f"{index}.{name}": array for name, array in stream.packer.tables.items()}
        elif stream:
            settings = vars(stream.packer)
        described.append(_StoredStream(encoding=stream.encoding, shape=stream.shape, **settings) if stream else None)
    # An earlier release would overlook the neighbours and send other symbols, so it must refuse these.
    version = tensor_files.FORMAT if any(name.endswith(".neighbours") for name in arrays) else 1
    return tensor_files.to_bytes(_KIND, _StoredPacking(format=version, streams=described), arrays)


def _stream(described: _StoredStream | None, tables: dict[str, np.ndarray]) -> Bitstream | None:
    if described is None:
        return None
    packer: Packer
    if described.kind:
        packer = PicturePacker(described.kind, described.quality)
    else:
        packer = LevelPacker(described.bits) if described.bits else TablePacker(tables)
    return Bitstream(packer, described.shape, described.encoding)
