"""`run --save out.mp4`: the clip with its answers drawn on it. No torch."""

import colorsys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path
from typing import Any

from PIL import Image, ImageDraw, ImageFont

from profiler.inputs.video import VideoFrame
from splitcore.errors import InputError
from splitcore.files import atomic

SUFFIXES = ".mp4", ".mkv", ".mov"

_TICK_S = Fraction(1, 90_000)
_OPTIONS = {"crf": "20", "preset": "veryfast"}
_GOLDEN = 0.618  # its multiples give hues that are far apart
_LINES_A_SIDE, _LETTERS_A_SIDE, _LEAST_LETTER_PX = 300, 36, 10


@contextmanager
def annotated_video(path: Path, frame_rate_hz: float) -> Iterator[Callable[[VideoFrame, Mapping[str, Any]], None]]:
    """Yields `add(frame, line)`, where `line` is as for --jsonl. The frames keep their times."""
    import av

    try:
        with atomic.replacing(path) as scratch, av.open(f"file:{scratch}", "w") as file:
            rate = Fraction(frame_rate_hz).limit_denominator(10_000)
            stream: Any = file.add_stream("libx264", rate, _OPTIONS, time_base=_TICK_S)
            last_tick = -1

            def add(frame: VideoFrame, line: Mapping[str, Any]) -> None:
                nonlocal last_tick
                picture = _drawn(frame.picture, line)
                width, height = (side + side % 2 for side in picture.size)  # as players need them
                even = picture.crop((0, 0, width, height))
                if last_tick < 0:
                    stream.width, stream.height = even.size
                drawn = av.VideoFrame.from_image(even)
                drawn.time_base, drawn.pts = _TICK_S, (last_tick := max(round(frame.time_s / _TICK_S), last_tick + 1))
                file.mux(stream.encode(drawn))

            yield add
            file.mux(stream.encode())
    except av.FFmpegError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def _drawn(picture: Image.Image, line: Mapping[str, Any]) -> Image.Image:
    draw, side_px = ImageDraw.Draw(picture := picture.copy()), min(picture.size)
    font = ImageFont.load_default(size_px := max(side_px // _LETTERS_A_SIDE, _LEAST_LETTER_PX))

    def caption(text: str, left: float, top: float, colour: tuple[int, ...]) -> None:
        draw.rectangle(draw.textbbox((left, top), text, font), colour)
        draw.text((left, top), text, "black", font)

    if line["dropped"] or "boxes" not in line:
        caption("dropped" if line["dropped"] else line.get("answer", ""), 0, 0, (255, 255, 255))
        return picture
    names = line.get("names") or line["labels"]
    for box, score, label, name in zip(line["boxes"], line["scores"], line["labels"], names, strict=True):
        (left, right), (top, bottom) = sorted(box[::2]), sorted(box[1::2])
        colour = tuple(round(255 * part) for part in colorsys.hsv_to_rgb((label + 0.5) * _GOLDEN % 1, 0.8, 1))
        draw.rectangle((left, top, right, bottom), outline=colour, width=max(side_px // _LINES_A_SIDE, 2))
        caption(f"{label if name is None else name}: {score:.0%}", max(left, 0), max(top - size_px, 0), colour)
    return picture
