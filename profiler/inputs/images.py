"""Images to run a model on: CIFAR-10, a folder of pictures, or seeded noise."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageOps

from profiler.inputs.cifar import CLASSES, find_cifar, read_cifar
from splitcore.errors import InputError

SYNTHETIC = "synthetic"

_SUFFIXES = {".png", ".jpg", ".jpeg", ".bmp", ".gif", ".webp", ".tif", ".tiff", ".ppm", ".pgm"}


@dataclass(frozen=True)
class Images:
    source: str
    items: Sequence[Path] | np.ndarray  # files, or uint8 [images, channels, height, width]
    labels: Sequence[int] | None = None
    classes: Sequence[str] = ()

    def __len__(self) -> int:
        return len(self.items)

    def name(self, index: int) -> str:
        item = self.items[index]
        return item.name if isinstance(item, Path) else str(index)

    def pixels(self, index: int, shape: Sequence[int]) -> torch.Tensor:
        """One image as uint8 [1, channels, height, width], resized if need be."""
        item = self.items[index]
        if isinstance(item, np.ndarray) and item.shape == tuple(shape):
            return torch.from_numpy(item.copy())[None]
        picture = _open(item) if isinstance(item, Path) else Image.fromarray(item.transpose(1, 2, 0))
        channels, height, width = shape
        picture = picture.convert("RGB" if channels == 3 else "L").resize((width, height), Image.Resampling.BILINEAR)
        return torch.from_numpy(np.atleast_3d(np.asarray(picture)).transpose(2, 0, 1).copy())[None]


def synthetic_images(shape: Sequence[int], count: int) -> Images:
    return Images(SYNTHETIC, np.random.default_rng(0).integers(0, 256, (count, *shape), np.uint8))


def load_images(path: Path) -> Images | None:
    """Whatever images are at `path`, or None if there are none."""
    if not path.exists():
        return None
    if cifar := find_cifar(path):
        pixels, labels, batch = read_cifar(cifar)
        return Images(f"CIFAR-10 {batch}", pixels, labels.tolist(), CLASSES)
    root = next((path / part for part in ("test", "val", "valid", "train") if (path / part).is_dir()), path)
    files = [path] if path.is_file() else sorted(root.rglob("*"))
    files = [file for file in files if file.suffix.lower() in _SUFFIXES and not _hidden(file.relative_to(root))]
    if not files:
        return None
    source = f"images in {path.resolve().name}"
    if any(file.parent.parent != root for file in files):
        return Images(source, files)
    # One folder a class. Interleave them, so that the first few images are a fair sample.
    rank: dict[Path, int] = {}
    turn = {file: rank.setdefault(file.parent, index) - index for index, file in enumerate(files)}
    files.sort(key=lambda file: -turn[file])
    classes = _class_order({folder.name for folder in rank})
    return Images(source, files, [classes.index(file.parent.name) for file in files], classes)


def _hidden(path: Path) -> bool:
    return any(part.startswith((".", "__MACOSX")) for part in path.parts)


def _class_order(names: set[str]) -> list[str]:
    """CIFAR-10's names and plain digits keep their numbers; other names are sorted, as in torchvision."""
    if names <= set(CLASSES):
        return list(CLASSES)
    digits = [str(number) for number in range(max(10, len(names)))]
    return digits if names <= set(digits) else sorted(names)


def _open(path: Path) -> Image.Image:
    try:
        with Image.open(path) as file:
            picture = ImageOps.exif_transpose(file)
            # Pillow clips 16-bit grey to 255 instead of scaling it.
            return Image.fromarray((np.asarray(picture) >> 8).astype(np.uint8)) if "I;16" in picture.mode else picture
    except (OSError, SyntaxError, ValueError, Image.DecompressionBombError) as error:
        raise InputError(f"{path}: the image is damaged or unreadable: {error}") from None
