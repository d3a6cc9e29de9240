"""The cores that this process was given. Import it before torch, which may bind a thread to one of them."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

_GIVEN = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None


@contextmanager
def on_all_cores() -> Iterator[None]:
    """Threads and processes that are started here would otherwise inherit this thread's one core."""
    if _GIVEN is None:
        yield
        return
    bound = os.sched_getaffinity(0)
    os.sched_setaffinity(0, _GIVEN)
    try:
        yield
    finally:
        os.sched_setaffinity(0, bound)
