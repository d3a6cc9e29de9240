"""How the model in a Hugging Face folder takes its photos."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from PIL import Image

from profiler.calling.failures import describe_failure
from profiler.encodings.normalization import Normalization
from profiler.inputs.pictures import Framing
from profiler.loading.built import Built
from profiler.loading.libraries.preparing import Library, closest_framing
from splitcore.errors import InputError

_FILTERS = {0: "nearest", 1: "lanczos", 2: "bilinear", 3: "bicubic", 4: "box", 5: "hamming"}  # Pillow's numbers
_USUAL_MARGIN = 256 / 224  # of the size before the crop; some processors have it in their code alone


def for_pictures(built: Built, config: Any, folder: Path | None, keys: dict[str, Any]) -> tuple[Built, tuple[int, ...]]:
    """With its normalisation and framing, and the input's shape. `keys` are those of the processor's file."""
    channels = getattr(config, "num_channels", 3)
    try:
        if not (folder and keys):
            raise InputError("there is no preprocessor_config.json")
        processor = _processor(folder)
        keys = processor.to_dict()
        library = Library.tried(partial(_pixel_values, processor), _stated_normalization(keys), channels)
    except InputError as error:
        cause = f"its image processor cannot be used ({error})" if keys else error
        advice = "State --normalization, or give prepared arrays with --inputs"
        framing, sides = _stated_framing(keys, config)
        framing = replace(framing, one_shape=not keys, refusal=f"{built.name} cannot take photos: {cause}. {advice}")
        return replace(built, normalization=_stated_normalization(keys), framing=framing), (channels, *sides)
    stated, side = _stated_framing(keys, config)[0], library.shape[1]
    likely = [stated.resized, *(int(size * _USUAL_MARGIN) for size in (side, stated.resized))]
    framing = closest_framing(library, likely, stated.interpolation)
    return replace(built, normalization=library.normalization, framing=framing), library.shape


def _processor(folder: Path) -> Any:
    import transformers

    try:
        return transformers.AutoImageProcessor.from_pretrained(folder, local_files_only=True, trust_remote_code=False)
    except Exception as error:
        raise InputError(describe_failure(error)) from error


def _pixel_values(processor: Any, picture: Image.Image) -> torch.Tensor:
    batch = processor(picture, return_tensors="pt")["pixel_values"]
    if len(batch) != 1:
        raise InputError(f"the image processor cuts a photo into {len(batch):,} pieces")
    return batch[0].float()


def _stated_normalization(keys: dict[str, Any]) -> Normalization:
    mean, std = (keys.get(key) or 0.5 for key in ("image_mean", "image_std"))
    pair = (tuple(each) if isinstance(each, list | tuple) else (each,) for each in (mean, std))
    return Normalization(*pair) if keys.get("do_normalize", True) else Normalization()


def _stated_framing(keys: dict[str, Any], config: Any) -> tuple[Framing, tuple[int, int]]:
    def sides(size: Any) -> tuple[int, int]:
        if isinstance(size, dict):
            edge = size.get("shortest_edge") or size.get("longest_edge") or 224
            return size.get("height") or edge, size.get("width") or edge
        return (size, size) if isinstance(size, int) else (size[0], size[1])

    size = keys.get("size") or getattr(config, "image_size", 224)
    crop = keys.get("crop_size") if keys.get("do_center_crop", True) else None
    (height, width), resized = sides(crop or size), sides(size)[0]
    if share := keys.get("crop_pct"):
        resized = int(height / share)
    shortest = bool(crop or share) and not (isinstance(size, dict) and size.get("height"))
    return Framing(height, resized, _FILTERS.get(keys.get("resample", 2), "bilinear"), shortest), (height, width)
