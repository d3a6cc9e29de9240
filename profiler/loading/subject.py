"""From the command line's MODEL to a module with example inputs, and a set of images as its inputs."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import fx, nn

from profiler.bottlenecks.bottleneck import Bottleneck
from profiler.calls.example import Example, fixed_batch, run_checked, tensors_in
from profiler.calls.results import gives_class_numbers
from profiler.encodings.h264 import KEY_INTERVAL
from profiler.encodings.normalization import NORMALIZATIONS, Normalization, recognise
from profiler.halves.splitter import Splitter
from profiler.inputs.clips import first_frame, frames_of
from profiler.inputs.images import SYNTHETIC, Images, images_at, synthetic_images
from profiler.inputs.pictures import CIFAR_SHAPE, Framing, default_framing
from profiler.inputs.shapes import InputShape
from profiler.inputs.sources import is_camera, is_video, public_name, scheme_of
from profiler.inputs.video import Video
from profiler.loading import builtin, hugging_face, timm_models, torchvision_models
from profiler.loading.built import PRETRAINED, LoadedModel, PortableRandom
from profiler.loading.checkpoints import load_program
from profiler.loading.factories import call_factory, function_named
from profiler.loading.preprocessing import LibraryTransform
from profiler.loading.returns import Returns, returning
from profiler.loading.weights import check_unread, is_transformers_model, load_weights
from splitcore.errors import InputError, InputWarning, located, unknown
from splitcore.profile import UNTRAINED, origin_of
from splitcore.progress import Progress, silent

_FORMS = (
    "torchvision:NAME",
    "timm:NAME",
    "hf:ORG/NAME",
    "hf:FOLDER",
    "file.py:factory",
    "package.module:factory",
    "file.pt2",
)


@dataclass(frozen=True)
class Subject:
    """What `load_model` gives: a model with example inputs, ready to be profiled or split."""

    name: str
    model: nn.Module
    example: Example
    image: Normalization | None  # set if the first input is an image
    weights: str
    source: str  # of the example
    framing: Framing | None = None  # how a photo is resized and cropped
    classes: Sequence[str] = ()  # its outputs' names, where its library has them
    returns: str | None = None  # what it was changed to return
    scores: int | None = None  # how many it gave before that
    origin: str | None = None  # its file or folder, which tells it from others of its name
    resize: str | None = None  # as it was stated

    @property
    def image_shape(self) -> tuple[int, ...]:
        return tuple(self.example.tensors[0].shape[1:])

    def class_count(self) -> int:
        """Count its classes.

        Returns:
            How many scores the model gives for one input.
        """
        outputs = tensors_in(result := run_checked(self.model, self.example))
        if self.scores is not None and gives_class_numbers(result):
            return self.scores
        return outputs[0].numel() // len(self.example.tensors[0]) if outputs else 0

    def splitter(self, encoding: str = "float32", bottlenecks: Sequence[Bottleneck] = ()) -> Splitter:
        """Trace the model.

        Args:
            encoding: As for `split`.
            bottlenecks: As for `split`.

        Returns:
            A splitter for this model and example.
        """
        made = Splitter(self.model, self.example, encoding=encoding, image=self.image or False, bottlenecks=bottlenecks)
        made.framing, made.weights = self.framing, self.weights
        return made

    def frames(self, video: Video, count: int = KEY_INTERVAL, progress: Progress = silent) -> "ImageInputs":
        """Read a video's first frames.

        Args:
            video: It is closed afterwards.
            count: The most frames.
            progress: As for `profile`.

        Returns:
            The `inputs` for `profile` or `compress`.
        """
        if self.image is None:
            raise InputError(f"the first input of {self.name} is not an image")
        return ImageInputs(self, frames_of(video, self.image_shape, _for_measuring(self).framing, count, progress))

    def with_image(self, images: Images, index: int) -> Example:
        """Make an input from a picture.

        Args:
            images: From `profiler.inputs.images.load_images`.
            index: Which of them.

        Returns:
            The example, with that picture, resized and normalised, as its first input.

        Raises:
            InputError: The picture could be fitted to the input only by a guess.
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
    photos: str | Path | None = None,
    returns: Returns | None = None,
    resize: str | None = None,
) -> Subject:
    """Load a model as the command line does. Only a hub's name, a timm tag or "pretrained" downloads anything.

    Args:
        spec: A built-in's name, torchvision:NAME, timm:NAME, timm:NAME.TAG, timm:hf-hub:ORG/NAME,
            timm:local-dir:FOLDER, hf:ORG/NAME, hf:FOLDER, file.py:factory, package.module:factory or file.pt2.
        weights: A checkpoint: a file, shards or a folder; or "pretrained", for torchvision's or timm's own. Without it,
            a built-in, torchvision or untagged timm model is seeded and untrained.
        input_shapes: One sample's shape for each input, as in "3,224,224" or "mask=128:bool".
        normalization: How pixels become floats: "cifar10", "cifar10-alt", "imagenet", "signed" or "unit".
        weights_key: Where the checkpoint has several sets of weights, the key of the one to take, such as "ema".
        transform_input: For torchvision's GoogLeNet and Inception v3. By default it is on if there are weights.
        cached_tokens: For a Hugging Face language model: make the example one decoding step after this many tokens.
        photos: A folder or a video. Where the input's size follows the photo, it is the commonest for these.
        returns: As for `returning`, or file.py:function.
        resize: How a photo is fitted to the input, in place of its library's method: "crop", "pad" or "stretch".

    Returns:
        The `model` with an `example`, for `profile` and `split`.

    Raises:
        InputError: The model cannot be found or built, the weights do not fit it, or `photos` holds none.
    """
    shapes = [InputShape.parse(text) for text in input_shapes]
    if normalization not in (None, *NORMALIZATIONS):
        raise unknown("normalization", normalization, NORMALIZATIONS)
    if weights_key is not None and weights is None:
        raise InputError("--weights-key chooses among the sets in --weights, which is missing")
    if transform_input is not None:
        torchvision_models.check_takes_transform_input(spec)
    images = None if photos is None else _photos(photos)
    is_ours_to_seed = weights is None and (
        spec.lower() in builtin.BUILT_IN or spec.startswith(("torchvision:", "timm:"))
    )
    with torch.random.fork_rng(devices=[]), PortableRandom() if is_ours_to_seed else nullcontext():
        torch.default_generator.manual_seed(0)  # so that two processes build the same untrained model
        built = _build(spec, None if weights is None else Path(weights), weights_key, transform_input)
    subject = _with_example(_sized(built, shapes, images), shapes, NORMALIZATIONS.get(normalization or ""))
    subject = replace(subject, classes=built.classes, origin=origin_of(spec))
    if subject.framing is None and (unused := normalization or resize or (photos and public_name(photos))):
        flag = "--normalization" if normalization else "--resize" if resize else "--data"
        advice = "An image has 1 or 3 channels; with 1, a dtype or an example of its own, it needs --normalization"
        raise InputError(f"{flag} {unused} is not used: the first input of {built.name} is no image. {advice}")
    if resize and subject.framing:
        subject = replace(subject, framing=subject.framing.resizing(resize), resize=resize)
    if built.lacking:
        with located(weights or built.name):
            check_unread(subject.model, subject.example, built.lacking)
    if cached_tokens is not None:
        subject = replace(
            subject, example=hugging_face.with_filled_cache(subject.model, subject.example, cached_tokens)
        )
    return subject if returns is None else _returning(subject, returns)


