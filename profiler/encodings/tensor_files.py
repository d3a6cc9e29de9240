"""Safetensors files that describe themselves in one JSON entry of their metadata. No torch."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import TypeVar

import numpy as np
import safetensors.numpy

from splitcore.errors import InputError
from splitcore.files.records import Format, Record

R = TypeVar("R", bound=Record)

FORMAT = 2  # it has another autoencoder, and tables that may predict from neighbours


class Described(Record):
    """What such a file says of itself."""

    _NEWEST_FORMAT = FORMAT

    format: Format = 1


def to_bytes(kind: str, description: Record, arrays: Mapping[str, np.ndarray]) -> bytes:
    dense = {name: array.copy(order="C") for name, array in arrays.items()}
    entry = {"kind": kind, "description": description.model_dump(), "sha256": digest(arrays)}
    return safetensors.numpy.save(dense, {"splitplan": json.dumps(entry)})


def read(path: Path, kind: str, schema: type[R]) -> tuple[R, dict[str, np.ndarray]]:
    if not path.is_file():
        raise InputError("no such file")
    try:
        with safetensors.safe_open(path, "numpy") as file:
            entry = json.loads((file.metadata() or {}).get("splitplan", "{}"))
            names = file.keys() if entry.get("kind") == kind else []
            arrays = {name: file.get_tensor(name) for name in names}
    except Exception as error:  # the library's own error, an unknown dtype, or JSON of another shape
        raise InputError(f"it is damaged, or is not safetensors: {error}") from None
    if entry.get("kind") != kind:
        raise InputError(f"it holds no {kind}")
    description = schema.parse(entry.get("description"))
    if entry.get("sha256") != digest(arrays):
        raise InputError("it is damaged: its checksum is wrong")
    return description, arrays


def digest(arrays: Mapping[str, np.ndarray]) -> str:
    found = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        found.update(repr((name, array.dtype.name, array.shape)).encode() + array.tobytes())
    return found.hexdigest()


def under(arrays: Mapping[str, np.ndarray], prefix: object) -> dict[str, np.ndarray]:
    """Those named PREFIX.NAME, by NAME."""
    return {name.removeprefix(f"{prefix}."): array for name, array in arrays.items() if name.startswith(f"{prefix}.")}
