"""For `--cut auto`: select a split option for each request from what earlier ones measured, with backoff."""

import math
from collections import deque
from collections.abc import Mapping, Sequence
from random import Random
from statistics import median

from splitcore.split_option import SplitOption
from splitcore.traces import PACKET_BYTES
from splitplan.runtime.protocol import MOST_PROBE_BYTES

_FIRST_HOLD_S, _LONGEST_HOLD_S = 1.0, 16.0
_YIELDING = 0.3  # the chance that a refusal makes a device ask for less
_LEAVING_S = 2.0  # well over the time in which a queue shows that others have left

_MEMORY_S = 0.5  # an upload's weight in the rate falls by e in this long
_HYSTERESIS = 0.05  # another option must promise to save this share, or the choice stays
_ROOM_TO_WAIT = 3  # times its tail's time: what an option must leave of the deadline to be of use at a congested server
_OVERDUE = 1.5  # times an answer's expected wait
_SMOOTHING = 0.2  # how far an option's computing times move towards each new one
_PROBE_EVERY_S, _PROBE_SHARE = 0.5, 0.05  # of the link's time, at the rate at which offloading would pay
_LEAST_PROBE_BYTES = 4 * PACKET_BYTES
_PING_EVERY_S, _PINGS = 2.0, 5


class Selector:
    """Estimates the link and the server's queue, and selects by them. Times are on any one clock."""

    def __init__(
        self,
        options: Sequence[SplitOption],
        rtt_ms: float,
        deadline_ms: float | None = None,
        frame_rate_hz: float | None = None,
        random: Random | None = None,
    ) -> None:
        self.options, self.queue_ms, self.backoff = list(options), 0.0, Backoff(random or Random())
        self._deadline_ms, self._frame_ms = deadline_ms or math.inf, 1e3 / frame_rate_hz if frame_rate_hz else math.inf
        self.chosen: SplitOption | None = None
        self._usual = {option: {"device_ms": option.device_ms, "edge_ms": option.edge_ms} for option in options}
        self._trips_ms = deque([rtt_ms], _PINGS)
        self._bytes = self._busy_s = 0.0
        self._queue_falls = False
        self._sent_at_s = self._measured_at_s = self._pinged_at_s = self._chosen_at_s = -math.inf

    def server_returned(self, edge_ms: Mapping[SplitOption, float], rtt_ms: float) -> None:
        """A server that was away has said how long its tails take."""
        self._trips_ms, self.queue_ms = deque([rtt_ms], _PINGS), 0.0
        for option, time_ms in edge_ms.items():
            option.edge_ms = self._usual[option]["edge_ms"] = time_ms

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
            for option, usual in self._usual.items():  # or one bad spell would keep an option out of use for good
                if option is not self.chosen:
                    smooth(option, **usual)
            return
        kept = math.exp(min(self._sent_at_s - now_s, 0) / _MEMORY_S)
        self._bytes = kept * self._bytes + size_bytes
        self._busy_s = kept * self._busy_s + max(transfer_ms - self.rtt_ms, 1e-3) / 1e3
        self._sent_at_s = now_s
        if not (self.chosen and self.chosen.encoding) or size_bytes >= self._probe_size():
            self._measured_at_s = now_s

    def upload_ms(self, option: SplitOption) -> float:
        return 8e-3 * option.upload_bytes / self.uplink_mbps if self.uplink_mbps else math.inf

    def wait_ms(self, option: SplitOption) -> float:
        """From the end of the head to the answer."""
        return 0 if option.encoding is None else self.rtt_ms + self.upload_ms(option) + self.queue_ms + option.edge_ms

    def latency_ms(self, option: SplitOption) -> float:
        return option.device_ms + self.wait_ms(option)

    def _unloaded_ms(self, option: SplitOption) -> float:
        return self.latency_ms(option) - self.queue_ms * (option.encoding is not None)

    def _server_work_ms(self, option: SplitOption) -> float:
        return self._usual[option]["edge_ms"]

    def _keeps_up(self, option: SplitOption) -> bool:
        """With the frames and the deadline, given a free server. One that is not chosen yet needs room to spare."""
        share = 1 if option is self.chosen else 1 - _HYSTERESIS
        busy_ms = max(option.device_ms, self.upload_ms(option) if option.encoding else 0)
        return self._unloaded_ms(option) <= share * self._deadline_ms and busy_ms <= share * self._frame_ms

    def choose(self, now_s: float | None = None) -> SplitOption:
        """The fastest option that keeps up, unless the server is congested."""
        now_s = max(self._sent_at_s, self._pinged_at_s) if now_s is None else now_s
        options = [option for option in self.options if self._keeps_up(option)] or self.options
        options = sorted(options, key=lambda option: (self.latency_ms(option), option.upload_bytes))
        if self._queue_decides(options):
            self.backoff.congested(now_s)
        if self.chosen is None:
            self.chosen = options[0]
        elif self.chosen not in options:
            self.chosen = self._lightest(options) if self.backoff.active else options[0]
        elif self.backoff.active:
            self.chosen = self._under_congestion(self.chosen, options, now_s)
        elif self.latency_ms(options[0]) < (1 - _HYSTERESIS) * self.latency_ms(self.chosen):
            self.chosen = options[0]
        self._chosen_at_s = now_s
        return self.chosen

    def _queue_decides(self, options: Sequence[SplitOption]) -> bool:
        """Whether it has taken half of what offloading would save."""
        alone_ms = min((option.device_ms for option in options if option.encoding is None), default=math.inf)
        return 0 < (alone_ms - min(map(self._unloaded_ms, options))) / 2 < self.queue_ms

    def _under_congestion(self, chosen: SplitOption, options: Sequence[SplitOption], now_s: float) -> SplitOption:
        """Every device would be fastest by asking the most of the server, and then none would be on time."""
        work_ms, latency_ms = self._server_work_ms(chosen), self.latency_ms(chosen)
        if self.backoff.must_yield():
            return self._lightest(options)
        faster = [option for option in options if self.latency_ms(option) < (1 - _HYSTERESIS) * latency_ms]
        heavier = [option for option in faster if self._server_work_ms(option) > work_ms]
        if self.backoff.has_a_turn(now_s) and heavier and not self._queue_decides(options):
            return heavier[0]
        for option in (option for option in faster if self._server_work_ms(option) <= work_ms):
            # A queue that falls shows that enough have left, long before it is short.
            saved_share = 0 if self._queue_falls else 1 - self.latency_ms(option) / latency_ms
            since_s = now_s - self._chosen_at_s
            if self._unloaded_ms(option) < self._unloaded_ms(chosen) or self.backoff.may_leave(saved_share, since_s):
                return option
        return chosen

    def _lightest(self, options: Sequence[SplitOption]) -> SplitOption:
        """For the server. Like devices come to the same one, and so share their batches."""
        roomy = [
            x for x in options if self._unloaded_ms(x) + _ROOM_TO_WAIT * self._server_work_ms(x) <= self._deadline_ms
        ]
        return min(roomy, key=self._server_work_ms) if roomy else options[0]

    def hedge_after_ms(self, option: SplitOption) -> float:
        """How long to wait before also finishing on the device: until it is overdue, or has used up what it saves."""
        if math.isinf(option.finish_ms):
            return math.inf
        return max(min(_OVERDUE * self.wait_ms(option), option.finish_ms - self.wait_ms(option)), 0)

    def probe_bytes(self, now_s: float) -> int | None:
        """What to send now that no request would tell: 0 for the round trip, or a few packets for the rate."""
        if not any(option.encoding for option in self.options):
            return None
        if now_s - self._measured_at_s >= _PROBE_EVERY_S and (size_bytes := self._probe_size()):
            return size_bytes
        return 0 if now_s - self._pinged_at_s >= _PING_EVERY_S else None

    def _probe_size(self) -> int:
        """Enough to tell if the nearest option that sends more would pay; 0 if requests tell that, or none would."""
        chosen, rivals = self.chosen or min(self.options, key=lambda option: option.upload_bytes), []
        for option in self.options:
            saved_ms = chosen.device_ms + chosen.edge_ms - option.device_ms - option.edge_ms
            if saved_ms > 0 and option.upload_bytes > chosen.upload_bytes:
                rivals.append((1e3 * (option.upload_bytes - chosen.upload_bytes) / saved_ms, option.upload_bytes))
        bytes_per_s, most_bytes = min(rivals, default=(0, 0))
        wanted = max(_PROBE_SHARE * _PROBE_EVERY_S * bytes_per_s, _LEAST_PROBE_BYTES)
        size_bytes = math.ceil(min(wanted, most_bytes, MOST_PROBE_BYTES))
        return 0 if self.chosen and chosen.upload_bytes >= size_bytes else size_bytes


