"""Video as frames: from a file, a camera or a stream, as ffmpeg would show them. No torch."""

import math
import ssl
import sys
import threading
import time
import warnings
from collections.abc import Generator, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, count
from pathlib import Path
from typing import Any, Self

import numpy as np
from PIL import Image

from profiler.inputs.sources import CAMERA, check_video_extra, is_camera, public_name, scheme_of
from splitcore.errors import InputError, InputWarning, located, unknown

USUAL_RATE_HZ = 25.0  # FFmpeg's, where nothing states one

_SCHEMES = "rtsp", "rtsps", "http", "https"
_SILENCE_S = 10.0  # after which a source counts as dropped
_FIRST_RETRY_S, _LONGEST_RETRY_S = 0.25, 4.0
_PROBING_US = 500_000  # FFmpeg would study a live stream for 5 s before its first frame
_STATE_THEIR_LENGTH = {"mov", "matroska", "avi"}  # other formats' lengths are estimated from what is there
_SPARE_FRAMES = 2.5  # by which a whole file may end before its stated length


@dataclass(frozen=True)
class VideoFrame:
    """One frame of a `Video`.

    Attributes:
        number: Among the source's frames, from 0. Those that a live source passed over count too.
        time_s: By the source's timestamps, since its first frame.
        picture: A Pillow image, upright and in RGB. It is converted when it is first read.
        taken_s: When a live source's frame arrived, by `time.perf_counter`. None for a file's.
    """

    number: int
    time_s: float
    taken_s: float | None
    _decoded: Any
    _turn: Image.Transpose | None

    @cached_property
    def picture(self) -> Image.Image:
        frame = self._decoded  # PyAV would forget its range, and interpolate otherwise than ffmpeg
        pixels = frame.to_ndarray(format="rgb24", src_color_range=frame.color_range, interpolation="BICUBIC", threads=1)
        picture = Image.fromarray(pixels)
        return picture if self._turn is None else picture.transpose(self._turn)


class Video:
    """Iterate over it once, for each `VideoFrame`. It needs the `video` extra.

    A file gives every frame. One that is damaged or cut short gives those before that, and then raises InputError.
    A live source gives its newest frame each time, and is opened again whenever it drops.

    Args:
        source: A file; a camera, as /dev/video0 or camera:0; or an rtsp, rtsps, http or https address.
        frame_rate_hz: Pass over frames, so that no more than this many are given for each second of the source.

    Attributes:
        name: The source, without any password.
        is_live: False for a file, also one behind an HTTP address.
        frame_rate_hz: Of the frames that it gives.
        frames: About how many it will give; 0 if that is not known.
    """

    def __init__(self, source: str | Path, frame_rate_hz: float | None = None) -> None:
        check_video_extra("reading video")
        if frame_rate_hz is not None and not 0 < frame_rate_hz < math.inf:
            raise InputError(f"the frame rate must be above 0, found {frame_rate_hz}")
        self._source, self.name = str(source), public_name(source)
        with located(self.name):
            self._opened = opened = _Opened(self._source)
        self.is_live, self._least_gap_s = opened.is_live, 1 / (frame_rate_hz or math.inf)
        self.frame_rate_hz = min(opened.rate_hz, frame_rate_hz or math.inf)
        self.frames = 0 if self.is_live else round(opened.length_s * self.frame_rate_hz)
        self._closed, self._begun = threading.Event(), False

    def __iter__(self) -> Iterator[VideoFrame]:
        if self._begun or self._closed.is_set():
            raise InputError(f"{self.name} has been read; open a new Video to read it again")
        self._begun = True
        with located(self.name):
            frames = self._thinned(self._reopening() if self.is_live else self._once())
            yield from _newest(frames, self._closed) if self.is_live else frames

    def _once(self) -> Iterator[VideoFrame]:
        with closing(self._opened):
            for number, (decoded, time_s, turn) in enumerate(self._opened.frames()):
                if self._closed.is_set():
                    return
                yield VideoFrame(number, time_s, None, decoded, turn)

    def _reopening(self) -> Iterator[VideoFrame]:
        opened: _Opened | None = self._opened
        numbers, first_s, pause_s = count(), None, _FIRST_RETRY_S
        while True:
            offset_s = None
            with suppress(InputError), closing(opened or _Opened(self._source)) as source:
                for decoded, time_s, turn in source.frames():
                    if self._closed.is_set():
                        return
                    now_s, pause_s = time.perf_counter(), _FIRST_RETRY_S
                    first_s = first_s or now_s
                    offset_s = now_s - first_s if offset_s is None else offset_s
                    yield VideoFrame(next(numbers), offset_s + time_s, now_s, decoded, turn)
            if first_s is None:
                raise InputError("it gave no frame")
            if self._closed.wait(pause_s):
                return
            if offset_s is not None:
                warnings.warn(f"{self.name} dropped, and is opened again until it is back", InputWarning, 2)
            opened, pause_s = None, min(2 * pause_s, _LONGEST_RETRY_S)

    def _thinned(self, frames: Iterator[VideoFrame]) -> Iterator[VideoFrame]:
        due_s, early_s = 0.0, 0.25 / self._opened.rate_hz  # timestamps are rounded, and a camera's jitter
        for frame in frames:
            if not self._least_gap_s or frame.time_s >= due_s - early_s:
                follows_a_pause = frame.time_s >= due_s + self._least_gap_s
                due_s = (frame.time_s if follows_a_pause else due_s) + self._least_gap_s
                yield frame

    def close(self) -> None:
        """Stop reading, from any thread. Leaving a `with` block does this too."""
        self._closed.set()
        if not self._begun:  # or else whoever reads it closes it, since FFmpeg may be in the middle of a call
            self._opened.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"Video({self.name!r})"


