"""A set of images as a model's inputs."""

from collections.abc import Sequence
from dataclasses import replace

import torch

from profiler.calling.example import Example
from profiler.inputs.images import Images
from profiler.loading.subject import Subject


class ImageInputs(Sequence[Example]):
    """To measure or learn on. Each is read when it is asked for, so that a large folder takes no memory.

    No answer is given for these, so the centre of a photo that does not fit serves as well as the whole.
    """

    def __init__(self, subject: Subject, images: Images, count: int | None = None) -> None:
        if subject.framing and subject.framing.one_shape:
            subject = replace(subject, framing=replace(subject.framing, one_shape=False, keeps_aspect=True))
        self._subject, self._images, self._count = subject, images, min(count or len(images), len(images))

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: int) -> Example:  # type: ignore[override]
        return self._subject.with_image(self._images, range(self._count)[index])


class LabelledImages(Sequence[tuple[torch.Tensor, int]]):
    def __init__(self, inputs: ImageInputs, labels: Sequence[int]) -> None:
        self._inputs, self._labels = inputs, labels

    def __len__(self) -> int:
        return len(self._inputs)

    def __getitem__(self, index: int) -> tuple[torch.Tensor, int]:  # type: ignore[override]
        return self._inputs[index].tensors[0][:1], self._labels[index]
