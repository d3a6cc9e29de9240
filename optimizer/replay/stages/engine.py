"""Takes requests through a row of stages, one stretch of time after another. It knows no plan and no radio."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from optimizer.replay.stages.requests import REQUEST
from splitcore import limits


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
