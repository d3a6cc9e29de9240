"""The queueing engine: requests, the row of stages that they pass, and the stage that is a processor."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from optimizer.compiled import inner_kernel, kernel
from optimizer.costs.evaluator import STAGES
from splitcore import limits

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
        ("radiated_by_ap_j", "f8"),  # a part of that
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


class Stage(Protocol):
    def serve(self, requests: np.ndarray, queue: np.ndarray, stage: int, until_s: float) -> None:
        """Work on `requests[queue]`, which are listed user by user and in order of arrival, at least until then.

        For each that it lets go, or knows when it will, it sets `times_s[stage + 1]`. The rest come again.
        """


class Engine:
    """No stage depends on a later one, so each can run through a whole stretch before the next begins."""

    def __init__(self, stages: Sequence[Stage]) -> None:
        self._stages = stages
        self.under_way = np.empty(0, REQUEST)

    def advance(self, arrived: np.ndarray, until_s: float) -> np.ndarray:
        """Admit the requests that arrive until then, and return those that end."""
        requests = np.concatenate([self.under_way, arrived], dtype=REQUEST)
        limits.check(
            "requests under way; is the network hopelessly overloaded", len(requests), limits.REQUESTS_UNDER_WAY
        )
        times_s = requests["times_s"]
        for index, stage in enumerate(self._stages):
            there = (times_s[:, index] < until_s) & np.isinf(times_s[:, index + 1])
            skipping = there & (requests["work"][:, index] == 0)
            times_s[skipping, index + 1] = times_s[skipping, index]
            if len(queue := np.flatnonzero(there & ~skipping)):
                order = np.lexsort((times_s[queue, index], requests["user"][queue]))
                stage.serve(requests, queue[order], index, until_s)
        ended = times_s[:, -1] <= until_s
        self.under_way = requests[~ended]
        return requests[ended]

    def queues(self, time_s: float, users: int) -> np.ndarray:
        """How many requests wait or are served at the end of the last stretch, [stage, users]."""
        stage = (self.under_way["times_s"][:, 1:] <= time_s).sum(axis=1)
        counts = np.bincount(stage * users + self.under_way["user"], minlength=len(self._stages) * users)
        return counts.reshape(-1, users)


class Processors:
    """First come, first served: a request starts when it has arrived and the one before has left, and takes `work`."""

    def __init__(self, users: int) -> None:
        self._free_s = np.zeros(users)

    def serve(self, requests: np.ndarray, queue: np.ndarray, stage: int, until_s: float) -> None:
        _compute(requests, queue, stage, self._free_s)


@kernel
def _compute(requests: np.ndarray, queue: np.ndarray, stage: int, free_s: np.ndarray) -> None:
    for index in queue:
        request = requests[index]
        user, work_s = request["user"], request["work"][stage]
        if takes_turn(request, stage, free_s[user]):
            free_s[user] = max(free_s[user], request["times_s"][stage]) + work_s
            request["times_s"][stage + 1], request["served_s"][stage] = free_s[user], work_s
            request["energy_j"] += request["power_w"][stage] * work_s
