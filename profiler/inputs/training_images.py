"""The images to learn from, which are never those that accuracy is measured on."""

import warnings
from pathlib import Path

from profiler.inputs.cifar import CLASSES, find_cifar, read_training_set
from profiler.inputs.images import Images, load_images
from splitcore.errors import InputError, InputWarning

_TESTING = ("test", "val", "valid", "validation")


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
