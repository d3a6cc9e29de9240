"""How long a tail takes for each size of batch, learned from the batches themselves."""

import math
from bisect import bisect_left
from collections.abc import Mapping

_FOLLOWING = 0.1  # how far an estimate moves towards each new time
_MOST_SURPRISE = math.log(2)  # a pause of the machine says little about the next batch
_FIRST_SPREAD = 0.05
_SAFE_SPREADS = 1.5  # more would refuse more requests than it keeps from being late
_ANSWERING_S = 0.002  # from a batch's end until its answers have left
_NEARLY_BEST, _CLEARLY_WORSE = 1.1, 1.5


class BatchTimes:
    """A time is the machine's pace, which every batch tells, times a figure for that size.

    Between two known sizes the time is a straight line. Past the largest, batching is taken to gain no more, so a
    larger batch is tried only when it would be in time even then. With nothing known, all times are 0.

    Figures are learned for powers of two alone, and those of larger sizes move with them. Otherwise an old figure for
    five could make a fifth request seem not to pay, and no batch of five would ever run again to correct it.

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
        """The largest batch that is safely within that time, and nearly as thrifty as any that is.

        A size that has never run seems to gain nothing. Were the smallest taken, it would never be tried.
        """
        each_s = [self.usual_s(1)]
        while (size := len(each_s) + 1) <= most and self.safe_s(size) <= within_s:
            each_s.append(self.usual_s(size) / size)
        good_s = _NEARLY_BEST * min(each_s)
        return max(size for size, time_s in enumerate(each_s, 1) if time_s <= good_s)

    def learn(self, size: int, took_s: float, now_s: float) -> None:
        expected_s, took_s = self.usual_s(size), max(took_s, 1e-9)
        above = 1 << (size - 1).bit_length()
        if not expected_s:
            self._by_size[above] = took_s * above / size
        elif above not in self._by_size:  # the first of a size also pays for setting it up
            self._by_size[above] = self._interpolated(above)
            self._scale_from(above, min(took_s / expected_s, 1))
        else:
            surprise = max(-_MOST_SURPRISE, min(math.log(took_s / expected_s), _MOST_SURPRISE))
            below = max((known for known in self._by_size if known < above), default=0)
            nearness = (size - below) / (above - below)
            self._pace *= math.exp(_FOLLOWING * surprise)
            self._scale_from(below, math.exp(_FOLLOWING * surprise * (1 - nearness)))
            self._scale_from(above, math.exp(_FOLLOWING * surprise * nearness))
            self.spread += _FOLLOWING * (abs(surprise) - self.spread)
        self.seen_at_s = now_s
        self._found_s.clear()

    def _scale_from(self, size: int, factor: float) -> None:
        self._by_size |= {known: time_s * factor for known, time_s in self._by_size.items() if known >= size}
