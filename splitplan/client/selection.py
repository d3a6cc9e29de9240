"""For `--cut auto`: select a split option for each request from what earlier ones measured, with backoff."""

import math
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from random import Random
from statistics import median

from splitcore.traces import PACKET_BYTES
from splitplan.runtime.protocol import MOST_PROBE_BYTES

_FIRST_HOLD_S, _LONGEST_HOLD_S = 1.0, 16.0
_YIELDING = 0.3  # the chance that a refusal makes a device ask for less
_LEAVING_S = 2.0  # well over the time in which a queue shows that others have left

_MEMORY_S = 0.5  # an upload's weight in the rate falls by e in this long
_GAIN = 0.05  # another way must promise to save this share, or the choice stays
_ROOM_TO_WAIT = 3  # times its tail's time: what a way must leave of the deadline to be of use in a crowd
_OVERDUE = 1.5  # times an answer's expected wait
_FOLLOWING = 0.2  # how far a way's computing times move towards each new one
_PROBE_EVERY_S, _PROBE_SHARE = 0.5, 0.05  # of the link's time, at the rate at which offloading would pay
_LEAST_PROBE_BYTES = 4 * PACKET_BYTES
_PING_EVERY_S, _PINGS = 2.0, 5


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


@dataclass(eq=False)
class Way:
    """One cut with one encoding, or, with no encoding, all on the device."""

    cut: str
    encoding: str | None
    upload_bytes: float
    device_ms: float
    server_ms: float = 0
    finish_ms: float = 0  # for the device to do the server's part; infinite if it cannot

    def follow(self, **seen: float) -> None:
        for name, value in seen.items():
            setattr(self, name, getattr(self, name) + _FOLLOWING * (value - getattr(self, name)))


