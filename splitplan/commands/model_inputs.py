"""From command-line flags to images and profiles. Imports torch."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from profiler.bottlenecks.bottleneck import Bottleneck
from profiler.calls.example import Example, dtype_name
from profiler.inputs.arrays import converted
from profiler.inputs.images import SYNTHETIC, Images
from profiler.inputs.pictures import CROP
from profiler.inputs.shapes import InputShape
from profiler.inputs.sources import is_video
from profiler.inputs.video import Video
from profiler.loading.subject import ImageInputs, LabelledImages, Subject
from profiler.measurement.accuracy import FEWEST_INPUTS, TOP_1, is_near_chance
from profiler.profiling import profile
from splitcore.engines import TORCH
from splitcore.errors import InputError, InputWarning
from splitcore.profile import UNTRAINED, Profile
from splitplan import terminal
from splitplan.commands.run_inputs import images_in
from splitplan.runtime.halves import Call


class RunnableSubject:
    def __init__(self, subject: Subject) -> None:
        self._subject, self.is_image, example = subject, subject.image is not None, subject.example
        self.classes: Sequence[str] = subject.classes
        self.weights: str | None = subject.weights
        self.framing = subject.framing
        self.has_real_example = subject.source != SYNTHETIC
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
        return self._subject.class_count()


def _as_call(example: Example) -> Call:
    copy = example.copy()  # a model may write to its input, or fill its cache
    return copy.args, copy.kwargs


def profile_subject(
    subject: Subject,
    data: str | None,
    accuracy_images: int = 0,
    class_order: str | None = None,
    *,
    before_timing: Callable[[], None] | None = None,
    engine: str | None = TORCH,
    frame_rate_hz: float | None = None,
    **options: Any,
) -> Profile:
    """Profile on the first image in `data`, if the model takes images. `options` go to profiler.profile."""
    images = None
    if data and is_video(data):
        with terminal.progress() as reading:
            images = subject.frames(Video(data, frame_rate_hz), accuracy_images or 1, reading).images
    elif subject.image:
        images = images_in(data, subject.image_shape, lambda found: ImageInputs(subject, found)[0])
    elif InputShape(subject.image_shape).is_image and subject.example.tensors[0].is_floating_point():
        terminal.note("If the model's first input is an image, pass --normalization: it then crosses as uint8.")
    example = ImageInputs(subject, images)[0] if images else subject.example
    classes = subject.class_count() if images and images.labels is not None and accuracy_images else 0
    images = images.fitted(classes, class_order, subject.classes) if images and classes else images
    options |= _measured_on(subject, images, accuracy_images, classes, options)
    with terminal.progress() as show:

        def progress(stage: str, done: int, total: int) -> None:
            if before_timing and stage != "Tracing":
                before_timing()
            show(stage, done, total)

        options |= {"name": subject.name, "image": subject.image or False, "progress": progress, "engine": engine}
        result = profile(subject.model, example, **options)
    result.weights, result.returns, result.origin = subject.weights, subject.returns, subject.origin
    if images and images.folders and subject.weights != UNTRAINED:
        is_guessed = not (images.by_name or class_order or all(map(str.isdecimal, images.folders)))
        _check_for_chance_accuracy(result, classes, is_guessed)
    if result.input:
        result.input.source = images.source if images else subject.source
        result.input.resize = subject.resize or (CROP if subject.framing and subject.framing.one_shape else None)
    return result


def _check_for_chance_accuracy(result: Profile, classes: int, is_guessed: bool) -> None:
    """A top-1 near chance is kept only if the folders' numbers are known, or there are too few images to tell."""
    accuracy, count = result.accuracy, result.accuracy_images
    if result.accuracy_metric != TOP_1 or accuracy is None or not count or not is_near_chance(accuracy, classes, count):
        return
    message = f"a top-1 of {accuracy:.1%} is about chance"
    if is_guessed:
        advice = "Name them as the model names its classes, or by their numbers; WordNet ids need timm installed"
        message += f", and the folders were numbered in order, not matched by name. {advice}"
    if is_guessed and count >= FEWEST_INPUTS:
        result.accuracy = result.accuracy_images = None
        for cut in result.cuts:
            cut.accuracy = None
            for encoding in cut.encodings:
                encoding.accuracy = None
        message = f"no accuracy is recorded: {message}"
    warnings.warn(message, InputWarning, 3)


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
    if images and images.frame_rate_hz:
        return {} if subject.weights == UNTRAINED else {"inputs": ImageInputs(subject, images, count)}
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
    """Only the flags are compared here. The shapes, the cuts and the weights are, once the model is traced."""
    if path is None:
        return None
    found = Profile.load(path)
    theirs, ours = (f"--returns {Path(x).name}" if x else "no --returns" for x in (found.returns, subject.returns))
    if theirs != ours:
        raise InputError(f"{path} has its sizes and accuracies for {theirs}, but this command has {ours}")
    resize = found.input and found.input.resize
    if found.accuracy is not None and subject.resize and resize != subject.resize:
        raise InputError(f"{path} has its accuracies for photos fitted otherwise than by --resize {subject.resize}")
    return found


def load_bottlenecks(paths: Iterable[Path] | None) -> list[Bottleneck]:
    return [Bottleneck.load(path) for path in paths or ()]
