"""The device's halves, run by onnxruntime from a bundle's ONNX files."""

import os
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Future
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy

from profiler.calls.tokenizer_output import as_in_example
from profiler.codec_registry import LEARNED
from profiler.encodings.packing import Packing
from profiler.encodings.pixels import exact_pixels
from profiler.encodings.ranges import HARMLESS, check_finite, check_range
from profiler.halves.onnx_stages import Values, new_session, session_options
from profiler.inputs.pictures import Framing
from splitcore.errors import InputError, unknown
from splitcore.profile import Profile
from splitplan.runtime.bundle_format import (
    EXAMPLE,
    TENSOR,
    WEIGHTS,
    ArrayType,
    BundleCut,
    BundleEncoding,
    Files,
    Manifest,
    OnnxStage,
)
from splitplan.runtime.halves import Call, Halves, ImageInput, Overtaken, Upload


class Graphs:
    """A bundle's ONNX files, each loaded when it is first run."""

    def __init__(self, files: Files, names: Sequence[str], threads: int | None) -> None:
        if not find_spec("onnxruntime"):
            raise InputError("a bundle needs onnxruntime: pip install onnxruntime")
        self._files, self._threads = files, threads
        self._with_weights = [name for name in names if WEIGHTS.encode() in files.read(name)]
        # By process: a forked child has none of its parent's threads, and would wait for them even to free a session.
        self._sessions: dict[tuple[int, str], Any] = {}

    def run(self, name: str, arrays: Sequence[np.ndarray], answered: Future[None] | None = None) -> list[np.ndarray]:
        import onnxruntime

        options = onnxruntime.RunOptions()
        options.log_severity_level = 4
        if answered:
            answered.add_done_callback(lambda _: setattr(options, "terminate", True))
        try:
            session = self._sessions.get((os.getpid(), name)) or self._load(name)
            return session.run(None, {f"in_{index}": array for index, array in enumerate(arrays)}, options)
        except InputError:
            raise
        except Exception as error:  # onnxruntime's errors share no base of their own
            if options.terminate:
                raise Overtaken from None
            raise InputError(f"onnxruntime failed on {self._files.folder / name}: {str(error)[:300]}") from None

    def _load(self, name: str) -> Any:
        """Those that have weights load together, so that the weights are read once."""
        weights = self._files.read(WEIGHTS) if name in self._with_weights else None
        names = self._with_weights if weights else [name]
        if weights and not hasattr(self._options(), "add_external_initializers_from_files_in_memory"):
            sessions = self._from_a_copy(names, weights)
        else:
            sessions = [new_session(self._files.read(each), self._options(weights)) for each in names]
        self._sessions |= {(os.getpid(), each): session for each, session in zip(names, sessions, strict=True)}
        return self._sessions[os.getpid(), name]

    def _from_a_copy(self, names: Sequence[str], weights: bytes) -> list[Any]:
        """Before 1.24, onnxruntime takes weights only from a file, which it keeps mapped."""
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            Path(folder, WEIGHTS).write_bytes(weights)
            for name in names:
                Path(folder, name).write_bytes(self._files.read(name))
            return [new_session(Path(folder, name), self._options()) for name in names]

    def _options(self, weights: bytes | None = None) -> Any:
        options = session_options(self._threads)
        if weights:
            options.add_external_initializers_from_files_in_memory([WEIGHTS], [weights], [len(weights)])
        return options


def pack(arrays: Sequence[np.ndarray]) -> bytes:
    return safetensors.numpy.save({str(index): np.asarray(array, order="C") for index, array in enumerate(arrays)})


def unpack(body: bytes) -> list[np.ndarray]:
    try:
        named = safetensors.numpy.load(body)
        return [named[str(index)] for index in range(len(named))]
    except Exception as error:  # the library's own error, an unknown dtype, or a wrong name
        raise InputError(f"the body is not whole safetensors with tensors named 0, 1, ...: {error}") from None


def check_arrays(taker: str, arrays: Sequence[np.ndarray], wanted: Sequence[ArrayType]) -> None:
    if len(arrays) != len(wanted):
        raise InputError(f"{taker} takes {len(wanted)} tensors, not {len(arrays)}")
    for array, each in zip(arrays, wanted, strict=True):
        fits = array.ndim == len(each.shape) and all(
            x in (None, y) for x, y in zip(each.shape, array.shape, strict=True)
        )
        if array.dtype.name != each.dtype or not fits:
            raise InputError(f"{taker} takes {each.dtype} {list(each.shape)}, not {array.dtype} {list(array.shape)}")


