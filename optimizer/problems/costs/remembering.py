"""Exact interference takes seconds in a large network, and one solve asks for the same several times."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

_KEPT = 4
_recent: ContextVar[deque | None] = ContextVar("recent", default=None)


@contextmanager
def remembering() -> Iterator[None]:
    """No problem's gains may be changed in place within the block."""
    token = _recent.set(deque(maxlen=_KEPT))
    try:
        yield
    finally:
        _recent.reset(token)


def remembered(compute: Callable[[], np.ndarray], owner: object, inputs: Sequence[np.ndarray]) -> np.ndarray:
    """Within `remembering`, a recent result if its owner was this very object and its inputs were equal."""
    if (recent := _recent.get()) is None:
        return compute()
    key = [each.tobytes() for each in inputs]
    for known_owner, known_key, result in recent:
        if known_owner is owner and known_key == key:
            return result.copy()
    recent.append((owner, key, result := compute()))
    return result.copy()
