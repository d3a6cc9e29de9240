"""A request as a record, and the rule by which it is served or dropped."""

from typing import Any

import numpy as np

from optimizer.compiled import inner_kernel
from optimizer.problems.costs.evaluator import STAGES

DEVICE, UPLINK_STAGE, EDGE, DOWNLINK_STAGE = range(len(STAGES))

Request = Any  # one record of REQUEST
REQUEST = np.dtype(
    [
        ("user", "i8"),
        ("number", "i8"),
        ("due_s", "f8"),
        # It keeps these from the plan under which it arrived.
        ("cut", "i4"),
        ("encoding", "i4"),
        ("ap", "i4"),
        ("cloud", "?"),
        ("speedup", "f8"),
        ("wired_s", "f8"),
        ("work", "f8", len(STAGES)),  # seconds at a processor, and bits still to send at a link
        ("power_w", "f8", len(STAGES)),  # at a link, on top of what is radiated
        # What becomes of it.
        ("times_s", "f8", len(STAGES) + 1),  # when it arrived, then when each stage let go; infinite until then
        ("waited_s", "f8", len(STAGES)),
        ("served_s", "f8", len(STAGES)),
        ("energy_j", "f8"),
        ("dropped_at", "i4"),  # a stage, or -1
    ],
    align=True,
)


@inner_kernel
def takes_turn(request: Request, stage: int, free_s: float) -> bool:
    """Whether it is still there when those ahead of it have left, at `free_s`. If not, this drops it.

    It gives up when its deadline passes while it waits, or at once if that has passed and another is ahead.
    """
    ready_s = request["times_s"][stage]
    gives_up_s = max(ready_s, request["due_s"])
    request["waited_s"][stage] = max(min(free_s, gives_up_s) - ready_s, 0.0)
    if free_s <= gives_up_s:
        return True
    request["dropped_at"] = stage
    for later in range(stage + 1, len(request["times_s"])):
        request["times_s"][later] = gives_up_s
    return False
