"""From the command line's MODEL to a module with example inputs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import nn

from profiler.calling.example import Example
from profiler.encodings.normalization import NORMALIZATIONS, Normalization, recognise
from profiler.inputs.images import SYNTHETIC, Images, synthetic_images
from profiler.inputs.shapes import InputShape
from profiler.loading import builtin
from profiler.loading.factories import call_factory
from profiler.loading.saved_program import load_program
from profiler.loading.weights import load_weights
from profiler.splitting.halves import Splitter
from splitcore.errors import InputError, unknown

UNTRAINED = "untrained"

_FORMS = ("torchvision:NAME", "file.py:factory", "package.module:factory", "file.pt2")


@dataclass(frozen=True)
class Subject:
    """What `load_model` gives: a model with example inputs, ready to be profiled or split."""

    name: str
    model: nn.Module
    example: Example
    image: Normalization | None  # set if the first input is an image
    weights: str
    source: str  # of the example

    @property
    def image_shape(self) -> tuple[int, ...]:
        return tuple(self.example.tensors[0].shape[1:])

    def splitter(self, encoding: str = "float32") -> Splitter:
        """Trace the model.

        Args:
            encoding: "float32", "float16" or "int8".

        Returns:
            A splitter for this model and example.
        """
        return Splitter(self.model, self.example, encoding=encoding, image=self.image or False)

    def with_image(self, images: Images, index: int) -> Example:
        """Make an input from a picture.

        Args:
            images: From `profiler.inputs.images.load_images`.
            index: Which of them.

        Returns:
            The example, with that picture, resized and normalised, as its first input.
        """
        if self.image is None:
            raise InputError(f"the first input of {self.name} is not an image")
        first, floats = self.example.tensors[0], self.image.to_floats(images.pixels(index, self.image_shape))
        return self.example.map(lambda tensor: floats if tensor is first else tensor)


def load_model(
    spec: str, weights: str | Path | None = None, input_shapes: Sequence[str] = (), normalization: str | None = None
) -> Subject:
    """Load a model as the command line does. Nothing is downloaded.

    Args:
        spec: A built-in's name, torchvision:NAME, file.py:factory, package.module:factory or file.pt2.
        weights: A state dict, as .pt or .safetensors. Without it, a built-in or torchvision model is seeded and
            untrained.
        input_shapes: One sample's shape for each input, as in "3,224,224" or "mask=128:bool".
        normalization: How pixels become floats: "cifar10", "cifar10-alt", "imagenet", "signed" or "unit".

    Returns:
        The `model` with an `example`, for `profile` and `split`.

    Raises:
        InputError: The model cannot be found or built, or the weights do not fit it.
    """
    shapes = [InputShape.parse(text) for text in input_shapes]
    usual = "imagenet" if spec.startswith("torchvision:") else "cifar10"
    if normalization not in (None, *NORMALIZATIONS):
        raise unknown("normalization", normalization, NORMALIZATIONS)
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)  # so that two processes build the same untrained model
        name, model, example, origin = _build(spec)
    if weights is not None:
        load_weights(model, weights)
        origin = Path(weights).name
    if shapes or example is None:
        side = 32 if usual == "cifar10" else 299 if name.endswith(":inception_v3") else 224
        shapes = shapes or [InputShape((3, side, side))]
        shapes.sort(key=lambda shape: shape.keyword is not None)
        args = tuple(shape.noise() for shape in shapes if not shape.keyword)
        example = Example(args, {shape.keyword: shape.noise() for shape in shapes if shape.keyword})
        is_image, source = shapes[0].is_image, SYNTHETIC
    else:
        # Its shape proves nothing: rounding a spectrogram to pixels would change the answer.
        first, source = next(iter(example.tensors), torch.empty(0)), "the model's own example"
        known = recognise(first)
        normalization = normalization or next((name for name, each in NORMALIZATIONS.items() if each == known), None)
        is_image = bool(normalization) and first.dtype == torch.float32 and InputShape(first.shape[1:]).is_image
        example = example.sample(0) if is_image else example
    if not is_image:
        return Subject(name, model, example, None, origin, source)
    grey = example.tensors[0].shape[1] == 1
    image = NORMALIZATIONS[normalization or ("unit" if grey else usual)]
    if grey and len(image.mean) > 1:
        raise InputError(f"the normalization {normalization} is for three channels; use unit or signed")
    subject = Subject(name, model, example, image, origin, SYNTHETIC)
    return replace(subject, example=subject.with_image(synthetic_images(subject.image_shape, 1), 0))


def _build(spec: str) -> tuple[str, nn.Module, Example | None, str]:
    """The model's name, the module, its own example if it has one, and where its weights come from."""
    location, colon, factory = spec.rpartition(":")
    if spec.lower() in builtin.BUILT_IN:
        return spec.lower(), builtin.build(spec.lower()), None, UNTRAINED
    if spec.endswith(".pt2"):
        return Path(spec).name, *load_program(Path(spec)), Path(spec).name
    if location == "torchvision":
        return spec, _torchvision(factory), None, UNTRAINED
    if not colon or not factory.isidentifier():
        raise unknown("model", spec, [*builtin.BUILT_IN, *_FORMS])
    made: Any = call_factory(location, factory)
    model, example = (made[0], Example.of(made[1])) if isinstance(made, tuple) and len(made) == 2 else (made, None)
    if not isinstance(model, nn.Module):
        raise InputError(f"{spec} gave a {type(model).__name__}; expected an nn.Module, or (module, example inputs)")
    return Path(spec).name, model, example, "as the factory left them"


def _torchvision(name: str) -> nn.Module:
    from torchvision import models

    if name not in models.list_models():
        raise unknown("torchvision model", name, models.list_models(models) + models.list_models())
    options: dict[str, Any] = {}
    if name in ("googlenet", "inception_v3"):
        options = {"aux_logits": False, "init_weights": False}
    elif name in models.list_models(models.detection) + models.list_models(models.segmentation):
        options = {"weights_backbone": None}  # or torchvision would download them
    return models.get_model(name, weights=None, **options)