def _newest(frames: Iterator[VideoFrame], closed: threading.Event) -> Generator[VideoFrame, None, None]:
    """A thread reads on, whether or not frames are asked for, and keeps the last one alone."""
    arrived, held = threading.Condition(), list[VideoFrame | Exception | None]()

    def hold(item: VideoFrame | Exception | None) -> None:
        with arrived:
            held[:] = [item]
            arrived.notify()

    def read() -> None:
        try:
            for frame in chain(frames, [None]):
                hold(frame)
        except Exception as error:  # it is the caller's
            hold(error)

    threading.Thread(target=read, daemon=True).start()
    try:
        while True:
            with arrived:
                arrived.wait_for(lambda: held)
                item = held.pop()
            if isinstance(item, Exception):
                raise item
            if item is None:
                return
            yield item
    finally:
        closed.set()


class _Opened:
    """A source for as long as it stays open. FFmpeg's errors hold the address, so only their cause is passed on."""

    def __init__(self, source: str) -> None:
        import av

        scheme = scheme_of(source)
        try:
            self._container = container = av.open(**_arguments(source), metadata_errors="replace")
        except av.FFmpegError as error:
            is_unreadable = not scheme and isinstance(error, av.InvalidDataError | av.EOFError)
            advice = ". It is no video, or was cut short before its index" * is_unreadable
            raise InputError(f"cannot open it: {error.strerror}{advice}") from None
        self.close, self._formats = container.close, set(container.format.name.split(","))
        stream = container.streams.best("video")
        if not isinstance(stream, av.VideoStream) or stream.disposition & av.stream.Disposition.attached_pic:
            container.close()
            raise InputError("it holds no video")
        if stream.codec_context is None:
            container.close()
            raise InputError("this FFmpeg has no decoder for its video")
        self._stream, self.rate_hz = stream, float(stream.average_rate or stream.guessed_rate or USUAL_RATE_HZ)
        self.length_s = (container.duration or 0) / av.time_base
        if "avi" in self._formats:  # FFmpeg shortens its length to fit the file
            self.length_s = float(stream.frames * (stream.time_base or 0))
        ends = bool(container.duration) if "hls" in self._formats else bool(container.size)
        self.is_live = is_camera(source) or (scheme is not None and not (scheme.startswith("http") and ends))

    def frames(self) -> Iterator[tuple[Any, float, Image.Transpose | None]]:
        """Each as FFmpeg decodes it, with its time since the first, and how it is turned upright."""
        first_s, time_s, turn = None, -1 / self.rate_hz, None
        for frame in self._decoded():
            stated_s = time.perf_counter() if self.is_live and "mpjpeg" in self._formats else frame.time
            if first_s is None:
                first_s, turn = stated_s or 0, _turn_of(frame)
            is_stated = stated_s is not None and stated_s - first_s > time_s
            time_s = stated_s - first_s if is_stated else time_s + 1 / self.rate_hz
            yield frame, time_s, turn

    def _decoded(self) -> Iterator[Any]:
        import av

        given, reached_s, longest_s, fault = 0, 0.0, 1 / self.rate_hz, None
        try:
            for packet in self._container.demux():  # the sound too, which may last longer than the picture
                if packet.pts is not None and packet.time_base:
                    end_s = float((packet.pts + (packet.duration or 0)) * packet.time_base)
                    reached_s, longest_s = max(reached_s, end_s), max(longest_s, (end_s - reached_s) * bool(given) / 2)
                if packet.stream.index != self._stream.index:
                    continue
                if packet.is_corrupt and not self.is_live:
                    fault = "a frame is incomplete"
                for frame in self._pictures(None if fault else packet, may_fail=not given):
                    if not frame.is_corrupt:
                        given += 1
                        yield frame
                    elif given:
                        raise InputError(f"it is damaged or cut short after {given:,} frames")
                if fault:
                    break
        except av.FFmpegError as error:
            fault = error.strerror
        if self._formats & _STATE_THEIR_LENGTH and reached_s < self.length_s - _SPARE_FRAMES * longest_s:
            fault = fault or f"it ends at {reached_s:.1f} s of {self.length_s:.1f} s"
        if fault or not given:
            raise InputError(f"it is damaged or cut short after {given:,} frames: {fault or 'none can be decoded'}")

    def _pictures(self, packet: Any, may_fail: bool) -> list[Any]:
        """No packet gives those that the decoder still holds. A recording may begin between two key frames."""
        import av

        with suppress(*[av.InvalidDataError] * may_fail):
            frames = self._stream.decode(packet)
            for frame in frames:
                frame.time_base = self._stream.time_base  # those that were held come without
            return frames
        return []


