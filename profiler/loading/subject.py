"""From the command line's MODEL to a module with example inputs."""

import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import nn

from profiler.bottlenecks.bottleneck import Bottleneck
from profiler.calling.example import Example, fixed_batch
from profiler.encodings.normalization import NORMALIZATIONS, Normalization, recognise
from profiler.inputs.images import SYNTHETIC, Images, synthetic_images
from profiler.inputs.pictures import Framing
from profiler.inputs.shapes import InputShape
from profiler.loading import builtin, transformers_weights
from profiler.loading.built import UNTRAINED as UNTRAINED
from profiler.loading.built import Built
from profiler.loading.factories import call_factory
from profiler.loading.libraries import hugging_face, timm_models, torchvision_models
from profiler.loading.saved_program import load_program
from profiler.loading.seeding import PortableRandom
from profiler.loading.weights import load_weights
from profiler.splitting.halves import Splitter
from splitcore.errors import InputError, InputWarning, unknown

_FORMS = ("torchvision:NAME", "timm:NAME", "hf:FOLDER", "file.py:factory", "package.module:factory", "file.pt2")


@dataclass(frozen=True)
class Subject:
    """What `load_model` gives: a model with example inputs, ready to be profiled or split."""

    name: str
    model: nn.Module
    example: Example
    image: Normalization | None  # set if the first input is an image
    weights: str
    source: str  # of the example
    framing: Framing | None = None  # how a photo is resized and cropped; None stretches it

    @property
    def image_shape(self) -> tuple[int, ...]:
        return tuple(self.example.tensors[0].shape[1:])

    def splitter(self, encoding: str = "float32", bottlenecks: Sequence[Bottleneck] = ()) -> Splitter:
        """Trace the model.

        Args:
            encoding: As for `split`.
            bottlenecks: As for `split`.

        Returns:
            A splitter for this model and example.
        """
        return Splitter(self.model, self.example, encoding=encoding, image=self.image or False, bottlenecks=bottlenecks)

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
        first, pixels = self.example.tensors[0], images.pixels(index, self.image_shape, self.framing)
        floats = self.image.to_floats(pixels).to(first.dtype).repeat(len(first), 1, 1, 1)  # a saved batch is fixed
        return self.example.map(lambda tensor: floats if tensor is first else tensor)


def load_model(
    spec: str,
    weights: str | Path | None = None,
    input_shapes: Sequence[str] = (),
    normalization: str | None = None,
    *,
    weights_key: str | None = None,
    transform_input: bool | None = None,
    cached_tokens: int | None = None,
) -> Subject:
    """Load a model as the command line does. Nothing is downloaded.

    Args:
        spec: A built-in's name, torchvision:NAME, timm:NAME, hf:FOLDER, file.py:factory, package.module:factory or
            file.pt2.
        weights: A checkpoint: a file, shards or a folder. Without it, a built-in, torchvision or timm model is seeded
            and untrained.
        input_shapes: One sample's shape for each input, as in "3,224,224" or "mask=128:bool".
        normalization: How pixels become floats: "cifar10", "cifar10-alt", "imagenet", "signed" or "unit".
        weights_key: Where the checkpoint has several sets of weights, the key of the one to take, such as "ema".
        transform_input: For torchvision's GoogLeNet and Inception v3. By default it is on if there are weights.
        cached_tokens: For a Hugging Face language model: make the example one decoding step after this many tokens.

    Returns:
        The `model` with an `example`, for `profile` and `split`.

    Raises:
        InputError: The model cannot be found or built, or the weights do not fit it.
    """
    shapes = [InputShape.parse(text) for text in input_shapes]
    if normalization not in (None, *NORMALIZATIONS):
        raise unknown("normalization", normalization, NORMALIZATIONS)
    if weights_key is not None and weights is None:
        raise InputError("--weights-key chooses among the sets in --weights, which is missing")
    if transform_input is not None:
        torchvision_models.check_takes_transform_input(spec)
    is_ours_to_seed = weights is None and (
        spec.lower() in builtin.BUILT_IN or spec.startswith(("torchvision:", "timm:"))
    )
    with torch.random.fork_rng(devices=[]), PortableRandom() if is_ours_to_seed else nullcontext():
        torch.default_generator.manual_seed(0)  # so that two processes build the same untrained model
        built = _build(spec, None if weights is None else Path(weights), weights_key, transform_input)
    subject = _with_example(built, shapes, NORMALIZATIONS.get(normalization or ""))
    if normalization and not subject.image:
        message = "--normalization is not used: the first input is no image of 1 or 3 channels"
        warnings.warn(message, InputWarning, 2)
    if cached_tokens is None:
        return subject
    return replace(subject, example=hugging_face.with_filled_cache(subject.model, subject.example, cached_tokens))


