"""The device's halves for H.264: those that send the input's pixels, with an encoder behind them. No torch."""

import threading
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import Future
from statistics import median
from typing import Any, NamedTuple

import numpy as np
import safetensors.numpy
from PIL import Image

from profiler.codec_registry import rate_factor_of
from profiler.encodings import h264
from profiler.inputs.pictures import to_array
from profiler.inputs.sources import check_video_extra
from profiler.inputs.video import USUAL_RATE_HZ
from splitcore.errors import InputError
from splitplan.runtime.halves import Backend, Halves, Upload

PIXELS = "float32"  # the encoding in which an image crosses as it is

_TIMED_FRAMES = 15


class SentFrame(NamedTuple):
    """The state of an upload."""

    plain: Upload
    coded: h264.CodedFrame | None = None  # None if it stays on the device


def video_shape(cut: str, encoding: str, shape: Sequence[int] | None) -> Sequence[int]:
    """`shape` is that of the image, if the cut sends nothing else."""
    check_video_extra(encoding)
    if not (shape and h264.can_code(shape)):
        raise InputError(f"{encoding} codes one image of one or three channels, and the cut {cut!r} does not send that")
    return shape


def coding_ms(shape: Sequence[int], rate_factor: int, encoder_name: str) -> float:
    """For a frame of a pan over coloured patches. An example may be noise, which takes many times as long."""
    encoder, spans_s = h264.Encoder(shape, rate_factor, USUAL_RATE_HZ, encoder_name), []
    patches = Image.fromarray(np.random.default_rng(0).integers(0, 256, (24, 32, 3), np.uint8))
    picture = to_array(patches, shape[1:], None)
    for shift_px in range(_TIMED_FRAMES):
        pixels, began_s = np.roll(picture, shift_px, -1)[None], time.perf_counter()
        encoder.encode(pixels)
        spans_s.append(time.perf_counter() - began_s)
    return 1e3 * median(spans_s)


def halves_of(backend: Backend, cut: str, encoding: str | None) -> Halves:
    """In any encoding, a video's included."""
    if encoding and rate_factor_of(encoding):
        return VideoHalves(backend.halves(cut, PIXELS), encoding, video_shape(cut, encoding, backend.image_at(cut)))
    return backend.halves(cut, encoding)


class VideoHalves(Halves):
    """Every frame that is coded must be `settle`d. One that may not have been decoded ends its stream.

    The next frame then begins a new stream, with a key frame.
    """

    repeatable = False

    def __init__(self, plain: Halves, encoding: str, shape: Sequence[int]) -> None:
        self._plain, self.shape, self.rate_factor = plain, shape, rate_factor_of(encoding) or 0
        self.encoding, self.can_finish = encoding, plain.can_finish
        self.encoder_name, self.frame_rate_hz = h264.X264, USUAL_RATE_HZ  # a rate factor is relative to that rate
        self._start_afresh()

    def _start_afresh(self) -> None:
        self._lock = threading.RLock()
        self._encoder: h264.Encoder | None = None
        self._streams: dict[int, set[int]] = {}  # those that a server may hold, with their frames that are under way
        self.overdue: set[object] = set()  # the requests that go on only to keep the stream whole

    def head(self, args: Sequence[Any], kwargs: Mapping[str, Any]) -> Upload:
        return self.coded(self.staying(args, kwargs))

    def staying(self, args: Sequence[Any], kwargs: Mapping[str, Any]) -> Upload:
        """A frame that is never coded leaves no gap in the stream."""
        if (plain := self._plain.head(args, kwargs)).other_sizes:
            raise InputError(f"{self.encoding} takes only the example's shape, {list(self.shape)}")
        return Upload(b"", 0, SentFrame(plain), stays=True)

    def coded(self, upload: Upload, as_key: bool = False) -> Upload:
        """As the stream's next frame."""
        pixels: np.ndarray = safetensors.numpy.load(upload.state.plain.body)["0"]
        with self._lock:
            encoder, self._encoder = None if as_key else self._encoder, None  # one that fails is not kept
            encoder = encoder or h264.Encoder(self.shape, self.rate_factor, self.frame_rate_hz, self.encoder_name)
            coded, self._encoder = encoder.encode(pixels), encoder
            self._streams.setdefault(coded.stream, set()).add(coded.number)
        return Upload(body := coded.to_bytes(), len(body), upload.state._replace(coded=coded), is_key=coded.is_key)

    def may_be_early(self, coded: h264.CodedFrame) -> bool:
        with self._lock:
            return any(number < coded.number for number in self._streams.get(coded.stream, ()))

    def settle(self, upload: Upload, was_decoded: bool) -> None:
        with self._lock:
            if coded := upload.state.coded:
                self._streams.get(coded.stream, set()).discard(coded.number)
                if not was_decoded and self._encoder and self._encoder.stream == coded.stream:
                    self._encoder = None

    def restart(self) -> None:
        """The next frame is a key frame."""
        with self._lock:
            self._encoder = None

    def replaced(self) -> list[int]:
        """Forget the streams that have no more frames to come, and return their numbers."""
        with self._lock:
            present = self._encoder and self._encoder.stream
            done = [stream for stream, under_way in self._streams.items() if not under_way and stream != present]
            self._streams = {stream: each for stream, each in self._streams.items() if stream not in done}
        return done

    def ended(self, every: bool = False) -> list[int]:
        """Until then, the frames' own requests tell the server."""
        if not every:
            return []
        with self._lock:
            streams, self._streams, self._encoder = list(self._streams), {}, None
        return streams

    def forked(self) -> None:
        self._start_afresh()  # the parent's stream is the parent's to go on with
        self._plain.forked()

    def prepare(self, args: Sequence[Any], kwargs: Mapping[str, Any]) -> None:
        self._plain.prepare(args, kwargs)

    def finish(self, upload: Upload, answered: Future[None] | None = None) -> Any:
        return self._plain.finish(upload.state.plain, answered)

    def read(self, upload: Upload, body: bytes) -> Any:
        return self._plain.read(upload.state.plain, body)
