"""One picture: opened at any depth, and fitted to a model's input."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from splitcore.errors import InputError, InputWarning, located

_DEPTHS = (8, 10, 12, 16)  # in bits, that cameras and scanners store in 16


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
    library: Callable[[Image.Image, int, int], Image.Image | None] | None = field(
        default=None, compare=False, repr=False
    )

    def apply(self, picture: Image.Image, width: int, height: int) -> Image.Image:
        if self.library and (own := self.library(picture, width, height)):
            return own
        if picture.size != (width, height) or height == self.side:  # or else made for this input, as in fine-tuning
            picture = self._cropped(self._resized(picture, width, height), width, height)
        return Image.merge(picture.mode, picture.split()[::-1]) if self.bgr else picture

    def _resized(self, picture: Image.Image, width: int, height: int) -> Image.Image:
        wide, high = (max(length * self.resized // self.side, 1) for length in (width, height))
        if self.border:
            shrink = max(picture.width / wide, picture.height / high)
            wide, high = (max(round(length / shrink), 1) for length in picture.size)
        elif self.keeps_aspect and picture.width * high > picture.height * wide:
            wide = high * picture.width // picture.height
        elif self.keeps_aspect:
            high = wide * picture.height // picture.width
        return picture.resize((wide, high), Image.Resampling[self.interpolation.upper()])

    def _cropped(self, picture: Image.Image, width: int, height: int) -> Image.Image:
        halves = (picture.width - width) / 2, (picture.height - height) / 2
        left, top = (int(half) if self.crops_down or half < 0 else round(half) for half in halves)
        framed = Image.new(picture.mode, (width, height), (self.border or (0,))[: len(picture.getbands())])
        framed.paste(picture, (-left, -top))
        return framed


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
    """Pillow would clip them to 0 to 255. A file does not say which value is white, so its brightest one decides."""
    finite = values[np.isfinite(values)]
    low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 0.0)
    whites = [1] * (values.dtype.kind == "f") + [2**bits - 1 for bits in _DEPTHS]
    white = next((white for white in whites if low >= 0 and high <= white), None)
    if white is None:
        message = "some images have values below 0 or above 65,535; each is stretched from its darkest to its brightest"
        warnings.warn(message, InputWarning, 1)
    elif high and white not in (1, whites[-1]):
        warnings.warn(
            f"some high-depth images have no value above {white:,}, which is taken for white", InputWarning, 1
        )
    black, white = (low, high) if white is None else (0.0, white)
    levels = (np.nan_to_num(values.astype(np.float64), nan=black).clip(black, white) - black) / ((white - black) or 1)
    return Image.fromarray((levels * 255).round().astype(np.uint8))