class OnnxBackend:
    def __init__(self, files: Files, manifest: Manifest, profile: Profile, threads: int | None) -> None:
        self.files, self.folder, self.manifest, self._profile = files, files.folder, manifest, profile
        self.fingerprint, self.settings, self.has_tail = manifest.fingerprint, manifest.settings, manifest.has_tail
        codings = [coding for place in manifest.cuts for coding in place.codings]
        graphs = [stage.file for stage in manifest.stages] + [each.encoder for each in codings if each.encoder]
        self.run = Graphs(files, graphs, threads).run
        self.packings = {each.packing: files.loaded(each.packing, Packing.load) for each in codings if each.packing}
        self._example = safetensors.numpy.load(files.read(EXAMPLE))

    def example(self) -> Call:
        return self.call_with(self._example[each.tensor] for each in self.manifest.inputs)

    def call_with(self, arrays: Iterable[np.ndarray]) -> Call:
        pairs = list(zip(self.manifest.inputs, arrays, strict=True))
        return [x for each, x in pairs if not each.by_keyword], {each.name: x for each, x in pairs if each.by_keyword}

    def image_at(self, cut: str) -> Sequence[int] | None:
        first = self.manifest.inputs[0]
        is_alone = any(place.name == cut and place.sends == [first.tensor] for place in self.manifest.cuts)
        return first.shape if self.manifest.image and is_alone else None

    def image_input(self) -> ImageInput | None:
        image, (first, *others) = self.manifest.image, self.manifest.inputs
        framing = Framing(**image.framing.model_dump()) if image and image.framing else None
        return ImageInput(first.shape[1:], image.std, not others, framing) if image else None

    def with_pixels(self, pixels: np.ndarray) -> Call:
        return self.call_with([self.normalised(pixels[None].repeat(self.manifest.inputs[0].shape[0], 0))])

    def profile(self) -> Profile:
        return self._profile

    def listed_as(self, cut: str) -> str:
        return cut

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
            advice = "use Bundle.preprocess, or export it with :float32 added to --input-shape"
            raise InputError(f"this cut sends the input as uint8 pixels, but it is no image; {advice}")

    def values_of(self, args: Sequence[Any], kwargs: Mapping[str, Any]) -> Values:
        inputs = self.manifest.inputs
        keywords = [each.name for each in inputs if each.by_keyword]
        args, kwargs = as_in_example(args, kwargs, keywords)
        if len(args) + len(keywords) != len(inputs) or kwargs.keys() != set(keywords):
            raise InputError(f"the bundle takes {len(inputs) - len(keywords)} arrays, and the keywords {keywords}")
        arrays = [np.asarray(x, order="C") for x in (*args, *(kwargs[name] for name in keywords))]
        for each, array in zip(inputs, arrays, strict=True):
            if (array.shape, array.dtype.name) != (each.shape, each.dtype):
                wanted, found = f"{each.dtype} {list(each.shape)}", f"{array.dtype} {list(array.shape)}"
                raise InputError(f"the bundle takes {wanted}, as in the example it was made with, not {found}")
        return {each.tensor: array for each, array in zip(inputs, arrays, strict=True)}

    def advance(self, stages: Sequence[OnnxStage], values: Values, answered: Future[None] | None = None) -> Values:
        for stage in stages:
            results = self.run(stage.file, [values[name] for name in stage.takes], answered)
            values = values | dict(zip(stage.gives, results, strict=True))
        return values

    def laid_out(self, arrays: Sequence[np.ndarray]) -> Any:
        def filled(layout: Any) -> Any:
            if isinstance(layout, dict):
                return arrays[layout[TENSOR]] if TENSOR in layout else {key: filled(x) for key, x in layout.items()}
            return [filled(item) for item in layout] if isinstance(layout, list) else layout

        return filled(self.manifest.layout)


class OnnxHalves(Halves):
    """The device finishes from the tensors as they were before any encoding, so it then loses nothing."""

    def __init__(self, backend: OnnxBackend, place: BundleCut, coding: BundleEncoding | None) -> None:
        self._backend, self.place, self._coding, manifest = backend, place, coding, backend.manifest
        self.encoding, self.can_finish = coding.encoding if coding else None, manifest.has_tail
        self.packing = backend.packings[coding.packing] if coding and coding.packing else None
        self._image = manifest.inputs[0].tensor if manifest.image and manifest.inputs[0].tensor in place.sends else None

    def head(self, args: Sequence[Any], kwargs: Mapping[str, Any]) -> Upload:
        backend = self._backend
        return self.encoded(
            backend.advance(backend.manifest.stages[: self.place.stages], backend.values_of(args, kwargs))
        )

    def encoded(self, values: Values) -> Upload:
        if self._coding is None:
            return Upload(b"", 0, values)
        if self._image:
            self._backend.check_is_image(values[self._image])
        self._check_ranges(self._coding.encoding, values)
        arrays = [values[name] for name in self.place.sends]
        arrays = self._backend.run(self._coding.encoder, arrays) if self._coding.encoder else arrays
        arrays = self.packing.pack(arrays) if self.packing else arrays
        return Upload(pack(arrays), sum(array.nbytes for array in arrays), values)

    def _check_ranges(self, encoding: str, values: Values) -> None:
        """What the codecs do in torch, and their ONNX files cannot."""
        streams = self.packing.streams if self.packing else [encoding != "float32"] * len(self.place.sends)
        for name, is_coded in zip(self.place.sends, streams, strict=True):
            array = values[name]
            if not is_coded or name == self._image or array.dtype.kind != "f" or not array.size:
                continue
            if encoding.startswith(LEARNED):
                check_finite(bool(np.isfinite(array).all()))
            elif not -HARMLESS < array.min() <= array.max() < HARMLESS:
                keeps_special = self._backend.manifest.keeps_special_values
                check_range(array, float(np.finfo(array.dtype).max), encoding == "float16", keeps_special)

    def finish(self, upload: Upload, answered: Future[None] | None = None) -> Any:
        backend, manifest = self._backend, self._backend.manifest
        values = backend.advance(manifest.stages[self.place.stages :], upload.state, answered)
        return backend.laid_out([values[each.tensor] for each in manifest.outputs])

    def read(self, upload: Upload, body: bytes) -> Any:
        check_arrays("the client", arrays := unpack(body), self._backend.manifest.outputs)
        return self._backend.laid_out(arrays)


def _is_short_for(name: str | None, encoding: str) -> bool:
    """A bottleneck's size may be named without its hash."""
    return encoding.startswith(LEARNED) and name == encoding.rpartition("-")[0]
