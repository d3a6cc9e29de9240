"""From command-line flags to images and profiles. Imports torch."""

import warnings
from pathlib import Path
from typing import Any

import torch

from profiler.calling.example import run_checked, tensors_in
from profiler.inputs.images import SYNTHETIC, Images, load_images, synthetic_images
from profiler.inputs.shapes import InputShape
from profiler.loading.subject import Subject
from profiler.profiling import profile
from splitcore.errors import InputError, InputWarning
from splitcore.profile import Profile
from splitplan import terminal
from splitplan.commands.options import DATA_FOLDER

ACCURACY_IMAGES = 1000


def find_images(subject: Subject, data: Path, synthetic_count: int = 1) -> Images:
    if images := load_images(data):
        return images
    if data.is_file():
        raise InputError(f"{data}: expected a CIFAR-10 batch or archive, an image, or a folder of those")
    fetch = "`make data` or `splitplan data`" if data == DATA_FOLDER else f"`splitplan data --data {data}`"
    terminal.note(f"No images in {data}, so using seeded synthetic ones; {fetch} downloads CIFAR-10.")
    return synthetic_images(subject.image_shape, synthetic_count)


def profile_subject(subject: Subject, data: Path, accuracy_images: int = 0, **options: Any) -> Profile:
    """Profile on the first image in `data`, if the model takes images. `options` go to profiler.profile."""
    images = find_images(subject, data) if subject.image else None
    if images is None and InputShape(subject.image_shape).is_image and subject.source != SYNTHETIC:
        terminal.note("If the model's example stands for an image, pass --normalization: it then crosses as uint8.")
    example = subject.with_image(images, 0) if images else subject.example
    labelled = _labelled(subject, images, accuracy_images) if accuracy_images else None
    with terminal.progress() as progress:
        options |= {"name": subject.name, "image": subject.image or False, "labelled": labelled, "progress": progress}
        result = profile(subject.model, example, **options)
    result.weights = subject.weights
    if result.input:
        result.input.source = images.source if images else subject.source
    return result


def _labelled(subject: Subject, images: Images | None, count: int) -> list[tuple[torch.Tensor, int]] | None:
    if images is None or images.labels is None or len(subject.example.tensors) > 1:
        terminal.note("Accuracy is not measured: that needs labelled images, and a model with one image input.")
        return None
    scores = tensors_in(run_checked(subject.model, subject.example))[0].numel()
    if scores != len(images.classes):
        classes = len(images.classes)
        warnings.warn(f"accuracy is not measured: {scores:,} outputs, but {classes} classes", InputWarning, 2)
        return None
    return [(subject.with_image(images, index).tensors[0], label) for index, label in enumerate(images.labels[:count])]