def _with_example(built: Built, shapes: list[InputShape], image: Normalization | None) -> Subject:
    if shapes or built.example is None:
        if not (shapes or built.shapes):
            raise InputError(f"the inputs of {built.name} are not known; give --input-shape KEYWORD=SIZES[:DTYPE]")
        if not shapes and built.remark:
            warnings.warn(built.remark, InputWarning, 3)
        shapes = sorted(shapes or built.shapes, key=lambda shape: shape.keyword is not None)
        dtype = next((each.dtype for each in built.model.parameters() if each.is_floating_point()), torch.float32)
        args = tuple(shape.noise(dtype) for shape in shapes if not shape.keyword)
        example = Example(args, {shape.keyword: shape.noise(dtype) for shape in shapes if shape.keyword})
        is_image, source = shapes[0].is_image, SYNTHETIC
    else:
        # Its shape proves nothing: rounding a spectrogram to pixels would change the answer.
        example, source, is_image = built.example, "the model's own example", False
        image = image or recognise(next(iter(example.tensors), torch.empty(0)))
    first = next(iter(example.tensors), torch.empty(0))
    if not (is_image or (image and first.is_floating_point() and InputShape(first.shape[1:]).is_image)):
        return Subject(built.name, built.model, example, None, built.weights, source)
    grey = first.shape[1] == 1
    if grey and image and len(image.mean) > 1:
        raise InputError("that normalization is for three channels; use unit or signed")
    usual = built.normalization or NORMALIZATIONS["cifar10"]
    image = image or (NORMALIZATIONS["unit"] if grey and len(usual.mean) > 1 else usual)
    example = example if len(first) == 1 or fixed_batch(built.model, example) > 1 else example.sample(0)
    subject = Subject(built.name, built.model, example, image, built.weights, SYNTHETIC, built.framing)
    return replace(subject, example=subject.with_image(synthetic_images(subject.image_shape, 1), 0))


def _build(spec: str, weights: Path | None, key: str | None, transform_input: bool | None) -> Built:
    source, _, name = spec.partition(":")
    if source == "torchvision" and name:
        return torchvision_models.build(name, weights, key, transform_input)
    if source == "timm" and name:
        return timm_models.build(name, weights, key)
    if spec.lower() in builtin.BUILT_IN:
        built = Built(spec.lower(), builtin.build(spec.lower()))
    elif source == "hf" and name and (Path(name).exists() or not Path("hf.py").exists()):
        built = hugging_face.build(Path(name).expanduser())
    elif spec.endswith(".pt2"):
        model, example = load_program(Path(spec))
        built = Built(Path(spec).name, model, Path(spec).name, example)
    else:
        built = _from_factory(spec)
    if weights is None:
        return built
    load_weights(built.model, weights, key)
    return replace(built, weights=weights.name)


def _from_factory(spec: str) -> Built:
    location, colon, factory = spec.rpartition(":")
    if not colon or not factory.isidentifier():
        raise unknown("model", spec, [*builtin.BUILT_IN, *_FORMS])
    made: Any = call_factory(location, factory)
    model, example = (made[0], Example.of(made[1])) if isinstance(made, tuple) and len(made) == 2 else (made, None)
    if not isinstance(model, nn.Module):
        raise InputError(f"{spec} gave a {type(model).__name__}; expected an nn.Module, or (module, example inputs)")
    built = Built(Path(spec).name, model, "as the factory left them", example)
    needs_inputs = transformers_weights.is_model(model) and example is None
    return hugging_face.with_inputs(built, None) if needs_inputs else built
