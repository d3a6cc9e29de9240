"""From command-line flags to images and profiles. Imports torch."""

import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from profiler.bottlenecks.bottleneck import Bottleneck
from profiler.calling.example import Example, run_checked, tensors_in
from profiler.inputs.arrays import read_arrays
from profiler.inputs.images import SYNTHETIC, Images, load_images, synthetic_images
from profiler.inputs.shapes import InputShape
from profiler.loading.image_inputs import ImageInputs, LabelledImages
from profiler.loading.samples import samples_from
from profiler.loading.subject import UNTRAINED, Subject
from profiler.profiling import profile
from splitcore.errors import InputError, InputWarning, located
from splitcore.profile import Profile
from splitplan import terminal
from splitplan.commands.options import DATA_FOLDER

ACCURACY_IMAGES = 1000
RUN_COUNT = 10


def find_images(subject: Subject, data: Path, synthetic_count: int = 1) -> Images:
    if images := load_images(data):
        return images
    if data.is_file():
        raise InputError(f"{data}: expected a CIFAR-10 batch or archive, an image, or a folder of those")
    fetch = "`make data` or `splitplan data`" if data == DATA_FOLDER else f"`splitplan data --data {data}`"
    terminal.note(f"No images in {data}, so using seeded synthetic ones; {fetch} downloads CIFAR-10.")
    return synthetic_images(subject.image_shape, synthetic_count)


def class_count(subject: Subject) -> int:
    """How many scores the model gives for one image."""
    outputs = tensors_in(run_checked(subject.model, subject.example))
    return outputs[0].numel() // len(subject.example.tensors[0]) if outputs else 0


def note_unused_data(subject: Subject, data: Path) -> None:
    if not subject.image and data != DATA_FOLDER:
        advice = "If it is one, pass --normalization, or give --input-shape with no dtype"
        terminal.note(f"warning: --data is not used, since the model's first input is not taken for an image. {advice}")


def inputs_to_run(
    subject: Subject, data: Path, file: Path | None, count: int | None, class_order: str | None
) -> tuple[Images | None, int, Iterable[Example]]:
    """The images if that is what the inputs are, how many inputs there are, and each as a call of the model."""
    if file:
        arrays = read_arrays(file)
        with located(file):
            examples = samples_from(subject, arrays)[:count]
        return None, len(examples), examples
    count = count or RUN_COUNT
    if not subject.image:
        note_unused_data(subject, data)
        return None, count, [subject.example] * count
    images = find_images(subject, data, min(count, 1000))
    images = images.fitted(class_count(subject), class_order) if images.folders else images
    if len(images) < count:
        terminal.note(f"There are only {(count := len(images)):,} images.")
    return images, count, (subject.with_image(images, index) for index in range(count))


def profile_subject(
    subject: Subject, data: Path, accuracy_images: int = 0, class_order: str | None = None, **options: Any
) -> Profile:
    """Profile on the first image in `data`, if the model takes images. `options` go to profiler.profile."""
    note_unused_data(subject, data)
    images = find_images(subject, data) if subject.image else None
    if images is None and InputShape(subject.image_shape).is_image and subject.source != SYNTHETIC:
        terminal.note("If the model's example stands for an image, pass --normalization: it then crosses as uint8.")
    example = subject.with_image(images, 0) if images else subject.example
    options |= _measured_on(subject, images, accuracy_images, class_order, options)
    with terminal.progress() as progress:
        options |= {"name": subject.name, "image": subject.image or False, "progress": progress}
        result = profile(subject.model, example, **options)
    result.weights = subject.weights
    if result.input:
        result.input.source = images.source if images else subject.source
    return result


def _measured_on(
    subject: Subject, images: Images | None, count: int, order: str | None, options: Mapping[str, Any]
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
    elif (scores := class_count(subject)) != len((images := images.fitted(scores, order)).classes):
        obstacle = f"{scores:,} outputs, but {len(images.classes)} classes"
    else:
        return {"labelled": LabelledImages(ImageInputs(subject, images, count), images.labels or ())}
    instead = "; agreement with the unsplit model stands in" * encodes
    warnings.warn(f"accuracy is not measured: {obstacle}{instead}", InputWarning, 2)
    return {"inputs": ImageInputs(subject, images, count)} if images and encodes else {}


def load_bottlenecks(paths: Iterable[Path] | None) -> list[Bottleneck]:
    return [Bottleneck.load(path) for path in paths or ()]
