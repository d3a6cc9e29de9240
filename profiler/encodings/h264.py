"""H.264 with no frame of delay: each picture is coded at once, from those before it. No torch.

A stream begins with a key frame, and its frames are numbered. A decoder takes them only whole and in their order, so
it never shows a picture whose references it lacks.
"""

import re
import secrets
import struct
import zlib
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import Any, NamedTuple, Self

import numpy as np

from profiler.inputs.sources import check_video_extra
from splitcore.errors import InputError, unknown

X264 = "libx264"
KEY_INTERVAL = 250  # frames, as x264 has it

_HEADER, _CHECKSUM_BYTES = struct.Struct("<QI?"), 4
_START = b"\0\0\1"
_SLICE, _KEY_SLICE, _SEI, _SPS, _PPS = 1, 5, 6, 7, 8  # kinds of NAL unit
_MACROBLOCK_PX = 16
_WITH_CHROMA_FORMAT = 100, 110, 122, 244, 44, 83, 86, 118, 128, 138, 144  # profiles
_SPS_BYTES = 64  # enough for all up to the picture's size
_DECODER_BYTES, _SPARE_PICTURES, _BYTES_A_PIXEL = 1_000_000, 4, 4  # with its borders and motion vectors

# Besides a fixed quantiser, which is what the encoders without a rate factor have in common.
_AT_ONCE = {"h264_nvenc": {"delay": "0", "zerolatency": "1"}, "h264_qsv": {"async_depth": "1"}}


class CodedFrame(NamedTuple):
    stream: int
    number: int  # in its stream, from 0
    data: bytes  # NAL units, as in Annex B
    may_be_early: bool = False  # a frame before it is still under way

    @property
    def is_key(self) -> bool:
        return any(kind == _KEY_SLICE for kind, _ in _units(self.data))

    def to_bytes(self) -> bytes:
        body = _HEADER.pack(self.stream, self.number, self.may_be_early) + self.data
        return body + zlib.crc32(body).to_bytes(_CHECKSUM_BYTES, "little")

    @classmethod
    def from_bytes(cls, sent: bytes) -> Self:
        body, checksum = sent[:-_CHECKSUM_BYTES], int.from_bytes(sent[-_CHECKSUM_BYTES:], "little")
        if len(body) <= _HEADER.size or zlib.crc32(body) != checksum:
            raise InputError("its checksum is wrong, so it is damaged or of another encoding")
        stream, number, may_be_early = _HEADER.unpack_from(body)
        return cls(stream, number, body[_HEADER.size :], may_be_early)


def can_code(shape: Sequence[int]) -> bool:
    """Whether an image of this shape is one grey or RGB picture."""
    return shape[0] == 1 and shape[1] in (1, 3)


def most_frame_bytes(shape: Sequence[int]) -> int:
    """Noise grows at the lowest rate factors."""
    return 2048 + 6 * (shape[-2] + _MACROBLOCK_PX) * (shape[-1] + _MACROBLOCK_PX)


def open_encoder(name: str, width: int, height: int, rate_factor: int, frame_rate_hz: float) -> Any:
    """One of FFmpeg's H.264 encoders, as PyAV's CodecContext."""
    check_video_extra("H.264")
    import av

    if name not in (known := _encoders()):
        raise unknown("H.264 encoder", name, known)
    context: Any = av.CodecContext.create(name, "w")
    formats = [each.name for each in context.codec.video_formats or ()]
    context.pix_fmt = next((each for each in ("yuv420p", "nv12", "rgb24") if each in formats), "yuv420p")
    context.framerate = rate = Fraction(frame_rate_hz).limit_denominator(10_000)
    context.width, context.height, context.time_base = width, height, 1 / rate
    context.gop_size, context.max_b_frames, context.thread_count = KEY_INTERVAL, 0, 1  # threads would change the bytes
    if name.startswith(X264):
        context.options = {"crf": str(rate_factor), "preset": "veryfast", "tune": "zerolatency"}
    else:
        context.options = dict.fromkeys(("qmin", "qmax"), str(rate_factor)) | _AT_ONCE.get(name, {})
    try:
        context.open()
    except av.FFmpegError as error:
        raise InputError(f"the encoder {name} does not start here at {width}x{height}: {error.strerror}") from None
    return context


def _encoders() -> list[str]:
    import av

    def codes_h264(name: str) -> bool:
        try:
            return av.Codec(name, "w").canonical_name == "h264"
        except ValueError:  # it only decodes
            return False

    return sorted(name for name in av.codecs_available if "264" in name and name != "h264" and codes_h264(name))


