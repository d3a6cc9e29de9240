"""How much of the server each device has had of late."""

import math
from collections.abc import Hashable

_MEMORY_S = 3.0  # work counts for less by e in this long
_UNFAIR = 1.5  # times another's share. Closer than that, the difference may be chance
_MOST_DEVICES = 20_000


class Shares:
    def __init__(self) -> None:
        self._had: dict[Hashable, tuple[float, float]] = {}  # seconds of work, and when; the longest idle first

    def add(self, device: Hashable, work_s: float, now_s: float) -> None:
        total_s = self._had_s(device, now_s) + work_s
        self._had.pop(device, None)
        self._had[device] = total_s, now_s
        if len(self._had) > _MOST_DEVICES:
            del self._had[next(iter(self._had))]

    def _had_s(self, device: Hashable, now_s: float) -> float:
        work_s, at_s = self._had.get(device, (0.0, now_s))
        return work_s * math.exp((at_s - now_s) / _MEMORY_S)

    def crowding(self, others: set[Hashable], device: Hashable, work_s: float, now_s: float) -> set[Hashable]:
        """Those of `others` who have had clearly more than `device` would have with that work."""
        fair_s = _UNFAIR * (self._had_s(device, now_s) + work_s)
        return {other for other in others if self._had_s(other, now_s) > fair_s}