class Backoff:
    """Randomized exponential backoff, as on Ethernet.

    After congestion, a device asks more of the server only at its turns. The mean time between turns doubles while
    there is congestion, and halves while there is none.
    """

    def __init__(self, random: Random) -> None:
        self._random = random
        self._hold_s, self._turn_s = 0.0, -math.inf
        self._congested = self._sheds = self._yields = False  # the first two, since the last turn

    @property
    def active(self) -> bool:
        return self._hold_s > 0

    def congested(self, now_s: float) -> None:
        self._congested = True
        if not self.active:
            self._wait(now_s, _FIRST_HOLD_S)

    def refused(self, now_s: float) -> None:
        self.note_shedding(now_s, _YIELDING)

    def note_shedding(self, now_s: float, shed_share: float) -> None:
        """If each yields with the chance that a request is refused, about as many do as are too many."""
        if shed_share > 0:
            self.congested(now_s)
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
        self._wait(now_s, self._hold_s * (2 if self._congested else 1 / 2))
        sheds, self._congested, self._sheds = self._sheds, False, False
        return not sheds

    def _wait(self, now_s: float, hold_s: float) -> None:
        self._hold_s = min(hold_s, _LONGEST_HOLD_S) * (hold_s >= _FIRST_HOLD_S)
        self._turn_s = now_s + self._random.uniform(0, 2 * self._hold_s)


def smooth(option: SplitOption, **seen: float) -> None:
    """Move these of its attributes towards what was seen, as exponential moving averages."""
    for name, value in seen.items():
        setattr(option, name, getattr(option, name) + _SMOOTHING * (value - getattr(option, name)))
