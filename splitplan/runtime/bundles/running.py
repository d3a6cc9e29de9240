"""The device's halves, run by onnxruntime. No torch."""

from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Future
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy

from profiler.encodings.packing import Packing
from profiler.encodings.pixels import exact_pixels
from splitcore.errors import InputError, unknown
from splitcore.profile import Profile
from splitplan.runtime.bundles.schema import EXAMPLE, TENSOR, Coding, Manifest, Place, Stage
from splitplan.runtime.device import Overtaken, Upload

Values = dict[str, np.ndarray]


class OnnxDevice:
    """A file is loaded when it is first needed."""

    def __init__(self, folder: Path, manifest: Manifest, profile: Profile, threads: int | None) -> None:
        if not find_spec("onnxruntime"):
            raise InputError("a bundle needs onnxruntime: pip install onnxruntime")
        self.folder, self.manifest, self._profile, self._threads = folder, manifest, profile, threads
        self.fingerprint, self.settings, self.has_tail = manifest.fingerprint, manifest.settings, manifest.has_tail
        self._sessions: dict[str, Any] = {}
        self._example = safetensors.numpy.load_file(folder / EXAMPLE)

    def example(self) -> tuple[Sequence[Any], Mapping[str, Any]]:
        return self.call_with(self._example[each.tensor] for each in self.manifest.inputs)

    def call_with(self, arrays: Iterable[np.ndarray]) -> tuple[Sequence[Any], Mapping[str, Any]]:
        pairs = list(zip(self.manifest.inputs, arrays, strict=True))
        return [x for each, x in pairs if not each.by_keyword], {each.name: x for each, x in pairs if each.by_keyword}

    def options(self) -> Profile:
        return self._profile

    def halves(self, cut: str, encoding: str | None) -> "OnnxHalves":
        places = {place.name: place for place in self.manifest.cuts}
        if cut not in places:
            raise InputError(
                f"{unknown('cut', cut, places)}. A bundle has only those; export it with --cut for another"
            )
        codings = places[cut].codings
        if not codings and not self.manifest.has_tail:
            raise InputError(f"the cut {cut!r} is all on the device, and this bundle has no tail")
        found = [
            each for each in codings if encoding in (None, each.encoding) or _is_short_for(encoding, each.encoding)
        ]
        if codings and not found:
            raise unknown(f"encoding at {cut!r} in this bundle:", encoding, [each.encoding for each in codings])
        return OnnxHalves(self, places[cut], found[0] if found else None)

    def normalised(self, pixels: np.ndarray) -> np.ndarray:
        """From uint8 [images, channels, height, width]."""
        image = self.manifest.image
        assert image
        mean, std = (np.array(values, np.float32).reshape(-1, 1, 1) for values in (image.mean, image.std))
        return ((pixels.astype(np.float32) / 255 - mean) / std).astype(self.manifest.inputs[0].dtype)

    def check_is_image(self, floats: np.ndarray) -> None:
        image = self.manifest.image
        if image and exact_pixels(floats, image.mean, image.std, float(np.finfo(floats.dtype).eps)) is None:
            raise InputError("this cut sends the input as uint8 pixels, but it is no image; use Bundle.preprocess")

    def values_of(self, args: Sequence[Any], kwargs: Mapping[str, Any]) -> Values:
        inputs = self.manifest.inputs
        keywords = [each.name for each in inputs if each.by_keyword]
        if len(args) + len(keywords) != len(inputs) or kwargs.keys() != set(keywords):
            raise InputError(f"the bundle takes {len(inputs) - len(keywords)} arrays, and the keywords {keywords}")
        arrays = [np.asarray(x, order="C") for x in (*args, *(kwargs[name] for name in keywords))]
        for each, array in zip(inputs, arrays, strict=True):
            if (array.shape, array.dtype.name) != (each.shape, each.dtype):
                wanted, found = f"{each.dtype} {list(each.shape)}", f"{array.dtype} {list(array.shape)}"
                raise InputError(f"the bundle takes {wanted}, as in the example it was made with, not {found}")
        return {each.tensor: array for each, array in zip(inputs, arrays, strict=True)}

    def advance(self, stages: Sequence[Stage], values: Values, answered: Future[None] | None = None) -> Values:
        for stage in stages:
            results = self.run(stage.file, [values[name] for name in stage.takes], answered)
            values = values | dict(zip(stage.gives, results, strict=True))
        return values

    def run(self, file: str, arrays: Sequence[np.ndarray], answered: Future[None] | None = None) -> list[np.ndarray]:
        import onnxruntime

        options = onnxruntime.RunOptions()
        options.log_severity_level = 4
        if answered:
            answered.add_done_callback(lambda _: setattr(options, "terminate", True))
        try:
            session = self._sessions.get(file) or self._sessions.setdefault(file, self._load(file))
            return session.run(None, {f"in_{index}": array for index, array in enumerate(arrays)}, options)
        except Exception as error:  # onnxruntime's errors share no base of their own
            if options.terminate:
                raise Overtaken from None
            raise InputError(f"onnxruntime failed on {self.folder / file}: {str(error)[:300]}") from None

    def _load(self, file: str) -> Any:
        import onnxruntime

        options = onnxruntime.SessionOptions()
        options.log_severity_level, options.intra_op_num_threads = 4, self._threads or 0
        # Each stage has threads of its own, which would go on spinning against the next stage's.
        options.add_session_config_entry("session.force_spinning_stop", "1")
        return onnxruntime.InferenceSession(self.folder / file, options, providers=["CPUExecutionProvider"])

    def laid_out(self, arrays: Sequence[np.ndarray]) -> Any:
        def filled(layout: Any) -> Any:
            if isinstance(layout, dict):
                return arrays[layout[TENSOR]] if TENSOR in layout else {key: filled(x) for key, x in layout.items()}
            return [filled(item) for item in layout] if isinstance(layout, list) else layout

        return filled(self.manifest.layout)


