"""Images to run a model on: CIFAR-10, a folder of pictures, or seeded noise."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from PIL import Image

from profiler.inputs.cifar import CLASSES, find_cifar, read_cifar
from profiler.inputs.classes import class_names, numbered_by_name
from profiler.inputs.pictures import Framing, open_picture, to_array
from splitcore.errors import InputError, located

if TYPE_CHECKING:
    import torch

SYNTHETIC = "synthetic"

_SUFFIXES = {".png", ".jpg", ".jpeg", ".bmp", ".gif", ".webp", ".avif", ".tif", ".tiff", ".ppm", ".pgm"}


@dataclass(frozen=True)
class Images:
    source: str
    items: Sequence[Path] | np.ndarray  # files, or uint8 [images, channels, height, width]
    labels: Sequence[int] | None = None
    classes: Sequence[str] = ()
    folders: Sequence[str] = ()  # where classes are folders: all of them, empty ones too
    by_name: bool = False  # they were matched to the model's classes by name

    def __len__(self) -> int:
        return len(self.items)

    def name(self, index: int) -> str:
        item = self.items[index]
        return item.name if isinstance(item, Path) else str(index)

    def fitted(self, outputs: int, order: str | None = None, classes: Sequence[str] = ()) -> "Images":
        """With its classes numbered for a model that has this many outputs, and perhaps names for those."""
        if self.labels is None:
            return self
        names = [self.classes[label] for label in self.labels]
        if order is None and (number := numbered_by_name(set(names), outputs, classes)):
            kept = [index for index, name in enumerate(names) if name in number]
            known = [*classes] if len(classes) == outputs else list(map(str, range(outputs)))
            for name, index in number.items():
                known[index] = name
            items, labels = [self.items[index] for index in kept], [number[names[index]] for index in kept]
            return replace(self, items=items, labels=labels, classes=known, by_name=True)
        if not self.folders:
            return self
        classes = class_names(self.folders if len(self.folders) == outputs else set(names), outputs, order)
        number = {name: index for index, name in enumerate(classes)}
        return replace(self, labels=[number[name] for name in names], classes=classes)

    def array(self, index: int, shape: Sequence[int], framing: Framing | None = None) -> np.ndarray:
        """One image as uint8 [1, channels, height, width]."""
        item = self.items[index]
        if isinstance(item, np.ndarray) and item.shape == tuple(shape) and (self.source == SYNTHETIC or not framing):
            return item.copy()[None]
        picture = self.picture(index)
        with located(item if isinstance(item, Path) else self.source):
            return to_array(picture, shape, framing)[None]

    def picture(self, index: int) -> Image.Image:
        item = self.items[index]
        return open_picture(item) if isinstance(item, Path) else Image.fromarray(item.transpose(1, 2, 0))

    def pixels(self, index: int, shape: Sequence[int], framing: Framing | None = None) -> "torch.Tensor":
        import torch  # only here, since a device may have none

        return torch.from_numpy(self.array(index, shape, framing))


def synthetic_images(shape: Sequence[int], count: int) -> Images:
    return Images(SYNTHETIC, np.random.default_rng(0).integers(0, 256, (count, *shape), np.uint8))


def images_at(path: Path) -> Images:
    """Those of a path that the user named."""
    if images := load_images(path):
        return images
    if path.is_file():
        raise InputError(f"{path}: expected a CIFAR-10 batch or archive, an image, or a folder of those")
    cause = "there are no images in it" if path.exists() else "there is no such folder"
    raise InputError(f"{path}: {cause}. For CIFAR-10, `splitplan data --data {path}` downloads it")


def load_images(path: Path) -> Images | None:
    """Whatever images are at `path`, or None if there are none."""
    if not path.exists():
        return None
    if cifar := find_cifar(path):
        pixels, labels, batch = read_cifar(cifar)
        return Images(f"CIFAR-10 {batch}", pixels, labels.tolist(), CLASSES)
    root = next((path / part for part in ("test", "val", "valid", "train") if (path / part).is_dir()), path)
    files = [path] if path.is_file() else list(_files_below(root, frozenset()))
    files = [file for file in files if file.suffix.lower() in _SUFFIXES]
    if not files:
        return None
    source = f"images in {path.resolve().name}"
    if any(file.parent.parent != root for file in files):
        return Images(source, files)
    # One folder a class. Interleave them, so that the first few images are a fair sample.
    rank: dict[Path, int] = {}
    turn = {file: rank.setdefault(file.parent, index) - index for index, file in enumerate(files)}
    files.sort(key=lambda file: -turn[file])
    classes = class_names({folder.name for folder in rank})
    folders = [entry.name for entry in _entries(root) if entry.is_dir()]
    return Images(source, files, [classes.index(file.parent.name) for file in files], classes, folders)


def _entries(folder: Path) -> list[Path]:
    try:
        return sorted(entry for entry in folder.iterdir() if not entry.name.startswith((".", "__MACOSX")))
    except OSError as error:
        raise InputError(f"cannot read {folder}: {error.strerror}") from None


def _files_below(folder: Path, above: frozenset[Path]) -> Iterator[Path]:
    """Through linked folders too, except one that leads back up."""
    above |= {folder.resolve()}
    for entry in _entries(folder):
        if not entry.is_dir():
            yield entry
        elif not any(each.is_relative_to(entry.resolve()) for each in above):
            yield from _files_below(entry, above)
