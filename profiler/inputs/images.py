"""Images to run a model on or to learn from: CIFAR-10, a folder of pictures with their classes, or seeded noise."""

import re
import warnings
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from PIL import Image

from profiler.inputs.cifar import CLASSES, find_cifar, read_cifar, read_training_set
from profiler.inputs.pictures import Framing, open_picture, to_array
from splitcore.errors import InputError, InputWarning, located, unknown

if TYPE_CHECKING:
    import torch

SYNTHETIC = "synthetic"
ORDERS = ("numeric", "alphabetical")

_SUFFIXES = {".png", ".jpg", ".jpeg", ".bmp", ".gif", ".webp", ".avif", ".tif", ".tiff", ".ppm", ".pgm"}
_TESTING = ("test", "val", "valid", "validation")
_WORDNET_ID = re.compile(r"n\d{8}(?!\d)", re.I)
_IMAGENET_SETS = {1000: "imagenet-1k", 11221: "imagenet-21k-miil", 11821: "imagenet-12k", 21841: "imagenet-22k"}


@dataclass(frozen=True)
class Images:
    source: str
    items: Sequence[Path] | np.ndarray  # files, or uint8 [images, channels, height, width]
    labels: Sequence[int] | None = None
    classes: Sequence[str] = ()
    folders: Sequence[str] = ()  # where classes are folders: all of them, empty ones too
    by_name: bool = False  # they were matched to the model's classes by name
    frame_rate_hz: float | None = None  # set if they are a clip's frames, in order and fitted to the input already

    def __len__(self) -> int:
        return len(self.items)

    @property
    def _are_fitted(self) -> bool:
        return self.source == SYNTHETIC or self.frame_rate_hz is not None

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
        if isinstance(item, np.ndarray) and item.shape == tuple(shape) and (self._are_fitted or not framing):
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
        raise InputError(f"{path}: expected a CIFAR-10 batch or archive, an image, a folder of those, or a video")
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


def load_training_images(path: Path) -> Images:
    """CIFAR-10's training batches, the folder `train`, or else a folder that is not divided."""
    if not path.exists():
        raise InputError(f"there are no images in {path}; `splitplan data --data {path}` downloads CIFAR-10")
    if training := read_training_set(path):
        return Images("CIFAR-10 training batches", training[0], training[1].tolist(), CLASSES)
    if find_cifar(path):
        raise InputError(f"{path} holds no training batch of CIFAR-10 (data_batch_N), and the test set is not for that")
    folders = {each.name.lower(): each for each in path.glob("*") if each.is_dir()}
    root = folders.get("train") or folders.get("training") or path
    if root is path and any(name in _TESTING for name in (*folders, path.resolve().name.lower())):
        raise InputError(f"{path} holds images for testing, and no folder named train; give the training images")
    if (images := load_images(root)) is None:
        raise InputError(f"there are no images in {root}")
    if root is path and path.resolve().name.lower() not in ("train", "training"):
        warnings.warn(
            f"{path} has no folder named train, so all of it is used; profile on other images", InputWarning, 2
        )
    return images


def load_testing_images(path: Path) -> Images | None:
    """Those that lie beside the training images, if there are any."""
    if not path.is_dir() or find_cifar(path):
        return images if (images := load_images(path)) and "test" in images.source else None
    folders = {each.name.lower(): each for each in path.glob("*") if each.is_dir()}
    return next((load_images(folders[name]) for name in _TESTING if name in folders), None)