def _arguments(source: str) -> dict[str, Any]:
    """For `av.open`."""
    if is_camera(source):
        name = source.removeprefix(CAMERA)
        drivers = {"darwin": ("avfoundation", name), "win32": ("dshow", f"video={name}")}
        driver, device = drivers.get(sys.platform, ("v4l2", f"/dev/video{name}" if name.isdecimal() else name))
        return {"file": device, "format": driver, "timeout": _SILENCE_S}
    if not (scheme := scheme_of(source)):
        return {"file": f"file:{source}"}  # or a colon in its name would name a protocol
    if scheme not in _SCHEMES:
        raise unknown("kind of address:", scheme, _SCHEMES)
    # Over UDP, a lost packet would damage pictures. FFmpeg would trust any certificate.
    options = {"rtsp_transport": "tcp", "analyzeduration": str(_PROBING_US), "tls_verify": "1"}
    if authorities := ssl.get_default_verify_paths().cafile:
        options["ca_file"] = authorities
    return {"file": f"{scheme}://{source.partition(':')[2].lstrip('/')}", "options": options, "timeout": _SILENCE_S}


def _turn_of(frame: Any) -> Image.Transpose | None:
    """By the signs in its display matrix, which may mirror as well as rotate."""
    if (stated := frame.side_data.get("DISPLAYMATRIX")) is None:
        return None
    a, b, _, c, d = np.frombuffer(bytes(stated), np.int32)[:5].tolist()
    turn = Image.Transpose
    if abs(a) >= abs(b):
        return (None, turn.FLIP_TOP_BOTTOM, turn.FLIP_LEFT_RIGHT, turn.ROTATE_180)[2 * (a < 0) + (d < 0)]
    return (turn.TRANSPOSE, turn.ROTATE_270, turn.ROTATE_90, turn.TRANSVERSE)[2 * (b < 0) + (c < 0)]
