"""A video's frames as a client's inputs, each at its time."""

import time
from collections.abc import Callable, Iterator
from itertools import islice

from profiler.inputs.pictures import to_array
from profiler.inputs.video import Video, VideoFrame
from splitcore.errors import located
from splitplan.client.pipeline import Frame
from splitplan.runtime.halves import Backend, ImageInput


def as_inputs(
    video: Video,
    count: int | None,
    backend: Backend,
    image: ImageInput,
    speed: float | None,
    on_taking: Callable[[VideoFrame], None],
) -> Iterator[Frame]:
    """A file is played by its timestamps, at `speed` times their pace; or with none as fast as it is asked for."""
    first_s = None
    for frame in islice(video, count):
        with located(video.name):
            call = backend.with_pixels(to_array(frame.picture, image.shape, image.framing))
        first_s, taken_s = first_s or time.perf_counter(), frame.taken_s
        if speed and not video.is_live:
            time.sleep(max((taken_s := first_s + frame.time_s / speed) - time.perf_counter(), 0))
        on_taking(frame)
        yield Frame(*call, taken_s)
