"""The stage that is a pooled edge: an AP's units serve all its users, from one queue with no overtaking."""

import heapq

import numpy as np

from optimizer.compiled import kernel
from optimizer.problems.problem import Problem
from optimizer.replay.engine import Processors, takes_turn

_ROUNDING = 1 + 1e-9


class Pools:
    """A request starts when those before it have started or left, and its units are free. It holds them for `work`.

    A cloud has no pool, so there each user keeps its own queue.
    """

    def __init__(self, problem: Problem) -> None:
        self._supply, self._exponent = problem.ap_units, problem.speedup_exponent
        self._cloud = Processors(problem.users)
        self._turn_s = np.zeros(problem.aps)  # when the last in each queue starts or leaves
        self._running = np.empty((0, 3))  # AP, end and units
        self._work_s, self._unit_s = np.zeros((2, problem.aps))

    def serve(self, requests: np.ndarray, queue: np.ndarray, stage: int, until_s: float) -> None:
        in_cloud = requests["cloud"][queue]
        self._cloud.serve(requests, queue[in_cloud], stage, until_s)
        queue = queue[~in_cloud]
        queue = queue[np.lexsort((requests["times_s"][queue, stage], requests["ap"][queue]))]
        ap, work_s = requests["ap"][queue], requests["work"][queue, stage]
        units = requests["speedup"][queue] ** (1 / self._exponent)
        self._running = _serve(requests, queue, units, stage, self._supply, self._turn_s, self._running)
        self._work_s += np.bincount(ap, work_s, len(self._supply))
        self._unit_s += np.bincount(ap, work_s * units, len(self._supply))

    @property
    def offered_s(self) -> np.ndarray:
        """[aps]: the time that all the work would take, with as many requests at once as fit."""
        at_once = np.floor(_ROUNDING * self._supply * self._work_s / np.maximum(self._unit_s, 1e-300))
        return np.asarray(self._work_s / np.maximum(at_once, 1))


@kernel
def _serve(
    requests: np.ndarray,
    queue: np.ndarray,
    units: np.ndarray,
    stage: int,
    supply: np.ndarray,
    turn_s: np.ndarray,
    before: np.ndarray,
) -> np.ndarray:
    """`queue` and `before` go AP by AP. Returns what follows `before`: the requests that may still be running."""
    after, count, place, row = np.empty((len(before) + len(queue), 3)), 0, 0, 0
    for ap in range(len(supply)):
        running, taken = [(np.inf, 0.0)], 0.0  # a heap of ends and units, which the first entry keeps from emptying
        while row < len(before) and before[row, 0] == ap:
            heapq.heappush(running, (before[row, 1], before[row, 2]))
            row, taken = row + 1, taken + before[row, 2]
        while place < len(queue) and requests[queue[place]]["ap"] == ap:
            request, needed = requests[queue[place]], units[place]
            ready_s, work_s = request["times_s"][stage], request["work"][stage]
            start_s, gives_up_s = max(ready_s, turn_s[ap]), max(ready_s, request["due_s"])
            while running[0][0] <= start_s or taken + needed > supply[ap] * _ROUNDING:
                start_s = max(start_s, running[0][0])
                if start_s > gives_up_s:
                    break
                taken -= heapq.heappop(running)[1]
            if takes_turn(request, stage, start_s):
                request["times_s"][stage + 1], request["served_s"][stage] = start_s + work_s, work_s
                request["energy_j"] += request["power_w"][stage] * work_s
                heapq.heappush(running, (start_s + work_s, needed))
                taken += needed
            turn_s[ap], place = max(turn_s[ap], min(start_s, gives_up_s)), place + 1
        for end_s, held in running:
            if held:
                after[count, 0], after[count, 1], after[count, 2] = ap, end_s, held
                count += 1
    return after[:count]