class Chooser:
    """Estimates the link and the server's queue. Times are on any one clock."""

    def __init__(
        self,
        ways: Sequence[Way],
        rtt_ms: float,
        deadline_ms: float | None = None,
        frame_rate_hz: float | None = None,
        random: Random | None = None,
    ) -> None:
        self.ways, self.queue_ms, self.restraint = list(ways), 0.0, Restraint(random or Random())
        self._deadline_ms, self._frame_ms = deadline_ms or math.inf, 1e3 / frame_rate_hz if frame_rate_hz else math.inf
        self.chosen: Way | None = None
        self._usual = {way: {"device_ms": way.device_ms, "server_ms": way.server_ms} for way in ways}
        self._trips_ms = deque([rtt_ms], _PINGS)
        self._bytes = self._busy_s = 0.0
        self._queue_falls = False
        self._sent_at_s = self._measured_at_s = self._pinged_at_s = self._chosen_at_s = -math.inf

    def met(self, server_ms: Mapping[Way, float], rtt_ms: float) -> None:
        """A server that was away has said how long its tails take."""
        self._trips_ms, self.queue_ms = deque([rtt_ms], _PINGS), 0.0
        for way, time_ms in server_ms.items():
            way.server_ms = self._usual[way]["server_ms"] = time_ms

    @property
    def rtt_ms(self) -> float:
        return median(self._trips_ms)

    @property
    def uplink_mbps(self) -> float:
        """0 until something has been sent."""
        return 8e-6 * self._bytes / self._busy_s if self._busy_s else 0.0

    def sent(self, now_s: float, size_bytes: float, transfer_ms: float, queue_ms: float | None) -> None:
        """`transfer_ms` leaves out the server's queue and computing. An empty request measures the round trip."""
        if queue_ms is not None:
            self._queue_falls = queue_ms < self.queue_ms
            self.queue_ms += (queue_ms - self.queue_ms) / 2
        if not size_bytes:
            self._trips_ms.append(transfer_ms)
            self._pinged_at_s = now_s
            for way, usual in self._usual.items():  # or one bad spell would keep a way out of use for good
                if way is not self.chosen:
                    way.follow(**usual)
            return
        kept = math.exp(min(self._sent_at_s - now_s, 0) / _MEMORY_S)
        self._bytes = kept * self._bytes + size_bytes
        self._busy_s = kept * self._busy_s + max(transfer_ms - self.rtt_ms, 1e-3) / 1e3
        self._sent_at_s = now_s
        if not (self.chosen and self.chosen.encoding) or size_bytes >= self._probe_size():
            self._measured_at_s = now_s

    def upload_ms(self, way: Way) -> float:
        return 8e-3 * way.upload_bytes / self.uplink_mbps if self.uplink_mbps else math.inf

    def wait_ms(self, way: Way) -> float:
        """From the end of the head to the answer."""
        return 0 if way.encoding is None else self.rtt_ms + self.upload_ms(way) + self.queue_ms + way.server_ms

    def latency_ms(self, way: Way) -> float:
        return way.device_ms + self.wait_ms(way)

    def _lone_ms(self, way: Way) -> float:
        return self.latency_ms(way) - self.queue_ms * (way.encoding is not None)

    def _server_work_ms(self, way: Way) -> float:
        return self._usual[way]["server_ms"]

    def _keeps_up(self, way: Way) -> bool:
        """With the frames and the deadline, given a free server. One that is not chosen yet needs room to spare."""
        share = 1 if way is self.chosen else 1 - _GAIN
        busy_ms = max(way.device_ms, self.upload_ms(way) if way.encoding else 0)
        return self._lone_ms(way) <= share * self._deadline_ms and busy_ms <= share * self._frame_ms

    def choose(self, now_s: float | None = None) -> Way:
        """The fastest way that keeps up, unless the server is crowded."""
        now_s = max(self._sent_at_s, self._pinged_at_s) if now_s is None else now_s
        ways = [way for way in self.ways if self._keeps_up(way)] or self.ways
        ways = sorted(ways, key=lambda way: (self.latency_ms(way), way.upload_bytes))
        if self._queue_decides(ways):
            self.restraint.crowded(now_s)
        if self.chosen is None:
            self.chosen = ways[0]
        elif self.chosen not in ways:
            self.chosen = self._lightest(ways) if self.restraint.holds else ways[0]
        elif self.restraint.holds:
            self.chosen = self._in_a_crowd(self.chosen, ways, now_s)
        elif self.latency_ms(ways[0]) < (1 - _GAIN) * self.latency_ms(self.chosen):
            self.chosen = ways[0]
        self._chosen_at_s = now_s
        return self.chosen

    def _queue_decides(self, ways: Sequence[Way]) -> bool:
        """Whether it has taken half of what offloading would save."""
        alone_ms = min((way.device_ms for way in ways if way.encoding is None), default=math.inf)
        return 0 < (alone_ms - min(map(self._lone_ms, ways))) / 2 < self.queue_ms

    def _in_a_crowd(self, chosen: Way, ways: Sequence[Way], now_s: float) -> Way:
        """Every device would be fastest by asking the most of the server, and then none would be on time."""
        work_ms, latency_ms = self._server_work_ms(chosen), self.latency_ms(chosen)
        if self.restraint.must_yield():
            return self._lightest(ways)
        faster = [way for way in ways if self.latency_ms(way) < (1 - _GAIN) * latency_ms]
        heavier = [way for way in faster if self._server_work_ms(way) > work_ms]
        if self.restraint.has_a_turn(now_s) and heavier and not self._queue_decides(ways):
            return heavier[0]
        for way in (way for way in faster if self._server_work_ms(way) <= work_ms):
            # A queue that falls shows that enough have left, long before it is short.
            saved_share = 0 if self._queue_falls else 1 - self.latency_ms(way) / latency_ms
            since_s = now_s - self._chosen_at_s
            if self._lone_ms(way) < self._lone_ms(chosen) or self.restraint.may_leave(saved_share, since_s):
                return way
        return chosen

    def _lightest(self, ways: Sequence[Way]) -> Way:
        """For the server. Like devices come to the same one, and so share their batches."""
        roomy = [x for x in ways if self._lone_ms(x) + _ROOM_TO_WAIT * self._server_work_ms(x) <= self._deadline_ms]
        return min(roomy, key=self._server_work_ms) if roomy else ways[0]

    def patience_ms(self, way: Way) -> float:
        """How long to wait before also finishing on the device: until it is overdue, or has used up what it saves."""
        if math.isinf(way.finish_ms):
            return math.inf
        return max(min(_OVERDUE * self.wait_ms(way), way.finish_ms - self.wait_ms(way)), 0)

    def probe_bytes(self, now_s: float) -> int | None:
        """What to send now that no request would tell: 0 for the round trip, or a few packets for the rate."""
        if not any(way.encoding for way in self.ways):
            return None
        if now_s - self._measured_at_s >= _PROBE_EVERY_S and (size_bytes := self._probe_size()):
            return size_bytes
        return 0 if now_s - self._pinged_at_s >= _PING_EVERY_S else None

    def _probe_size(self) -> int:
        """Enough to tell whether the nearest way that sends more would pay; 0 if requests tell that, or none would."""
        chosen, rivals = self.chosen or min(self.ways, key=lambda way: way.upload_bytes), []
        for way in self.ways:
            saved_ms = chosen.device_ms + chosen.server_ms - way.device_ms - way.server_ms
            if saved_ms > 0 and way.upload_bytes > chosen.upload_bytes:
                rivals.append((1e3 * (way.upload_bytes - chosen.upload_bytes) / saved_ms, way.upload_bytes))
        bytes_per_s, most_bytes = min(rivals, default=(0, 0))
        wanted = max(_PROBE_SHARE * _PROBE_EVERY_S * bytes_per_s, _LEAST_PROBE_BYTES)
        size_bytes = math.ceil(min(wanted, most_bytes, MOST_PROBE_BYTES))
        return 0 if self.chosen and chosen.upload_bytes >= size_bytes else size_bytes
