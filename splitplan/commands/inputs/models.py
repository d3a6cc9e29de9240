"""From command-line flags to images and profiles. Imports torch."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from profiler.bottlenecks.bottleneck import Bottleneck
from profiler.calling.example import Example, dtype_name
from profiler.inputs.arrays import converted
from profiler.inputs.images import SYNTHETIC, Images
from profiler.inputs.shapes import InputShape
from profiler.loading.image_inputs import ImageInputs, LabelledImages
from profiler.loading.subject import UNTRAINED, Subject
from profiler.measuring.judging import TOP_1, is_near_chance
from profiler.profiling import profile
from splitcore.errors import InputWarning
from splitcore.profile import Profile
from splitplan import terminal
from splitplan.commands.inputs.runs import Call, images_in, note_unused_data

ACCURACY_IMAGES = 1000


def find_images(subject: Subject, data: Path, synthetic_count: int = 1) -> Images:
    return images_in(data, subject.image_shape, synthetic_count)


def class_count(subject: Subject) -> int:
    """How many scores the model gives for one image."""
    return subject.class_count()


class RunnableSubject:
    def __init__(self, subject: Subject) -> None:
        self._subject, self.is_image, example = subject, subject.image is not None, subject.example
        self.classes = subject.classes
        self.inputs = [
            (name, tuple(x.shape)) for name, x in zip(example.names(subject.model), example.tensors, strict=True)
        ]

    def example(self) -> Call:
        return _as_call(self._subject.example)

    def with_image(self, images: Images, index: int) -> Call:
        return _as_call(self._subject.with_image(images, index))

    def with_arrays(self, arrays: Sequence[np.ndarray]) -> Call:
        (first, *others), image, tensors = arrays, self._subject.image, []
        first = image.to_floats(torch.tensor(first)).numpy() if image and first.dtype == np.uint8 else first
        for (name, _), array, like in zip(self.inputs, (first, *others), self._subject.example.tensors, strict=True):
            dtype = "float32" if like.dtype == torch.bfloat16 else dtype_name(like.dtype)
            tensors.append(torch.tensor(converted(name, array, dtype)).to(like.dtype))
        return _as_call(self._subject.example.holding(tensors))

    def class_count(self) -> int:
        return class_count(self._subject)


def _as_call(example: Example) -> Call:
    copy = example.copy()  # a model may write to its input, or fill its cache
    return copy.args, copy.kwargs


def profile_subject(
    subject: Subject,
    data: Path,
    accuracy_images: int = 0,
    class_order: str | None = None,
    *,
    before_timing: Callable[[], None] | None = None,
    **options: Any,
) -> Profile:
    """Profile on the first image in `data`, if the model takes images. `options` go to profiler.profile."""
    if not subject.image:
        note_unused_data(data)
    images = find_images(subject, data) if subject.image else None
    if images is None and InputShape(subject.image_shape).is_image and subject.source != SYNTHETIC:
        terminal.note("If the model's example stands for an image, pass --normalization: it then crosses as uint8.")
    example = subject.with_image(images, 0) if images else subject.example
    classes = class_count(subject) if images and images.labels is not None and accuracy_images else 0
    images = images.fitted(classes, class_order, subject.classes) if images and classes else images
    options |= _measured_on(subject, images, accuracy_images, classes, options)
    with terminal.progress() as show:

        def progress(stage: str, done: int, total: int) -> None:
            if before_timing and stage != "Tracing":
                before_timing()
            show(stage, done, total)

        options |= {"name": subject.name, "image": subject.image or False, "progress": progress}
        result = profile(subject.model, example, **options)
    result.weights, result.returns = subject.weights, subject.returns
    if images and images.folders and subject.weights != UNTRAINED:
        _doubt_the_labels(result, classes, images.by_name)
    if result.input:
        result.input.source = images.source if images else subject.source
    return result


def _doubt_the_labels(result: Profile, classes: int, by_name: bool) -> None:
    accuracy, count = result.accuracy, result.accuracy_images
    if result.accuracy_metric == TOP_1 and accuracy is not None and count and is_near_chance(accuracy, classes, count):
        advice = "Name them as the model names its classes, or by their numbers; WordNet ids need timm installed"
        in_order = f"and the folders were numbered in order, not matched by name. {advice}"
        cause = "though the folders were matched by name" if by_name else in_order
        warnings.warn(f"a top-1 of {accuracy:.1%} is about chance, {cause}", InputWarning, 3)


def _measured_on(
    subject: Subject, images: Images | None, count: int, scores: int, options: Mapping[str, Any]
) -> dict[str, Any]:
    """The `labelled` or the `inputs` of profiler.profile, where there is something true to learn from them."""
    encodes = bool(options.get("encodings") or options.get("bottlenecks"))
    if encodes and (subject.weights == UNTRAINED or images is None or images.source == SYNTHETIC):
        lacking = "the weights are untrained" if subject.weights == UNTRAINED else "there are no real images"
        terminal.note(f"No loss is measured, since {lacking}.")
        return {}
    if not count:
        return {}
    if images is None or images.labels is None or len(subject.example.tensors) > 1:
        obstacle = "that needs labelled images, and a model with one image input"
    elif scores != len(images.classes):
        obstacle = f"{scores:,} outputs, but {len(images.classes)} classes"
    else:
        return {"labelled": LabelledImages(ImageInputs(subject, images, count), images.labels or ())}
    if not encodes or (images and images.labels is not None):
        instead = "; losses are measured against the unsplit model" * encodes
        warnings.warn(f"accuracy is not measured: {obstacle}{instead}", InputWarning, 2)
    return {"inputs": ImageInputs(subject, images, count)} if images and encodes else {}


def load_profile_of(subject: Subject, path: Path | None) -> Profile | None:
    found = Profile.load(path) if path else None
    if found and found.returns != subject.returns:
        theirs, ours = (f"--returns {each}" if each else "no --returns" for each in (found.returns, subject.returns))
        warnings.warn(f"{path} has its sizes and accuracies for {theirs}, but this command has {ours}", InputWarning, 2)
    return found


def load_bottlenecks(paths: Iterable[Path] | None) -> list[Bottleneck]:
    return [Bottleneck.load(path) for path in paths or ()]
