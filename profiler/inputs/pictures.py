"""One picture: opened at any depth, and fitted to a model's input."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageOps

from splitcore.errors import InputError, located, unknown

CROP, PAD, STRETCH = RESIZES = "crop", "pad", "stretch"
CIFAR_SHAPE = (3, 32, 32)

_PAD_COLOUR = (114, 114, 114)  # as in YOLO's letterbox
_WHITE_IN_12_BITS, _WHITE_IN_16_BITS = 4095, 65535


class Placement(NamedTuple):
    """Where a whole picture lies in a model's input, in the input's pixels. A crop reaches beyond that."""

    left: int
    top: int
    width: int
    height: int


@dataclass(frozen=True)
class Framing:
    """Resize the shorter side to `resized`, and keep the central `side`. Other input sizes keep that ratio.

    With a `library`, which is the model's own transform, the rest serves only for sizes that it does not make.
    """

    side: int
    resized: int
    interpolation: str = "bilinear"
    keeps_aspect: bool = True
    border: tuple[int, ...] | None = None  # resize the longer side instead, and fill the rest with this colour
    crops_down: bool = False  # an odd margin's half is rounded down, not to the even number
    bgr: bool = False
    one_shape: bool = False  # nothing says how a photo of other proportions would be fitted, so it is refused
    refusal: str | None = None  # why no photo can be prepared
    library: Callable[[Image.Image, int, int], Image.Image | None] | None = field(
        default=None, compare=False, repr=False
    )

    def resizing(self, method: str) -> "Framing":
        """As the user states it, in place of the library's method."""
        if method not in RESIZES:
            raise unknown("--resize", method, RESIZES)
        keeps_aspect, border = method != STRETCH, _PAD_COLOUR if method == PAD else None
        return replace(self, resized=self.side, keeps_aspect=keeps_aspect, border=border, one_shape=False, library=None)

    def apply(self, picture: Image.Image, width: int, height: int) -> Image.Image:
        if self.refusal:
            raise InputError(self.refusal)
        if self.library and (own := self.library(picture, width, height)):
            return own
        if self.one_shape and (self.library or not _has_proportions(picture, width, height)):
            raise InputError(
                f"a photo of {picture.width}x{picture.height} pixels does not fit the model's input, which is "
                f"{width} wide and {height} high. Give photos of one size, with an --input-shape for them, "
                f"or give the model --resize {CROP}, {PAD} or {STRETCH}"
            )
        left, top, *size = self.placement(picture.size, width, height)
        framed = Image.new(picture.mode, (width, height), (self.border or (0,))[: len(picture.getbands())])
        framed.paste(picture.resize(size, Image.Resampling[self.interpolation.upper()]), (left, top))
        return Image.merge(framed.mode, framed.split()[::-1]) if self.bgr else framed

    def placement(self, size: tuple[int, int], width: int, height: int) -> Placement:
        """Of a picture with this width and height. A library whose size follows the photo resizes it whole."""
        is_made_for_it = size == (width, height) and height != self.side  # as in fine-tuning
        if is_made_for_it or (self.library and self.one_shape):
            return Placement(0, 0, width, height)
        wide, high = (max(length * self.resized // self.side, 1) for length in (width, height))
        if self.border:
            shrink = max(size[0] / wide, size[1] / high)
            wide, high = (max(round(length / shrink), 1) for length in size)
        elif self.keeps_aspect and size[0] * high > size[1] * wide:
            wide = high * size[0] // size[1]
        elif self.keeps_aspect:
            high = wide * size[1] // size[0]
        halves = (wide - width) / 2, (high - height) / 2
        left, top = (int(half) if self.crops_down or half < 0 else round(half) for half in halves)
        return Placement(-left, -top, wide, high)


def default_framing(shape: Sequence[int]) -> Framing:
    """For a model with no library. One of CIFAR-10's size is taken for a classifier, which sees a photo's centre."""
    is_cifar = tuple(shape) == CIFAR_SHAPE
    return Framing(shape[1], shape[1], keeps_aspect=is_cifar, one_shape=not is_cifar)


def _has_proportions(picture: Image.Image, width: int, height: int) -> bool:
    """To within the rounding of one side to whole pixels."""
    return abs(picture.width * height - picture.height * width) < max(picture.size)


def open_picture(path: Path) -> Image.Image:
    with located(path), _reading(), Image.open(path) as file:
        return as_shown(file)


def as_shown(picture: Image.Image) -> Image.Image:
    """A copy that is upright, and has 8 bits a channel."""
    with _reading():
        picture = ImageOps.exif_transpose(picture)
        return _with_8_bits(np.asarray(picture)) if picture.mode.startswith(("I", "F")) else picture


@contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (OSError, SyntaxError, ValueError, Image.DecompressionBombError) as error:
        raise InputError(f"the image is damaged or unreadable: {error}") from None


def to_array(picture: Image.Image, shape: Sequence[int], framing: Framing | None) -> np.ndarray:
    """As uint8 [channels, height, width]: framed, or else stretched to fit."""
    channels, height, width = shape
    picture, size = picture.convert("RGB" if channels == 3 else "L"), (width, height)
    picture = framing.apply(picture, *size) if framing else picture.resize(size, Image.Resampling.BILINEAR)
    return np.atleast_3d(np.asarray(picture)).transpose(2, 0, 1).copy()


def _with_8_bits(values: np.ndarray) -> Image.Image:
    """Pillow would clip them to 0 to 255. White is 1 in floats, and 65,535 in whole numbers."""
    values, are_floats = np.nan_to_num(values), values.dtype.kind == "f"
    low, high, white = values.min(), values.max(), 1 if are_floats else _WHITE_IN_16_BITS
    may_have_fewer_bits = not are_floats and 0 < high <= _WHITE_IN_12_BITS  # or else it is only dark
    if low < 0 or high > white or may_have_fewer_bits:
        raise InputError(
            f"the image has values from {low:g} to {high:g}, and does not say which is white. "
            "Save it with 8 bits a channel, or give it as an array, with --inputs"
        )
    return Image.fromarray((values / white * 255).round().astype(np.uint8))
