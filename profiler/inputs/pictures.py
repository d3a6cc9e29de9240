"""One picture: opened at any depth, and fitted to a model's input."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from splitcore.errors import InputError, InputWarning

_DEPTHS = (8, 10, 12, 16)  # in bits, that cameras and scanners store in 16


@dataclass(frozen=True)
class Framing:
    """Resize the shorter side to `resized`, and keep the central `side`. Other input sizes keep that ratio."""

    side: int
    resized: int
    interpolation: str = "bilinear"
    keeps_aspect: bool = True

    def apply(self, picture: Image.Image, width: int, height: int) -> Image.Image:
        if picture.size == (width, height) and height != self.side:  # made for this input, as in fine-tuning
            return picture
        wide, high = (max(length * self.resized // self.side, length) for length in (width, height))
        if self.keeps_aspect and picture.width * high > picture.height * wide:
            wide = high * picture.width // picture.height
        elif self.keeps_aspect:
            high = wide * picture.height // picture.width
        picture = picture.resize((wide, high), Image.Resampling[self.interpolation.upper()])
        left, top = round((wide - width) / 2), round((high - height) / 2)
        return picture.crop((left, top, left + width, top + height))


def open_picture(path: Path) -> Image.Image:
    try:
        with Image.open(path) as file:
            picture = ImageOps.exif_transpose(file)
            return _with_8_bits(np.asarray(picture)) if picture.mode.startswith(("I", "F")) else picture
    except (OSError, SyntaxError, ValueError, Image.DecompressionBombError) as error:
        raise InputError(f"{path}: the image is damaged or unreadable: {error}") from None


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
