"""A bundle as its user sees it, and its profile with the times of this device."""

import time
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
from PIL import Image

from profiler.codec_registry import rate_factor_of
from profiler.encodings import h264
from profiler.inputs.pictures import Framing, as_shown, open_picture, to_array
from profiler.inputs.sources import has_video_extra
from profiler.measurement.hosts import describe_processor
from splitcore.engines import ONNXRUNTIME
from splitcore.errors import InputError, located
from splitcore.profile import Profile, Timing
from splitplan.runtime.bundle_format import MANIFEST, PROFILE, Files, Manifest
from splitplan.runtime.video_halves import PIXELS, coding_ms

_FEWEST_PASSES, _MOST_PASSES = 5, 300
_SAMPLING_S = 1.0


class Bundle:
    """A folder from `splitplan export --bundle`. A `Client` runs it on onnxruntime, and takes NumPy arrays.

    Once it has run, it no longer depends on its folder. Open a new `Bundle` for one that was copied over it.

    Args:
        folder: The bundle.
        threads: For onnxruntime; by default one for each core that the process may use.

    Attributes:
        name: The model's.
        profile: Its cuts and encodings, with their sizes and accuracies.
    """

    def __init__(self, folder: str | Path, threads: int | None = None) -> None:
        from splitplan.runtime.onnx_halves import OnnxBackend

        folder = Path(folder)
        if not is_bundle(folder):
            raise InputError(f"{folder} is no bundle: it has no {MANIFEST}")
        if threads is not None and not 1 <= threads <= 4096:
            raise InputError(f"threads must be from 1 to 4096, found {threads}")
        self.manifest = manifest = Manifest.load(folder / MANIFEST)
        files, self.threads = Files(folder, manifest.checksums), threads
        self.name, self.weights, self.profile = manifest.model, manifest.weights, files.loaded(PROFILE, Profile.load)
        with located(folder):
            self.device = OnnxBackend(files, manifest, self.profile, threads)

    @property
    def image_shape(self) -> tuple[int, ...]:
        return self.manifest.inputs[0].shape[1:]

    @property
    def framing(self) -> Framing | None:
        return image.framing if (image := self.device.image_input()) else None

    def preprocess(self, picture: str | Path | Image.Image | np.ndarray) -> np.ndarray:
        """Resize, crop and normalise, as the model expects.

        Args:
            picture: A file, a Pillow image, or uint8 pixels as [height, width] or [height, width, channels].

        Returns:
            The model's first input.
        """
        if isinstance(picture, np.ndarray):
            if picture.dtype != np.uint8 or picture.shape[2:] not in ((), (3,), (4,)) or picture.ndim < 2:
                raise InputError(
                    f"expected uint8 [height, width, channels], found {picture.dtype} {list(picture.shape)}"
                )
            picture = Image.fromarray(picture)
        if self.manifest.image is None:
            raise InputError(f"the first input of {self.name} is not an image")
        opened = as_shown(picture) if isinstance(picture, Image.Image) else open_picture(Path(picture))
        return self.device.normalised(to_array(opened, self.image_shape, self.framing)[None])

    def __repr__(self) -> str:
        return f"Bundle({self.name!r}, cuts={[cut.name for cut in self.manifest.cuts]})"


def is_bundle(path: str | Path) -> bool:
    return Path(path, MANIFEST).is_file()


def arrays_in(result: Any, path: tuple[str, ...] = ()) -> dict[tuple[str, ...], np.ndarray]:
    """Each array of a bundle's result, under the keys that lead to it."""
    if isinstance(result, np.ndarray):
        return {path: result}
    items = result.items() if isinstance(result, Mapping) else enumerate(result if isinstance(result, list) else ())
    return {found: x for key, item in items for found, x in arrays_in(item, (*path, str(key))).items()}


def timed_profile(bundle: Bundle, threads: int | None = None, video_encoder: str = h264.X264) -> Profile:
    """The stages run in order, pass after pass, as in a real inference. Each cut's encodings are timed on the way."""
    device, manifest, result = bundle.device, bundle.manifest, bundle.profile.model_copy(deep=True)
    if not manifest.has_tail:
        raise InputError("advise needs the whole model's time on the device, and this bundle has no tail")
    coders = {
        (place.name, x.encoding): device.halves(place.name, x.encoding)
        for place in manifest.cuts
        for x in place.codings
    }
    times_ms: dict[tuple[str, str | None], list[float]] = defaultdict(list)
    passes, ends_s = 0, time.perf_counter() + _SAMPLING_S
    while passes <= _FEWEST_PASSES or (passes <= _MOST_PASSES and time.perf_counter() < ends_s):
        values, done, passes = device.values_of(*device.example()), 0, passes + 1
        for place in manifest.cuts:
            began_s = time.perf_counter()
            values, done = device.advance(manifest.stages[done : place.stages], values), place.stages
            times_ms[place.name, None].append(1e3 * (time.perf_counter() - began_s))
        for key, halves in coders.items():
            began_s = time.perf_counter()
            halves.encoded(values)
            times_ms[key].append(1e3 * (time.perf_counter() - began_s))
    usual_ms, head_ms = {key: median(each[1:]) for key, each in times_ms.items()}, 0.0  # the first pass loads the files
    for cut in result.cuts:
        cut.device_time_ms = head_ms = head_ms + usual_ms[cut.name, None]
        cut.encode_ms = usual_ms.get((cut.name, result.encoding))
        cut.encodings = [each for each in cut.encodings if has_video_extra() or not rate_factor_of(each.name)]
        for codec in cut.encodings:
            if rate_factor := rate_factor_of(codec.name):
                frame_ms = coding_ms((1, *bundle.image_shape), rate_factor, video_encoder)
                usual_ms[cut.name, codec.name] = usual_ms[cut.name, PIXELS] + frame_ms
            shared_ms = (cut.encode_ms or 0) * (result.encoding == "float32")  # which advise adds to every encoding
            codec.encode_ms = max(usual_ms[cut.name, codec.name] - shared_ms, 0)
    result.host = describe_processor().model_copy(update={"threads": threads, "engine": ONNXRUNTIME})
    low_ms, high_ms = np.percentile(np.sum([times_ms[cut.name, None][1:] for cut in result.cuts], axis=0), [25, 75])
    result.timing = Timing(model_ms=head_ms, model_iqr_ms=high_ms - low_ms, layer_sum_ms=head_ms, passes=passes - 1)
    return result
