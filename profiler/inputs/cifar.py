"""CIFAR-10 as people have it, in python or binary batches, loose or archived."""

import io
import pickle
import re
import tarfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from splitcore import limits
from splitcore.errors import InputError, located

CLASSES = ("airplane", "automobile", "bird", "cat", "deer", "dog", "frog", "horse", "ship", "truck")

_PIXELS = 3 * 32 * 32
_BATCH = re.compile(r"(test_batch|data_batch_\d)(\.bin)?")
_TRAINING_BATCH = re.compile(r"data_batch_\d(\.bin)?")
_ARCHIVE = re.compile(r".*\.(tar|tar\.gz|tgz)")
_BATCH_BYTES = 256 * 2**20


def find_cifar(path: Path) -> Path | None:
    """The batch or archive to read at or just below `path`; the test set if there is one."""
    if path.is_file():
        return path if _BATCH.fullmatch(path.name) or _ARCHIVE.fullmatch(path.name) or path.suffix == ".bin" else None
    files = [file for pattern in ("*", "*/*batch*", "*/*/*batch*") for file in sorted(path.glob(pattern))]
    batches = [file for file in files if _BATCH.fullmatch(file.name) and file.is_file()]
    tests = [file for file in batches if file.name.startswith("test")]
    return next(iter(tests + _archives(path) + batches), None)


def read_cifar(path: Path) -> tuple[np.ndarray, np.ndarray, str]:
    """Return uint8 pixels [images, 3, 32, 32], labels, and the batch's name."""
    with _reading(path):
        name, raw = _batches(path, lambda names: [min(names, key=lambda name: ("test_" not in name, name))])[0]
        return *_parse(name, raw), name


def read_training_set(path: Path) -> tuple[np.ndarray, np.ndarray] | None:
    """The pixels and labels of every training batch at or just below `path`, or None if there is none."""
    if not (found := find_cifar(path)):
        return None
    nearby = [path] if path.is_file() else sorted(found.parent.iterdir())
    archives = [file for file in ([path] if path.is_file() else _archives(path)) if _ARCHIVE.fullmatch(file.name)]
    sources = [file for file in nearby if _TRAINING_BATCH.fullmatch(file.name)] or archives[:1]
    batches = {}
    for source in sources:
        with _reading(source):
            for name, raw in _batches(source, lambda names: list(filter(_TRAINING_BATCH.fullmatch, names))):
                batches[name.removesuffix(".bin")] = _parse(name, raw)  # once, if both versions are there
    if not batches:
        return None
    pixels, labels = zip(*(batches[name] for name in sorted(batches)), strict=True)
    return np.concatenate(pixels), np.concatenate(labels)


def _archives(folder: Path) -> list[Path]:
    return [file for file in sorted(folder.glob("*")) if _ARCHIVE.fullmatch(file.name) and "cifar" in file.name.lower()]


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    with located(path):
        try:
            yield
        except (OSError, EOFError, tarfile.TarError, zlib.error) as error:
            raise InputError(f"the data set is damaged or unreadable: {str(error).splitlines()[0]}") from None


def _batches(path: Path, choose: Callable[[list[str]], list[str]]) -> list[tuple[str, bytes]]:
    """The name and bytes of a loose batch, or of the chosen ones in an archive."""
    if not _ARCHIVE.fullmatch(path.name):
        limits.check("batch size in bytes", path.stat().st_size, _BATCH_BYTES)
        return [(path.name, path.read_bytes())]
    with tarfile.open(path) as archive:
        members = {Path(member.name).name: member for member in archive if member.isfile()}
        if not (names := list(filter(_BATCH.fullmatch, members))):
            raise InputError("the archive holds no CIFAR-10 batch")
        found = []
        for name in choose(names):
            limits.check("batch size in bytes", members[name].size, _BATCH_BYTES)
            if file := archive.extractfile(members[name]):
                found.append((name, file.read()))
        return found


def _parse(name: str, raw: bytes) -> tuple[np.ndarray, np.ndarray]:
    pixels, labels = _parse_binary(raw) if name.endswith(".bin") else _parse_python(raw)
    if not len(labels) or labels.min() < 0 or labels.max() >= len(CLASSES):
        raise InputError("the data set is damaged, or is not CIFAR-10: labels must be 0 to 9")
    return pixels.reshape(-1, 3, 32, 32), labels.astype(np.int64)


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
