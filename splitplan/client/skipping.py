"""`--skip-unchanged`: a frame that has not changed gets the answer of the last frame that was computed."""

import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future
from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np

from profiler.inputs.changes import ChangeGate
from splitcore.errors import InputError
from splitplan.client.fallback import Answer
from splitplan.client.pipeline import Frame
from splitplan.client.session import Session

Conclusion = Callable[[Session], Answer]


class Skipper:
    """That answer may still be under way. If it is dropped, so are those who wait for it, and the next is computed."""

    def __init__(self, gate: ChangeGate, floats_of: Callable[[Frame], np.ndarray]) -> None:
        self._gate, self._floats_of = gate, floats_of
        self._last: Future[Answer] | None = None

    def begin(self, frame: Frame, compute: Callable[[Frame], Conclusion], since_s: float) -> Conclusion:
        """As `compute`, for the frames in their order. `since_s` is the time from which answers count their start."""
        last, began_s = self._last, frame.taken_s or time.perf_counter()
        if last is None or (last.done() and (last.exception() or last.result().dropped)):
            self._gate.forget()
        if self._gate.skips(self._floats_of(frame)) and last:
            return lambda _: _reused(last.result(), began_s, since_s)
        self._last = None  # in case this frame is refused
        conclude, self._last = compute(frame), (answered := Future[Answer]())

        def noting(session: Session) -> Answer:
            try:
                answer = conclude(session)
                answered.set_result(replace(answer, output=deepcopy(answer.output)))  # the caller may change its own
            except BaseException as error:
                answered.set_exception(error)
                raise
            return answer

        return noting

    def forget(self) -> None:
        self._last = None


def first_floats(args: Sequence[Any], kwargs: Mapping[str, Any]) -> np.ndarray:
    """A call's image, be it an array or a tensor."""
    image = next(iter((*args, *kwargs.values())), None)
    floats = image.detach().float().cpu().numpy() if image is not None and hasattr(image, "detach") else image
    if not isinstance(floats, np.ndarray) or floats.ndim != 4:
        raise InputError("expected an image, as [batch, channels, height, width]")
    return floats


def _reused(last: Answer, began_s: float, since_s: float) -> Answer:
    return Answer(
        deepcopy(last.output),
        fallback=last.fallback if last.dropped else None,
        cut=last.cut,
        encoding=last.encoding,
        started_s=began_s - since_s,
        waited_ms=1e3 * (time.perf_counter() - began_s),
        dropped=last.dropped,
        reused=not last.dropped,
    )
