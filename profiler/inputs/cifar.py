"""CIFAR-10 as people have it: python or binary batches, loose or in their archive."""

import io
import pickle
import re
import tarfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from splitcore import limits
from splitcore.errors import InputError, located

CLASSES = ("airplane", "automobile", "bird", "cat", "deer", "dog", "frog", "horse", "ship", "truck")

_PIXELS = 3 * 32 * 32
_BATCH = re.compile(r"(test_batch|data_batch_\d)(\.bin)?")
_ARCHIVE = re.compile(r".*\.(tar|tar\.gz|tgz)")
_BATCH_BYTES = 256 * 2**20


def find_cifar(path: Path) -> Path | None:
    """The batch or archive to read at or just below `path`; the test set if there is one."""
    if path.is_file():
        return path if _BATCH.fullmatch(path.name) or _ARCHIVE.fullmatch(path.name) or path.suffix == ".bin" else None
    files = [file for pattern in ("*", "*/*batch*", "*/*/*batch*") for file in sorted(path.glob(pattern))]
    batches = [file for file in files if _BATCH.fullmatch(file.name) and file.is_file()]
    tests = [file for file in batches if file.name.startswith("test")]
    archives = [file for file in files if _ARCHIVE.fullmatch(file.name) and "cifar" in file.name.lower()]
    return next(iter(tests + archives + batches), None)


def read_cifar(path: Path) -> tuple[np.ndarray, np.ndarray, str]:
    """Return uint8 pixels [images, 3, 32, 32], labels, and the batch's name."""
    with located(path):
        try:
            name, raw = _from_archive(path) if _ARCHIVE.fullmatch(path.name) else _from_file(path)
        except (OSError, EOFError, tarfile.TarError, zlib.error) as error:
            raise InputError(f"the data set is damaged or unreadable: {str(error).splitlines()[0]}") from None
        pixels, labels = _parse_binary(raw) if name.endswith(".bin") else _parse_python(raw)
        if not len(labels) or labels.min() < 0 or labels.max() >= len(CLASSES):
            raise InputError("the data set is damaged, or is not CIFAR-10: labels must be 0 to 9")
        return pixels.reshape(-1, 3, 32, 32), labels.astype(np.int64), name


def _from_file(path: Path) -> tuple[str, bytes]:
    limits.check("batch size in bytes", path.stat().st_size, _BATCH_BYTES)
    return path.name, path.read_bytes()


def _from_archive(path: Path) -> tuple[str, bytes]:
    with tarfile.open(path) as archive:
        batches = [member for member in archive if _BATCH.fullmatch(Path(member.name).name) and member.isfile()]
        member = min(batches, key=lambda each: ("test_" not in Path(each.name).name, each.name), default=None)
        if member is None or (file := archive.extractfile(member)) is None:
            raise InputError("the archive holds no CIFAR-10 batch")
        limits.check("batch size in bytes", member.size, _BATCH_BYTES)
        return Path(member.name).name, file.read()


def _parse_binary(raw: bytes) -> tuple[np.ndarray, np.ndarray]:
    if not raw or len(raw) % (1 + _PIXELS):
        raise InputError(f"the data set is damaged: {len(raw):,} bytes are not whole records of {1 + _PIXELS:,}")
    records = np.frombuffer(raw, np.uint8).reshape(-1, 1 + _PIXELS)
    return records[:, 1:], records[:, 0]


class _ArraysOnly(pickle.Unpickler):
    """The python batches are pickles. They need NumPy's array constructors and nothing else."""

    def find_class(self, module: str, name: str) -> Any:
        package = module.replace("numpy.core", "numpy._core")
        allowed = {
            "numpy": ("ndarray", "dtype"),
            "numpy._core.multiarray": ("_reconstruct", "scalar"),
            "numpy._core.numeric": ("_frombuffer",),
            "_codecs": ("encode",),
        }
        if name not in allowed.get(package, ()):
            raise pickle.UnpicklingError(f"it asks for {module}.{name}, which a CIFAR-10 batch does not")
        return super().find_class(package, name)


def _parse_python(raw: bytes) -> tuple[np.ndarray, np.ndarray]:
    try:
        batch = _ArraysOnly(io.BytesIO(raw), encoding="bytes").load()
        batch = {key.decode() if isinstance(key, bytes) else key: value for key, value in batch.items()}
        pixels, labels = np.asarray(batch["data"]), np.asarray(batch["labels"], np.int64)
    except Exception as error:  # pickle documents no closed list of failures
        raise InputError(f"the data set is damaged, or is not CIFAR-10: {type(error).__name__}: {error}") from None
    if pixels.dtype != np.uint8 or labels.ndim != 1 or pixels.shape != (len(labels), _PIXELS):
        raise InputError(f"the data set is damaged: {labels.size} labels for {pixels.dtype} data of {pixels.shape}")
    return pixels, labels
