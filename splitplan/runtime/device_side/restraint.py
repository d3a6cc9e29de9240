"""What keeps many devices on `--cut auto` from leaving a crowded server, and coming back to it, all together."""

import math
from random import Random

_FIRST_HOLD_S, _LONGEST_HOLD_S = 1.0, 16.0
_YIELDING = 0.3  # the chance that a refusal makes a device ask for less
_MOST_TOLERANCE = 0.5


class Restraint:
    """A random back-off, as on Ethernet. After signs of a crowd, a device asks more of the server only at its turns.

    The mean time between turns doubles while there are such signs, and halves while there are none.

    Attributes:
        tolerance: The share of its latency that leaving must save, where only the queue speaks for leaving.
    """

    def __init__(self, random: Random) -> None:
        self._random, self.tolerance = random, random.uniform(0, _MOST_TOLERANCE)
        self._hold_s, self._turn_s, self._crowded, self._yields = 0.0, -math.inf, False, False

    @property
    def holds(self) -> bool:
        return self._hold_s > 0

    def crowded(self, now_s: float) -> None:
        self._crowded = True
        if not self.holds:
            self._wait(now_s, _FIRST_HOLD_S)

    def refused(self, now_s: float) -> None:
        self.crowded(now_s)
        self._yields |= self._random.random() < _YIELDING

    def must_yield(self, now_s: float) -> bool:
        yields, self._yields = self._yields, False
        if yields:
            self._wait(now_s, 2 * self._hold_s)
        return yields

    def has_a_turn(self, now_s: float) -> bool:
        """One that is not used is lost, or all would be waiting with theirs when the queue next clears."""
        if now_s < self._turn_s:
            return False
        self._wait(now_s, self._hold_s * (2 if self._crowded else 1 / 2))
        self._crowded = False
        return True

    def _wait(self, now_s: float, hold_s: float) -> None:
        self._hold_s = min(hold_s, _LONGEST_HOLD_S) * (hold_s >= _FIRST_HOLD_S)
        self._turn_s = now_s + self._random.uniform(0, 2 * self._hold_s)