def _returning(subject: Subject, returns: Returns) -> Subject:
    if isinstance(subject.model, fx.GraphModule):
        raise InputError("--returns cannot change a model that is a graph already; do that before it is exported")
    scores = subject.class_count()
    returning(subject.model, returns if callable(returns) else function_named(returns))
    run_checked(subject.model, subject.example)
    return replace(subject, scores=scores, returns=getattr(returns, "__name__", str(returns)))


def _photos(source: str | Path) -> Callable[[], Images]:
    """Files are checked now. A camera or an address is opened only if its size is needed."""
    if scheme_of(source) or is_camera(source):
        return partial(first_frame, source)
    images = first_frame(source) if is_video(source) else images_at(Path(source))
    return lambda: images


def _sized(built: LoadedModel, stated: list[InputShape], photos: Callable[[], Images] | None) -> LoadedModel:
    """Where the library's size follows the photo, the input gets the size that it most often makes of `photos`."""
    library = built.framing and built.framing.library
    if not (built.framing and isinstance(library, LibraryTransform) and library.follows_aspect):
        return built
    if stated:
        shape = stated[0].shape
        is_its_own = len(shape) == 3 and library.shape_of((shape[2], shape[1])) == shape
        return built if is_its_own else replace(built, framing=replace(built.framing, library=None))
    if photos is None:
        return built
    first = replace(built.shapes[0], shape=library.commonest_shape(photos()))
    remark = f"{built.name} is taken as with --input-shape {first}, for these photos"
    return replace(built, shapes=[first, *built.shapes[1:]], remark=remark)


