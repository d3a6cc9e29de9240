"""The inputs of `splitplan run`, for a model or a bundle alike. No torch."""

import math
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from profiler.inputs.arrays import converted, read_arrays, samples_in
from profiler.inputs.images import Images, load_images, synthetic_images
from splitcore.errors import InputError, located
from splitplan import terminal
from splitplan.commands.options import DATA_FOLDER
from splitplan.runtime.bundles.reading import Bundle
from splitplan.runtime.device_side.streaming import Frame

RUN_COUNT = 10

Call = tuple[Sequence[Any], Mapping[str, Any]]


class Runnable(Protocol):
    inputs: list[tuple[str, tuple[int, ...]]]  # each one's name and shape
    is_image: bool  # the first
    classes: Sequence[str]  # its outputs' names, if they are known

    def example(self) -> Call: ...

    def with_image(self, images: Images, index: int) -> Call: ...

    def with_arrays(self, arrays: Sequence[np.ndarray]) -> Call: ...

    def class_count(self) -> int: ...


def images_in(data: Path, shape: Sequence[int], synthetic_count: int = 1) -> Images:
    if images := load_images(data):
        return images
    if data.is_file():
        raise InputError(f"{data}: expected a CIFAR-10 batch or archive, an image, or a folder of those")
    fetch = "`make data` or `splitplan data`" if data == DATA_FOLDER else f"`splitplan data --data {data}`"
    terminal.note(f"No images in {data}, so using seeded synthetic ones; {fetch} downloads CIFAR-10.")
    return synthetic_images(shape, synthetic_count)


def note_unused_data(data: Path) -> None:
    if data != DATA_FOLDER:
        advice = "If it is one, pass --normalization, or give --input-shape with no dtype"
        terminal.note(f"warning: --data is not used, since the model's first input is not taken for an image. {advice}")


def inputs_to_run(
    model: Runnable, data: Path, file: Path | None, count: int | None, class_order: str | None
) -> tuple[Images | None, int, Iterable[Call]]:
    """The images if that is what the inputs are, how many inputs there are, and each as a call of the model."""
    if file:
        arrays = read_arrays(file)
        with located(file):
            calls = [model.with_arrays(sample) for sample in samples_in(arrays, model.inputs, model.is_image)[:count]]
        return None, len(calls), calls
    count = count or RUN_COUNT
    if not model.is_image:
        note_unused_data(data)
        return None, count, (model.example() for _ in range(count))
    images = images_in(data, model.inputs[0][1][1:], min(count, 1000))
    images = images.fitted(model.class_count(), class_order, model.classes) if images.folders else images
    if len(images) < count:
        terminal.note(f"There are only {(count := len(images)):,} images.")
    return images, count, (model.with_image(images, index) for index in range(count))


def paced(calls: Iterable[Call], frame_rate_hz: float | None) -> Iterator[Frame]:
    """As a camera would take them, or with no rate as fast as they are wanted."""
    first_s = None
    for number, (args, kwargs) in enumerate(calls):
        first_s = first_s or time.perf_counter()
        if taken_s := frame_rate_hz and first_s + number / frame_rate_hz:
            time.sleep(max(taken_s - time.perf_counter(), 0))
        yield Frame(args, kwargs, taken_s)


class RunnableBundle:
    def __init__(self, bundle: Bundle) -> None:
        self._bundle, self._device, self.example = bundle, bundle.device, bundle.device.example
        self.inputs = [(each.name, each.shape) for each in bundle.manifest.inputs]
        self.is_image, self.classes = bundle.manifest.image is not None, bundle.manifest.classes

    def with_image(self, images: Images, index: int) -> Call:
        pixels = images.array(index, self._bundle.image_shape, self._bundle.framing).repeat(self.inputs[0][1][0], 0)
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
