"""The table of codecs: every encoding that can be asked for by name. No torch.

To add one, add a row to CODECS. `profile --encodings`, the halves, exported files, bundles and the server all read it.

- A picture format needs only its row, if Pillow writes and reads it. Its name begins with Pillow's name for the format:
  `"png-lossless": Picture(lambda _: {"optimize": True}, lossless=True)`.
- So does a uniform quantiser: `"int3-zstd": Quantiser(bits=3, clip_at=2.6)`. For another rule than uniform levels,
  subclass `LevelCodec` in encodings/codecs.py, and name that class in the row's `codec`.

A tensor is sent in two stages. A `Codec` (encodings/codecs.py) turns it into integers or narrower floats, in torch ops
that can be exported. A packer (encodings/packers.py) may then turn those into bytes, without torch. halves/payloads.py
builds both from a row, for each tensor at a cut.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from splitcore.errors import unknown

LEARNED = "learned"  # how the names of a bottleneck's encodings begin


@dataclass(frozen=True)
class Cast:
    """Floating-point tensors in another dtype, with no packer. Only these can be a profile's own encoding."""

    lossless: bool = False


@dataclass(frozen=True)
class Quantiser:
    """Activations as levels, packed with Zstandard."""

    bits: int  # from 2 to 8
    clip_at: float | None = None  # in multiples of sum(x^2) / sum(|x|), which ignores zeros. It pays with few bits
    codec: str = "LevelCodec"  # by name, since it needs torch

    lossless = False


@dataclass(frozen=True)
class Picture:
    """An image as a file. A row that is named FORMAT-QUALITY stands for every quality from 1 to 100."""

    settings: Callable[[int | None], dict[str, Any]]  # from the quality to the arguments of Pillow's `save`
    qualities: tuple[int, ...] = ()  # those that `--encodings all` measures
    lossless: bool = False


@dataclass(frozen=True)
class VideoCoding:
    """The input as a frame of a stream, coded from the frames before it. RATE_FACTOR is from 1 to 51.

    Both ends keep a state, so it is no part of the halves: it carries the pixels that those send in float32.
    """

    lossless = False


@dataclass(frozen=True)
class Learned:
    """One size of a bottleneck, which `profiler.compress` learns for one cut of one model."""

    lossless = False


Row = Cast | Quantiser | Picture | VideoCoding | Learned

CODECS: dict[str, Row] = {
    "float32": Cast(lossless=True),
    "float16": Cast(),
    "int8": Cast(),
    "int8-zstd": Quantiser(bits=8),
    "int4-zstd": Quantiser(bits=4, clip_at=3.5),
    "int2-zstd": Quantiser(bits=2, clip_at=1.9),
    "webp-lossless": Picture(lambda _: {"lossless": True}, lossless=True),
    "webp-QUALITY": Picture(lambda quality: {"quality": quality}, qualities=(95, 90, 80)),
    # JPEG's own Huffman tables are shorter than the standard ones, which counts in a small file.
    "jpeg-QUALITY": Picture(lambda quality: {"quality": quality, "optimize": True}, qualities=(95, 85)),
    # AVIF's bytes depend on the number of threads, which is by default the number of cores.
    "avif-QUALITY": Picture(lambda quality: {"quality": quality, "max_threads": 1}, qualities=(80, 60)),
    "h264-RATE_FACTOR": VideoCoding(),
    f"{LEARNED}-SIZE": Learned(),
}

VIDEO_ENCODINGS = "h264-25", "h264-32", "h264-40"  # those that `--encodings all` adds for a clip
CASTS = tuple(name for name, row in CODECS.items() if isinstance(row, Cast))

_PLACEHOLDERS = {"QUALITY": r"(100|[1-9]\d?)", "RATE_FACTOR": r"(5[01]|[1-4]\d|[1-9])", "SIZE": r"\d+(-[0-9a-f]+)?"}


def find_codec(name: str) -> Row:
    """The row for an encoding's name, such as int8, webp-90 or learned-2."""
    for key, row in CODECS.items():
        family, dash, suffix = key.rpartition("-")
        if re.fullmatch(family + dash + _PLACEHOLDERS.get(suffix, suffix), str(name)):
            return row
    raise unknown("encoding", name, dict.fromkeys([*default_encodings(), *VIDEO_ENCODINGS, *CODECS]))


def rate_factor_of(name: str | None) -> int | None:
    """None unless it names a video encoding."""
    is_video = name and name.startswith("h264") and isinstance(find_codec(name), VideoCoding)
    return int(str(name).rpartition("-")[2]) if is_video else None


def default_encodings() -> list[str]:
    """What `--encodings all` measures on any inputs."""
    names = []
    for key, row in CODECS.items():
        if isinstance(row, Picture) and key.endswith("QUALITY"):
            names += [key.replace("QUALITY", str(quality)) for quality in row.qualities]
        elif not isinstance(row, VideoCoding | Learned):
            names.append(key)
    return names