class OnnxHalves:
    """The device finishes from the tensors as they were before any encoding, so it then loses nothing."""

    keeps_state = False

    def __init__(self, device: OnnxDevice, place: Place, coding: Coding | None) -> None:
        self._device, self._place, self._coding, manifest = device, place, coding, device.manifest
        self.encoding, self.can_finish = coding.encoding if coding else None, manifest.has_tail
        self._packing = Packing.load(device.folder / coding.packing) if coding and coding.packing else None
        self._image = manifest.inputs[0].tensor if manifest.image and manifest.inputs[0].tensor in place.sends else None

    def prepare(self, args: Sequence[Any], kwargs: Mapping[str, Any]) -> None:
        """It takes the example's sizes alone, so there is nothing to do."""

    def head(self, args: Sequence[Any], kwargs: Mapping[str, Any]) -> Upload:
        device = self._device
        return self.encoded(
            device.advance(device.manifest.stages[: self._place.stages], device.values_of(args, kwargs))
        )

    def encoded(self, values: Values) -> Upload:
        if self._coding is None:
            return Upload(b"", 0, values)
        if self._image:
            self._device.check_is_image(values[self._image])
        arrays = [values[name] for name in self._place.sends]
        arrays = self._device.run(self._coding.encoder, arrays) if self._coding.encoder else arrays
        arrays = self._packing.pack(arrays) if self._packing else arrays
        body = safetensors.numpy.save({str(index): array for index, array in enumerate(arrays)})
        return Upload(body, sum(array.nbytes for array in arrays), values)

    def finish(self, upload: Upload, answered: Future[None] | None = None) -> Any:
        device, manifest = self._device, self._device.manifest
        values = device.advance(manifest.stages[self._place.stages :], upload.state, answered)
        return device.laid_out([values[each.tensor] for each in manifest.outputs])

    def read(self, upload: Upload, body: bytes) -> Any:
        outputs = self._device.manifest.outputs
        try:
            named = safetensors.numpy.load(body)
            arrays = [named[str(index)] for index in range(len(named))]
            for each, array in zip(outputs, arrays, strict=True):
                sizes = zip(each.shape, array.shape, strict=True)
                if array.dtype.name != each.dtype or any(wanted not in (None, size) for wanted, size in sizes):
                    raise ValueError(f"it has {array.dtype} {list(array.shape)}")
        except Exception as error:  # the library's own error, an unknown dtype, or a wrong name
            raise InputError(f"the body is not the model's {len(outputs)} outputs: {error}") from None
        return self._device.laid_out(arrays)


def _is_short_for(name: str | None, encoding: str) -> bool:
    """A bottleneck's size may be named without its hash."""
    return encoding.startswith("learned-") and name == encoding.rpartition("-")[0]
