"""How long a tail takes for each size of batch, learned from the batches themselves."""

import math
from bisect import bisect_left
from collections.abc import Mapping

_FOLLOWING = 0.15  # how far an estimate moves towards each new time
_MOST_SURPRISE = math.log(2)  # a pause of the machine says little about the next batch
_FIRST_SPREAD = 0.05
_SAFE_SPREADS = 1.5  # more would refuse more requests than it keeps from being late
_ANSWERING_S = 0.002  # from a batch's end until its answers have left
_NEARLY_BEST, _CLEARLY_WORSE = 1.1, 1.5


class BatchTimes:
    """A time is the machine's pace, which every batch tells, times a figure for that size.

    Between two known sizes the time is a straight line. Past the largest, batching is taken to gain no more, so a
    larger batch is tried only when it would be in time even then. With nothing known, all times are 0.

    Attributes:
        spread: The mean error of the estimates, as a share.
        seen_at_s: When the last batch ended.
    """

    def __init__(self, known_s: Mapping[int, float] | None = None, spread: float = _FIRST_SPREAD) -> None:
        self._by_size, self._pace = dict(known_s or {}), 1.0
        self.spread, self.seen_at_s = spread, -math.inf
        self._found_s: dict[int, float] = {}

    def usual_s(self, size: int) -> float:
        if size not in self._found_s:
            self._found_s[size] = self._pace * self._interpolated(size) if self._by_size else 0.0
        return self._found_s[size]

    def _interpolated(self, size: int) -> float:
        known = [(0, 0.0), *sorted(self._by_size.items())]
        above = bisect_left(known, (size, 0.0))
        (low, low_s), (high, high_s) = (known[0], known[-1]) if above == len(known) else known[above - 1 : above + 1]
        return low_s + (high_s - low_s) * (size - low) / (high - low)

    def safe_s(self, size: int) -> float:
        """Within which nearly every such batch is answered."""
        return self.usual_s(size) * (1 + _SAFE_SPREADS * self.spread) + _ANSWERING_S

    def pays_to_grow(self, size: int) -> bool:
        """A large batch of large tensors can take longer for one more request than that would take alone."""
        return self.usual_s(size + 1) - self.usual_s(size) <= _CLEARLY_WORSE * self.usual_s(1)

    def good_size(self, most: int, within_s: float) -> int:
        """The smallest batch that is nearly as thrifty as any that takes no longer than that."""
        each_s = [self.usual_s(1)]
        while len(each_s) < most and (time_s := self.usual_s(len(each_s) + 1)) <= within_s:
            each_s.append(time_s / (len(each_s) + 1))
        good_s = _NEARLY_BEST * min(each_s)
        return next(size for size, time_s in enumerate(each_s, 1) if time_s <= good_s)

    def learn(self, size: int, took_s: float, now_s: float) -> None:
        expected_s, took_s = self.usual_s(size), max(took_s, 1e-9)
        if not expected_s:
            self._by_size[size] = took_s
        elif size not in self._by_size:  # the first of a size also pays for setting it up
            self._by_size[size] = min(took_s, expected_s) / self._pace
        else:
            surprise = max(-_MOST_SURPRISE, min(math.log(took_s / expected_s), _MOST_SURPRISE))
            self._pace *= math.exp(_FOLLOWING * surprise)
            self._by_size[size] *= math.exp(_FOLLOWING * surprise)
            self.spread += _FOLLOWING * (abs(surprise) - self.spread)
        self.seen_at_s = now_s
        self._found_s.clear()
