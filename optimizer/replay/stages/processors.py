"""A stage at which each user has a processor of its own: its device, or its edge units."""

import numpy as np

from optimizer.compiled import kernel
from optimizer.replay.stages.requests import takes_turn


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
