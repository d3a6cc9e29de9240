"""Keep Python from holding up a process that has deadlines to meet."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_SWITCH_S = 0.0005  # by default, one busy thread costs the others 5 ms each time that they need Python's lock


@contextmanager
def without_pauses() -> Iterator[None]:
    """A full collection of garbage would walk all of torch's objects, and stop every thread for a third of a second."""
    usual_s, was_frozen = sys.getswitchinterval(), gc.get_freeze_count()
    sys.setswitchinterval(_SWITCH_S)
    gc.collect()
    gc.freeze()
    try:
        yield
    finally:
        sys.setswitchinterval(usual_s)
        if not was_frozen:
            gc.unfreeze()
