"""A video's frames as images to measure or learn on. No torch."""

import tempfile
import warnings
from collections.abc import Sequence
from itertools import islice
from pathlib import Path

import numpy as np

from profiler.inputs.images import Images
from profiler.inputs.pictures import Framing, to_array
from profiler.inputs.sources import is_camera, scheme_of
from profiler.inputs.video import Video
from splitcore.errors import InputError, InputWarning, located
from splitcore.progress import Progress, silent


def first_frame(source: str | Path) -> Images:
    """At the source's own size."""
    with Video(source) as video:
        return Images(video.name, np.asarray(next(iter(video)).picture).transpose(2, 0, 1)[None])


def frames_of(
    video: Video, shape: Sequence[int], framing: Framing | None, count: int, progress: Progress = silent
) -> Images:
    """The first `count`, fitted to the input. They are kept in a file with no name, since they may take gigabytes.

    A clip that is damaged gives those before that, with a warning.
    """
    taken, last_s, total = 0, 0.0, min(video.frames or count, count)
    with video, tempfile.TemporaryFile() as file:
        frames = islice(video, count)
        while True:
            try:
                frame = next(frames)
            except StopIteration:
                break
            except InputError as error:
                if not taken:
                    raise
                warnings.warn(f"{error}. Those are used", InputWarning, 2)
                break
            progress("Reading frames", taken, total)
            with located(video.name):
                file.write(to_array(frame.picture, shape, framing).tobytes())
            taken, last_s = taken + 1, frame.time_s
        file.flush()
        pixels = np.memmap(file, np.uint8, "r", shape=(taken, *shape))
    rate_hz = (taken - 1) / last_s if video.is_live and taken > 1 else video.frame_rate_hz
    name = video.name if scheme_of(video.name) or is_camera(video.name) else Path(video.name).name
    return Images(f"frames of {name}", pixels, frame_rate_hz=rate_hz)


def spread_over(source: str | Path, count: int) -> Video:
    """So that `count` frames cover a whole file."""
    video = Video(source)
    if video.frames <= count:
        return video
    video.close()
    return Video(source, video.frame_rate_hz * count / video.frames)
