"""Photos are prepared by their model's own library. What that does is found by trying it, not from its settings."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import torch
from PIL import Image

from profiler.calls.example import describe_failure
from profiler.encodings.normalization import Normalization
from profiler.inputs.images import Images
from profiler.inputs.pictures import Framing, to_array
from splitcore.errors import InputError

Transform = Callable[[Image.Image], torch.Tensor]  # gives the model's floats, as [channels, height, width]

_LANDSCAPE, _PORTRAIT = (640, 480), (480, 640)
_MOST_GAP = 0.5  # in grey levels, on average. Two libraries' filters differ by less, and a shift of a pixel by more
_SAME = 1e-4
_PHOTOS_TRIED = 50


@dataclass(frozen=True)
class LibraryTransform:
    """A library's transform, with its normalisation undone: it is as pixels that a picture crosses a cut."""

    transform: Transform
    normalization: Normalization
    shape: tuple[int, ...]  # that it gives a 4:3 photo
    follows_aspect: bool  # other photos get other shapes

    @classmethod
    def tried(cls, transform: Transform, stated: Normalization, channels: int = 3) -> "LibraryTransform":
        """An InputError says why it cannot be used. `stated` is kept if it is right, since fingerprints hash it."""
        mode = "L" if channels == 1 else "RGB"
        trials = ("black", _LANDSCAPE), ("white", _LANDSCAPE), ("white", _PORTRAIT)
        try:
            black, white, upright = (transform(Image.new(mode, size, colour)) for colour, size in trials)
        except Exception as error:
            raise InputError(describe_failure(error)) from error
        if black.dim() != 3 or len(black) != channels:
            raise InputError(f"it gives {list(black.shape)} for a picture of {channels} channels")
        low, high = (each[:, each.shape[1] // 2, each.shape[2] // 2].double() for each in (black, white))
        if not (high > low).all():
            raise InputError("it does not scale all pictures alike")
        found = Normalization(_plain(-low / (high - low)), _plain(1 / (high - low)))
        pairs = (found.mean, stated.mean), (found.std, stated.std)
        is_right = all(len(x) in (1, channels) and np.allclose(ours, x, _SAME, _SAME) for ours, x in pairs)
        return cls(transform, stated if is_right else found, tuple(black.shape), upright.shape != black.shape)

    def __call__(self, picture: Image.Image, width: int, height: int) -> Image.Image | None:
        """None if the library does not make that size of this picture."""
        if len(picture.getbands()) != self.shape[0] or not (self.follows_aspect or self.shape[1:] == (height, width)):
            return None
        floats = self.transform(picture)
        if floats.shape[1:] != (height, width):
            return None
        nearest = self.normalization.to_pixels(floats[None])
        gap = 255 * min(self.normalization.std) * (self.normalization.to_floats(nearest) - floats).abs().mean()
        if gap > _MOST_GAP:
            raise InputError("the model's library makes values of it that no pixels stand for; give those as --inputs")
        pixels = nearest[0].permute(1, 2, 0).numpy()
        return Image.fromarray(pixels[..., 0] if self.shape[0] == 1 else pixels)

    def shape_of(self, size: tuple[int, int]) -> tuple[int, ...]:
        """That it gives a photo of this width and height."""
        return tuple(self.transform(Image.new("L" if self.shape[0] == 1 else "RGB", size)).shape)

    def commonest_shape(self, photos: Images) -> tuple[int, ...]:
        """That it makes of some of these photos, taken evenly."""
        chosen, shapes = range(0, len(photos), math.ceil(len(photos) / _PHOTOS_TRIED)), Counter[tuple[int, ...]]()
        for size, count in Counter(photos.picture(index).size for index in chosen).items():
            shapes[self.shape_of(size)] += count
        return shapes.most_common(1)[0][0]


def following(library: LibraryTransform, interpolation: str = "bilinear") -> Framing:
    """For a library whose size follows the photo. Halves take one size, so they take photos of one shape."""
    return Framing(library.shape[1], library.shape[1], interpolation, one_shape=True, library=library)


def closest_framing(library: LibraryTransform, resized: Iterable[int], interpolation: str) -> Framing:
    """For a bundle, and for other input sizes than the library's. `resized` are the likely sizes before the crop."""
    side = library.shape[1]
    own = Framing(side, side, interpolation, keeps_aspect=False, library=library)

    def closest(candidates: Iterable[Framing], photos: list[Image.Image]) -> Framing:
        wanted = [(photo, to_array(photo, library.shape, own)) for photo in photos]
        return min(candidates, key=lambda each: sum(_gap(to_array(x, library.shape, each), y) for x, y in wanted))

    if library.follows_aspect:
        orders = (replace(own, library=None, bgr=bgr) for bgr in (False, True))
        return replace(following(library, interpolation), bgr=closest(orders, [_trial_photo(*_LANDSCAPE)]).bgr)
    sizes = sorted({side, *(size for size in resized if side / 2 <= size <= 2 * side)})  # some state an area there
    choices = product(sizes, (True, False), (False, True))
    candidates = (Framing(side, size, interpolation, keeps, bgr=bgr) for size, keeps, bgr in choices)
    best = closest(candidates, [_trial_photo(*_LANDSCAPE)])
    return replace(closest((best, replace(best, crops_down=True)), _trial_photos(best)), library=library)


def without_library(framing: Framing, shape: Sequence[int]) -> Framing:
    """For a bundle, which has only Pillow. It refuses photos if it would prepare them otherwise than the library."""
    ours = replace(framing, library=None)
    if framing.library is None or framing.refusal:
        return ours
    if framing.one_shape:
        photos = [_trial_photo(2 * shape[2], 2 * shape[1])]
    else:
        photos = [_trial_photo(*_LANDSCAPE), *_trial_photos(framing)]
    try:
        gap = max(_gap(to_array(photo, shape, ours), to_array(photo, shape, framing)) for photo in photos)
    except InputError:
        gap = math.inf
    if gap <= _MOST_GAP:
        return ours
    advice = "Prepare them with that, and pass the arrays"
    return replace(ours, refusal=f"this bundle cannot prepare photos as the model's library does. {advice}")


def _trial_photos(framing: Framing) -> list[Image.Image]:
    """Once resized, their longer sides leave each remainder by four, and so show every way to round a crop."""
    sizes = [(2 * (framing.resized * 4 // 3 + more) + 1, 2 * framing.resized) for more in range(4)]
    return [_trial_photo(*(size[::-1] if index % 2 else size)) for index, size in enumerate(sizes)]


def _trial_photo(width: int, height: int) -> Image.Image:
    blobs = Image.fromarray(np.random.default_rng(0).integers(0, 256, (24, 32, 3), np.uint8))
    return blobs.resize((width, height), Image.Resampling.BICUBIC)


def _gap(ours: np.ndarray, theirs: np.ndarray) -> float:
    return float(np.abs(ours.astype(np.int16) - theirs).mean())


def _plain(values: torch.Tensor) -> tuple[float, ...]:
    """Without float32's last digits, which may differ between two machines."""
    return tuple(float(f"{value:.5g}") + 0.0 for value in values.tolist())
