"""The inputs of `run` and `loadtest`, for a model or a bundle alike. No torch."""

import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Protocol

import numpy as np

from profiler.inputs.arrays import converted, read_arrays, samples_in
from profiler.inputs.clips import frames_of
from profiler.inputs.images import SYNTHETIC, Images, images_at, load_images, synthetic_images
from profiler.inputs.pictures import Framing
from profiler.inputs.sources import is_video, public_name
from profiler.inputs.video import Video
from splitcore.errors import InputError, located
from splitcore.profile import UNTRAINED
from splitplan import terminal
from splitplan.client.pipeline import Frame
from splitplan.commands.options import DATA_FOLDER, InputFlags
from splitplan.runtime.bundle import Bundle
from splitplan.runtime.halves import Call

_DEFAULT_COUNT, _MOST_SYNTHETIC = 10, 1000


class Runnable(Protocol):
    """Makes a model's calls from images or arrays. A bundle has one below, and a torch model in `model_inputs`."""

    inputs: list[tuple[str, tuple[int, ...]]]  # each one's name and shape
    is_image: bool  # the first
    classes: Sequence[str]  # its outputs' names, if they are known
    weights: str | None  # where they came from
    framing: Framing | None
    has_real_example: bool

    def example(self) -> Call: ...

    def with_image(self, images: Images, index: int) -> Call: ...

    def with_arrays(self, arrays: Sequence[np.ndarray]) -> Call: ...

    def class_count(self) -> int: ...


def images_in(
    data: str | None, shape: Sequence[int], prepare: Callable[[Images], object], synthetic_count: int = 1
) -> Images:
    """Those of --data. Without it, those of the default folder if the model can `prepare` them, or else noise."""
    if data:
        return images_at(Path(data))
    if images := load_images(DATA_FOLDER):
        with suppress(InputError):
            prepare(images)
            return images
        terminal.note(f"The images in {DATA_FOLDER} do not fit this model, so using seeded synthetic ones.")
    else:
        fetch = "`make data` or `splitplan data` downloads CIFAR-10"
        terminal.note(f"No images in {DATA_FOLDER}, so using seeded synthetic ones; {fetch}.")
    return synthetic_images(shape, synthetic_count)


def inputs_to_run(
    model: Runnable,
    flags: InputFlags,
    saves: bool = False,
    usual_count: int | None = None,
    frame_rate_hz: float | None = None,
    every: bool = False,
) -> tuple[Images | None, int, Iterable[Call]]:
    """The images if that is what the inputs are, how many inputs there are, and each as a call of the model.

    `saves` says that the outputs are kept as results, which those of random weights or made-up inputs are not.
    That, like `every`, takes all the images of a folder. A video is thinned to `frame_rate_hz`.
    """
    data, file, count = flags.data, flags.inputs, flags.count
    if saves:
        check_can_save(model)
    if file:
        arrays = read_arrays(file)
        with located(file):
            calls = [model.with_arrays(sample) for sample in samples_in(arrays, model.inputs, model.is_image)[:count]]
        return None, len(calls), calls
    count = count or usual_count or _DEFAULT_COUNT
    if not model.is_image and data:
        cause = f"--data {public_name(data)} is not used: the model's first input is no image"
        raise InputError(f"{cause}. Give arrays with --inputs")
    if saves and not (len(model.inputs) == 1 if model.is_image else model.has_real_example):
        raise InputError("--save would keep the answers for made-up inputs; give all of the model's with --inputs")
    if not model.is_image:
        return None, count, (model.example() for _ in range(count))
    _, shape = model.inputs[0]
    if data and is_video(data):
        images = frames_of(Video(data, frame_rate_hz), shape[1:], model.framing, count)
    else:
        images = images_in(data, shape[1:], lambda found: model.with_image(found, 0), min(count, _MOST_SYNTHETIC))
    if saves and images.source == SYNTHETIC:
        raise InputError("--save would keep the answers for synthetic images; give real ones with --data or --inputs")
    if (saves or (every and data)) and not flags.count:
        count = len(images)
    if images.labels is not None:
        fitted = images.fitted(model.class_count(), flags.class_order, model.classes)
        # A photo in a folder that names no class has no label, but it is still run.
        images = fitted if len(fitted) == len(images) else replace(images, labels=None, classes=fitted.classes)
    if len(images) < count and (flags.count or not usual_count):
        terminal.note(f"There are only {len(images):,} images.")
    count = min(count, len(images))
    for index in range(count if model.framing and model.framing.one_shape else 1):
        model.with_image(images, index)  # a photo that does not fit is refused before any is sent
    return images, count, (model.with_image(images, index) for index in range(count))


def check_can_save(model: Runnable) -> None:
    if model.weights == UNTRAINED:
        raise InputError("--save would keep the answers of untrained, random weights; give the model --weights")


def hides_answers(model: Runnable, images: Images | None, flags: InputFlags) -> bool:
    """A run of untrained weights on real inputs keeps its sizes and times, and names no class."""
    if hides := model.weights == UNTRAINED and bool(
        flags.inputs or flags.data or (images and images.source != SYNTHETIC)
    ):
        terminal.note("The weights are untrained, so no answers are shown; --weights gives trained ones.")
    return hides


def paced(calls: Iterable[Call], frame_rate_hz: float | None) -> Iterator[Frame]:
    """As a camera would take them, or with no rate as fast as they are wanted."""
    first_s = None
    for number, (args, kwargs) in enumerate(calls):
        first_s = first_s or time.perf_counter()
        if taken_s := frame_rate_hz and first_s + number / frame_rate_hz:
            time.sleep(max(taken_s - time.perf_counter(), 0))
        yield Frame(args, kwargs, taken_s)


class RunnableBundle:
    has_real_example = False  # it does not say

    def __init__(self, bundle: Bundle) -> None:
        self._bundle, self._device, self.example = bundle, bundle.device, bundle.device.example
        self.inputs = [(each.name, each.shape) for each in bundle.manifest.inputs]
        self.is_image, self.classes = bundle.manifest.image is not None, bundle.manifest.classes
        self.weights, self.framing = bundle.weights, bundle.framing

    def with_image(self, images: Images, index: int) -> Call:
        pixels = images.array(index, self._bundle.image_shape, self.framing).repeat(self.inputs[0][1][0], 0)
        _, *others = self._device.values_of(*self.example()).values()
        return self.with_arrays([pixels, *others])

    def with_arrays(self, arrays: Sequence[np.ndarray]) -> Call:
        first, *others = arrays
        first = self._device.normalised(first) if self.is_image and first.dtype == np.uint8 else first
        pairs = zip(self._bundle.manifest.inputs, (first, *others), strict=True)
        return self._device.call_with(converted(each.name, array, each.dtype) for each, array in pairs)

    def class_count(self) -> int:
        shapes = [each.shape for each in self._bundle.manifest.outputs]
        if self.classes and shapes and self._bundle.manifest.outputs[0].dtype == "int64":  # the top ones' numbers
            return len(self.classes)
        return math.prod(size or 0 for size in shapes[0]) // self.inputs[0][1][0] if shapes else 0