class Encoder:
    """One stream of uint8 pictures of `shape`, which is [1, 1 or 3, height, width]."""

    def __init__(self, shape: Sequence[int], rate_factor: int, frame_rate_hz: float, name: str = X264) -> None:
        height, width = (side + side % 2 for side in shape[-2:])  # colour is kept for each square of four pixels
        self._context, self._name = open_encoder(name, width, height, rate_factor, frame_rate_hz), name
        self.stream, self._count, self._converter = secrets.randbits(63), 0, _converter()

    def encode(self, pixels: np.ndarray) -> CodedFrame:
        import av

        context, planes = self._context, pixels[0]
        if planes.shape[1:] != (context.height, context.width):
            planes = np.pad(planes, [(0, 0), *((0, side % 2) for side in planes.shape[1:])], "edge")
        frame = av.VideoFrame.from_ndarray(np.stack([*planes] * (3 // len(planes)), axis=-1), "rgb24")
        frame = self._converter.reformat(frame, format=context.pix_fmt, threads=1)
        frame.pts, self._count = self._count, self._count + 1
        try:
            units = [*_units(b"".join(map(bytes, context.encode(frame))))]
        except av.FFmpegError as error:
            raise InputError(f"the encoder {self._name} failed: {error.strerror}") from None
        if not any(kind in (_SLICE, _KEY_SLICE) for kind, _ in units):
            raise InputError(f"the encoder {self._name} holds frames back, so each answer would wait for the next")
        needed = (unit for kind, unit in units if kind in (_SLICE, _KEY_SLICE, _SPS, _PPS))
        return CodedFrame(self.stream, self._count - 1, b"".join(_START + unit for unit in needed))


class Decoder:
    """One stream. After an InputError it is of no more use.

    Attributes:
        expected: The number of the next frame.
        size_bytes: The most memory that it holds.
    """

    def __init__(self, shape: Sequence[int]) -> None:
        check_video_extra("H.264")
        import av

        self._channels, self._height, self._width = shape[-3:]
        self._coded_px = [side + -side % _MACROBLOCK_PX for side in (self._width, self._height)]
        self._context = av.CodecContext.create("h264", "r")
        # Any fault is to be an error, where FFmpeg would paint it over. It pads its rows to 64 pixels.
        most_pixels = (self._coded_px[0] + 64) * self._coded_px[1]
        self._context.options = {"err_detect": "explode", "flags": "low_delay", "max_pixels": str(most_pixels)}
        self._context.thread_count = 1
        self.expected, self.size_bytes, self._converter = 0, _DECODER_BYTES, _converter()

    def decode(self, coded: CodedFrame) -> np.ndarray:
        import av

        if coded.number != self.expected or not (coded.number or coded.is_key):
            raise InputError(f"frame {coded.number:,} needs frames that the decoder has not had")
        self._check(coded.data)
        try:
            frames = self._context.decode(av.Packet(coded.data))
        except av.FFmpegError as error:
            raise InputError(f"it is damaged: {error.strerror}") from None
        if len(frames) != 1 or frames[0].is_corrupt:
            raise InputError("it is not one whole picture")
        if (size := (frames[0].width, frames[0].height)) != tuple(x + x % 2 for x in (self._width, self._height)):
            raise self._misfit(*size)
        self.expected += 1
        converted = self._converter.reformat(frames[0], format="gray" if self._channels == 1 else "rgb24", threads=1)
        pixels = np.atleast_3d(converted.to_ndarray())[: self._height, : self._width]
        return np.ascontiguousarray(pixels.transpose(2, 0, 1)[None], np.uint8)

    def _check(self, data: bytes) -> None:
        """Before FFmpeg sees it, since that makes room for whatever picture a stream claims."""
        for kind, unit in _units(data):
            if kind == _SPS:
                width, height, references = _claims(unit)
                if width > self._coded_px[0] or height > self._coded_px[1]:
                    raise self._misfit(width, height)
                held_bytes = (references + _SPARE_PICTURES) * _BYTES_A_PIXEL * width * height
                self.size_bytes = max(self.size_bytes, _DECODER_BYTES + held_bytes)
            elif kind not in (_SLICE, _KEY_SLICE, _SEI, _PPS):
                raise InputError(f"it has a NAL unit of kind {kind}, which a plain stream does not need")

    def _misfit(self, width: int, height: int) -> InputError:
        return InputError(f"it claims a picture of {width}x{height} pixels, not {self._width}x{self._height}")


def _converter() -> Any:
    from av.video.reformatter import VideoReformatter

    return VideoReformatter()


def _units(data: bytes) -> Iterator[tuple[int, bytes]]:
    """Each NAL unit with its kind."""
    return ((unit[0] & 0x1F, unit) for part in data.split(_START)[1:] if (unit := part.rstrip(b"\0")))


def _claims(unit: bytes) -> tuple[int, int, int]:
    """The coded width and height, and the reference frames, of a sequence parameter set (ITU-T H.264, 7.3.2.1.1)."""
    payload = re.sub(b"\0\0\3", b"\0\0", unit[1:_SPS_BYTES])
    bits = iter("".join(f"{byte:08b}" for byte in payload[3:]))

    def flag() -> bool:
        if (bit := next(bits, None)) is None:
            raise InputError("its header is damaged")
        return bit == "1"

    def number() -> int:  # Exp-Golomb
        length = value = 0
        while not flag():
            length += 1
        for _ in range(length):
            value = 2 * value + flag()
        return 2**length - 1 + value

    number()  # its id
    if payload[0] in _WITH_CHROMA_FORMAT:
        has_separate_planes = number() == 3 and flag()
        more_bits, _, has_matrices = number() + number(), flag(), flag()
        if has_separate_planes or more_bits or has_matrices:
            raise InputError("it has more than 8 bits, separate planes or scaling matrices")
    number()  # the bits of a frame's number
    if (order := number()) == 1:
        raise InputError("it reorders its frames")
    if order == 0:
        number()
    references, _, columns, rows = number(), flag(), number() + 1, number() + 1
    return _MACROBLOCK_PX * columns, _MACROBLOCK_PX * rows * (1 if flag() else 2), references
