"""A video's frames as a client's inputs, each at its time."""

import time
from collections.abc import Callable, Iterator
from itertools import islice

from profiler.inputs.pictures import to_array
from profiler.inputs.video import Video, VideoFrame
from splitcore.errors import located
from splitplan.client.pipeline import Frame
from splitplan.runtime.halves import Backend, ImageInput

_MOST_LAG_S = 1.0


def as_inputs(
    video: Video,
    count: int | None,
    backend: Backend,
    image: ImageInput,
    speed: float | None,
    deadline_s: float,
    on_taking: Callable[[VideoFrame], None],
) -> Iterator[Frame]:
    """A file is played by its timestamps, at `speed` times their pace; or with none as fast as it is asked for.

    If the answers fall far behind, it waits for them. Or its frames would have used up their time-out before they left.
    """
    first_s = None
    for frame in islice(video, count):
        with located(video.name):
            call = backend.with_pixels(to_array(frame.picture, image.shape, image.framing))
        first_s, taken_s = first_s or time.perf_counter(), frame.taken_s
        if speed and not video.is_live:
            first_s = max(first_s, time.perf_counter() - frame.time_s / speed - deadline_s - _MOST_LAG_S)
            time.sleep(max((taken_s := first_s + frame.time_s / speed) - time.perf_counter(), 0))
        on_taking(frame)
        yield Frame(*call, taken_s)
