"""What keeps many devices on `--cut auto` from leaving a crowded server, and coming back to it, all together."""

import math
from random import Random

_FIRST_HOLD_S, _LONGEST_HOLD_S = 1.0, 16.0
_YIELDING = 0.3  # the chance that a refusal makes a device ask for less
_LEAVING_S = 2.0  # well over the time in which a queue shows that others have left


class Restraint:
    """A random back-off, as on Ethernet. After signs of a crowd, a device asks more of the server only at its turns.

    The mean time between turns doubles while there are such signs, and halves while there are none.
    """

    def __init__(self, random: Random) -> None:
        self._random = random
        self._hold_s, self._turn_s = 0.0, -math.inf
        self._crowded = self._sheds = self._yields = False  # the first two, since the last turn

    @property
    def holds(self) -> bool:
        return self._hold_s > 0

    def crowded(self, now_s: float) -> None:
        self._crowded = True
        if not self.holds:
            self._wait(now_s, _FIRST_HOLD_S)

    def refused(self, now_s: float) -> None:
        self.heard(now_s, _YIELDING)

    def heard(self, now_s: float, shed_share: float) -> None:
        """If each yields with the chance that a request is refused, about as many do as are too many."""
        if shed_share > 0:
            self.crowded(now_s)
            self._sheds, self._yields = True, self._yields or self._random.random() < shed_share

    def must_yield(self) -> bool:
        yields, self._yields = self._yields, False
        return yields

    def may_leave(self, saved_share: float, since_s: float) -> bool:
        """For the queue alone: the sooner, the more of its latency that saves. `since_s` is from its last choice."""
        return self._random.random() < saved_share * since_s / _LEAVING_S

    def has_a_turn(self, now_s: float) -> bool:
        """None while the server sheds. One that is not used is lost, or all would have theirs when the queue clears."""
        if now_s < self._turn_s:
            return False
        self._wait(now_s, self._hold_s * (2 if self._crowded else 1 / 2))
        sheds, self._crowded, self._sheds = self._sheds, False, False
        return not sheds

    def _wait(self, now_s: float, hold_s: float) -> None:
        self._hold_s = min(hold_s, _LONGEST_HOLD_S) * (hold_s >= _FIRST_HOLD_S)
        self._turn_s = now_s + self._random.uniform(0, 2 * self._hold_s)
