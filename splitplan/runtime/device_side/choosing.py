"""Choose a cut and an encoding for each request, from what earlier requests showed. No clock."""

import math
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import median

from splitcore.traces import PACKET_BYTES
from splitplan.runtime.wire.routes import MOST_PROBE_BYTES

_MEMORY_S = 0.5  # an upload's weight in the rate falls by e in this long
_GAIN = 0.05  # another way must promise to save this share, or the choice stays
_OVERDUE = 1.5  # times an answer's expected wait
_FOLLOWING = 0.2  # how far a way's computing times move towards each new one
_PROBE_EVERY_S, _PROBE_SHARE = 0.5, 0.05  # of the link's time, at the rate at which offloading would pay
_LEAST_PROBE_BYTES = 4 * PACKET_BYTES
_PING_EVERY_S, _PINGS = 2.0, 5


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

    def __init__(self, ways: Sequence[Way], rtt_ms: float) -> None:
        self.ways, self.queue_ms = list(ways), 0.0
        self.chosen: Way | None = None
        self._usual = {way: {"device_ms": way.device_ms, "server_ms": way.server_ms} for way in ways}
        self._trips_ms = deque([rtt_ms], _PINGS)
        self._bytes = self._busy_s = 0.0
        self._sent_at_s = self._measured_at_s = self._pinged_at_s = -math.inf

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

    def choose(self) -> Way:
        def latency_ms(way: Way) -> float:
            return way.device_ms + self.wait_ms(way)

        best = min(self.ways, key=lambda way: (latency_ms(way), way.upload_bytes))
        if self.chosen is None or latency_ms(best) < (1 - _GAIN) * latency_ms(self.chosen):
            self.chosen = best
        return self.chosen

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