def _with_example(built: LoadedModel, shapes: list[InputShape], image: Normalization | None) -> Subject:
    if shapes or built.example is None:
        if not (shapes or built.shapes):
            raise InputError(f"the inputs of {built.name} are not known; give --input-shape KEYWORD=SIZES[:DTYPE]")
        if not shapes and built.remark:
            warnings.warn(built.remark, InputWarning, 3)
        shapes = sorted(shapes or built.shapes, key=lambda shape: shape.keyword is not None)
        dtype = next((each.dtype for each in built.model.parameters() if each.is_floating_point()), torch.float32)
        args = tuple(shape.noise(dtype) for shape in shapes if not shape.keyword)
        example = Example(args, {shape.keyword: shape.noise(dtype) for shape in shapes if shape.keyword})
        # One channel is as likely a spectrogram, unless the model's library knows it for a picture.
        is_image, source = shapes[0].is_image and (shapes[0].shape[0] == 3 or bool(built.normalization)), SYNTHETIC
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
    usual, framing = built.normalization or NORMALIZATIONS["cifar10"], _framing(built, first.shape[1:], bool(image))
    image = image or (NORMALIZATIONS["unit"] if grey and len(usual.mean) > 1 else usual)
    example = example if len(first) == 1 or fixed_batch(built.model, example) > 1 else example.sample(0)
    subject = Subject(built.name, built.model, example, image, built.weights, SYNTHETIC, framing)
    return replace(subject, example=subject.with_image(synthetic_images(subject.image_shape, 1), 0))


def _framing(built: LoadedModel, shape: Sequence[int], is_stated: bool) -> Framing:
    """`is_stated` says that the user gave the normalisation."""
    framing = built.framing or default_framing(shape)
    if is_stated:
        return replace(framing, refusal=None)
    if built.normalization or built.weights == UNTRAINED or tuple(shape) == CIFAR_SHAPE:
        return framing
    advice = f"State --normalization: {', '.join(NORMALIZATIONS)}"
    return replace(framing, refusal=f"{built.name} does not say how it wants a photo's pixels scaled. {advice}")


def _build(spec: str, weights: Path | None, key: str | None, transform_input: bool | None) -> LoadedModel:
    source, _, name = spec.partition(":")
    if pretrained := weights == Path(PRETRAINED) and not Path(PRETRAINED).exists():
        if source not in ("torchvision", "timm", "hf"):
            raise InputError(f"--weights {PRETRAINED} is for torchvision: and timm: models; give {spec} a checkpoint")
        weights = None
    if source == "torchvision" and name:
        return torchvision_models.build(name, weights, key, transform_input, pretrained)
    if source == "timm" and name:
        return timm_models.build(name, weights, key, pretrained)
    if spec.lower() in builtin.BUILT_IN:
        built = LoadedModel(spec.lower(), builtin.build(spec.lower()))
    elif source == "hf" and name and (Path(name).exists() or not Path("hf.py").exists()):
        built = hugging_face.build(Path(name).expanduser(), hub_name=name)
    elif spec.endswith(".pt2"):
        model, example = load_program(Path(spec))
        built = LoadedModel(Path(spec).name, model, Path(spec).name, example)
    else:
        built = _from_factory(spec)
    if weights is None:
        return built
    return replace(built, weights=weights.name, lacking=load_weights(built.model, weights, key, may_lack=True))


def _from_factory(spec: str) -> LoadedModel:
    location, colon, factory = spec.rpartition(":")
    if not colon or not factory.isidentifier():
        raise unknown("model", spec, [*builtin.BUILT_IN, *_FORMS])
    made: Any = call_factory(location, factory)
    model, example = (made[0], Example.of(made[1])) if isinstance(made, tuple) and len(made) == 2 else (made, None)
    if not isinstance(model, nn.Module):
        raise InputError(f"{spec} gave a {type(model).__name__}; expected an nn.Module, or (module, example inputs)")
    if any(tensor.is_meta for tensor in (*model.parameters(), *model.buffers(), *(example.tensors if example else ()))):
        raise InputError(f"{spec} gave tensors on the meta device, which hold no values; make them on the CPU")
    model, example = model.cpu(), example and example.map_all(torch.Tensor.cpu)
    built = LoadedModel(Path(spec).name, model, "as the factory left them", example)
    needs_inputs = is_transformers_model(model) and example is None
    return hugging_face.with_inputs(built, None) if needs_inputs else built


def _for_measuring(subject: Subject) -> Subject:
    """No answer is given for such a photo, so the centre of one that does not fit serves as well as the whole."""
    if subject.framing and subject.framing.one_shape:
        return replace(subject, framing=replace(subject.framing, one_shape=False, keeps_aspect=True))
    return subject


class ImageInputs(Sequence[Example]):
    """To measure or learn on. Each is read when it is asked for, so that a large folder takes no memory."""

    def __init__(self, subject: Subject, images: Images, count: int | None = None) -> None:
        self._subject, self.images, self._count = (
            _for_measuring(subject),
            images,
            min(count or len(images), len(images)),
        )
        self.frame_rate_hz = images.frame_rate_hz

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: int) -> Example:  # type: ignore[override]
        return self._subject.with_image(self.images, range(self._count)[index])


class LabelledImages(Sequence[tuple[torch.Tensor, int]]):
    def __init__(self, inputs: ImageInputs, labels: Sequence[int]) -> None:
        self._inputs, self._labels = inputs, labels

    def __len__(self) -> int:
        return len(self._inputs)

    def __getitem__(self, index: int) -> tuple[torch.Tensor, int]:  # type: ignore[override]
        return self._inputs[index].tensors[0][:1], self._labels[index]
