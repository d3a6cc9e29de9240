"""The energy that modems draw between transfers."""

import numpy as np

from optimizer.compiled import kernel
from optimizer.problems.problem import Modems
from optimizer.replay.stages.requests import DOWNLINK_STAGE, UPLINK_STAGE


class ModemTails:
    """A transfer pays for the tail before it: tail_w min(tail_s, the time since the user's last transfer).

    A user's first transfer pays a snapshot's tail, in place of the one after its last.
    """

    def __init__(self, modems: Modems) -> None:
        self._modems = modems
        self._last_s = np.full(len(modems.tail_w), np.nan)  # until when each has sent or received

    def charge(self, ended: np.ndarray, under_way: np.ndarray, until_s: float) -> None:
        """After each stretch of time. A transfer that was seen before leaves no gap, and so pays nothing more."""
        requests = np.concatenate([ended, under_way])
        row, link = np.nonzero(requests["served_s"][:, [UPLINK_STAGE, DOWNLINK_STAGE]])
        stage, user = np.where(link, DOWNLINK_STAGE, UPLINK_STAGE), requests["user"][row]
        wired_s = link * requests["wired_s"][row]  # the engine adds it at the end, but the modem waits for it first
        start_s = requests["times_s"][row, stage] + requests["waited_s"][row, stage] + wired_s
        end_s = np.minimum(requests["times_s"][row, stage + 1], until_s) + wired_s
        idle_s = _idle_s(np.argsort(start_s, kind="stable"), user, start_s, end_s, self._last_s)
        tail_j = self._modems.tail_w[user] * np.minimum(idle_s, self._modems.tail_s[user])
        paid_j = np.bincount(row, np.where(np.isnan(idle_s), self._modems.tail_j[user], tail_j), len(requests))
        ended["energy_j"] += paid_j[: len(ended)]
        under_way["energy_j"] += paid_j[len(ended) :]


@kernel
def _idle_s(
    order: np.ndarray, user: np.ndarray, start_s: np.ndarray, end_s: np.ndarray, last_s: np.ndarray
) -> np.ndarray:
    """NaN before a user's first."""
    idle_s = np.full(len(user), np.nan)
    for index in order:
        before_s = last_s[user[index]]
        if not np.isnan(before_s):
            idle_s[index] = max(start_s[index] - before_s, 0.0)
        last_s[user[index]] = before_s if before_s > end_s[index] else end_s[index]
    return idle_s
