"""The last step on the device and the first on the server: between a head's arrays and coded bytes. No torch."""

from collections.abc import Sequence
from itertools import islice
from pathlib import Path
from typing import Any, Literal

import numpy as np

from profiler.encodings import stored
from profiler.encodings.levels import LevelPacker
from profiler.encodings.pictures import PicturePacker
from profiler.encodings.streams import Packer, Stream
from profiler.encodings.tables import TablePacker
from splitcore.errors import InputError, located
from splitcore.files.records import Count, Record

PACKING_FILE = "packing.safetensors"

_KIND = "packing"


class _StoredStream(Record):
    encoding: str
    shape: tuple[Count, ...]
    kind: Literal["jpeg", "webp", "avif"] | None = None
    quality: Count | None = None
    bits: Literal[2, 4, 8] | None = None


class _StoredPacking(stored.Described):
    streams: list[_StoredStream | None]


class Packing:
    """Turns what an exported head returns into the bytes to send, and those into what its tail takes.

    It needs no torch. Arrays that no coder applies to pass through as they are.
    """

    def __init__(self, streams: Sequence[Stream | None]) -> None:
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
            described, arrays = stored.read(Path(path), _KIND, _StoredPacking)
            return cls([_stream(each, stored.under(arrays, index)) for index, each in enumerate(described.streams)])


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
    version = stored.FORMAT if any(name.endswith(".neighbours") for name in arrays) else 1
    return stored.to_bytes(_KIND, _StoredPacking(format=version, streams=described), arrays)


def _stream(described: _StoredStream | None, tables: dict[str, np.ndarray]) -> Stream | None:
    if described is None:
        return None
    packer: Packer
    if described.kind:
        packer = PicturePacker(described.kind, described.quality)
    else:
        packer = LevelPacker(described.bits) if described.bits else TablePacker(tables)
    return Stream(packer, described.shape, described.encoding)