def numbered_by_name(folders: Collection[str], outputs: int, classes: Sequence[str]) -> dict[str, int]:
    """The number of each folder that names one class, in full, by a synonym or by WordNet id. Empty unless most do."""
    classes = classes if len(classes) == outputs else ()
    full, synonyms = defaultdict(set), defaultdict(set)
    for index, name in enumerate(classes):
        full[_letters(name)].add(index)  # it goes first only in its own case: a cardigan is no Cardigan
        for synonym in (name, *name.split(",")):
            synonyms[_plain(synonym)].add(index)
    numbers = {str(index): {index} for index in range(outputs)}
    if are_names(classes) and numbers.keys() >= set(folders) and numbers.keys().isdisjoint(classes):
        full |= numbers  # it was not trained on folders with these names, so no sorting of them matters
    if any(map(_WORDNET_ID.match, folders)):
        full |= {name: {index} for index, name in enumerate(_wordnet_ids(outputs, synonyms))}
    found = {}
    for folder in folders:
        key = match[0].lower() if (match := _WORDNET_ID.match(folder)) else _letters(folder)
        if len(indices := full.get(key) or synonyms.get(_plain(key), set())) == 1:
            found[folder] = min(indices)
    if 2 * len(found) <= len(folders):
        if len(folders) == outputs and are_names(classes):
            _refuse_other_names(sorted(set(folders) - found.keys()), classes)
        return {}
    if left_out := sorted(set(folders) - found.keys()):
        unmatched = f"{len(left_out):,} folders name none of the model's classes, or several, such as {left_out[0]!r}"
        warnings.warn(f"{unmatched}; their images are left out", InputWarning, 3)
    return found


def are_names(classes: Sequence[str]) -> bool:
    """transformers calls classes that were given no names LABEL_0, LABEL_1 and so on."""
    return any(name not in (f"LABEL_{index}", str(index)) for index, name in enumerate(classes))


def _refuse_other_names(folders: Sequence[str], classes: Sequence[str]) -> None:
    """Numbers and WordNet ids have an order of their own."""
    if other := next((name for name in folders if not (name.isdecimal() or _WORDNET_ID.match(name))), None):
        fault = f"the folder {other!r} names none of the model's classes, such as {classes[0]!r}"
        raise InputError(
            f"{fault}. Name the folders as those, or state their order: --class-order {' or '.join(ORDERS)}"
        )


def _letters(name: str) -> str:
    return "".join(re.findall(r"[^\W_]+", name))


def _plain(name: str) -> str:
    return _letters(name.casefold())


def _wordnet_ids(outputs: int, synonyms: Mapping[str, set[int]]) -> list[str]:
    """ImageNet's, from timm, unless the model's own names show that its classes are others or in another order."""
    if outputs not in _IMAGENET_SETS or not find_spec("timm"):
        return []
    from timm.data import ImageNetInfo

    info = ImageNetInfo(_IMAGENET_SETS[outputs])
    theirs = [_plain(names.partition(",")[0]) for names in info.label_descriptions()]
    known = [index in synonyms[name] for index, name in enumerate(theirs) if name in synonyms]
    return list(info.label_names()) if 2 * sum(known) >= len(known) else []


def class_names(folders: Collection[str], outputs: int | None = None, order: str | None = None) -> list[str]:
    """The name of each class, by its number. With `outputs`, as many as that if the folders allow it."""
    if order not in (None, *ORDERS):
        raise unknown("class order", order, ORDERS)
    names = set(folders)
    if len(names) != outputs:  # these names have their numbers even when some are absent
        digits = [str(number) for number in range(outputs or max(10, len(names)))]
        if names <= set(digits):
            return _in_order(digits, names, outputs, order)
        if names <= set(CLASSES) and outputs in (None, len(CLASSES)):
            return list(CLASSES)
    return _in_order(names, names, outputs, order)


def _in_order(names: Collection[str], present: set[str], outputs: int | None, order: str | None) -> list[str]:
    alphabetical = sorted(names)
    numeric = sorted(alphabetical, key=lambda name: [int(x) if x.isdecimal() else x for x in re.split(r"(\d+)", name)])
    moved = [name for name, other in zip(numeric, alphabetical, strict=True) if name != other and name in present]
    if order is None and len(names) == outputs and moved:
        places = f"{numeric.index(moved[0])} in numeric order, and {alphabetical.index(moved[0])} in alphabetical order"
        advice = "State --class-order numeric, or alphabetical, which is how torchvision's ImageFolder sorts"
        raise InputError(f"the folder {moved[0]!r} is class {places}. {advice}")
    return alphabetical if order == "alphabetical" else numeric
