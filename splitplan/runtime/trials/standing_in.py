"""The real client, on a device that is only played: it waits for as long as its head takes, and sends what was made."""

import threading
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import Future
from dataclasses import replace
from typing import Any, NamedTuple

from optimizer.fleets import schema
from splitplan.runtime.device_side.answers import Answer, NoAnswer
from splitplan.runtime.device_side.choosing import Way
from splitplan.runtime.device_side.client import Client, Manner
from splitplan.runtime.halves import Halves, Upload
from splitplan.runtime.wire.session import Session


class Made(NamedTuple):
    """One way's real halves, and what they made of each input."""

    halves: Halves
    uploads: Sequence[Upload]


class Clock:
    """Sleeps unless it is stopped, and notes how late it wakes."""

    def __init__(self, stopped: threading.Event) -> None:
        self._stopped = stopped
        self.lags_s: list[float] = []

    def sleep_until(self, time_s: float) -> None:
        if (left_s := time_s - time.perf_counter()) > 0 and not self._stopped.wait(left_s):
            self.lags_s.append(time.perf_counter() - time_s)


class _PlayedHalves:
    """An input is the number of a real one."""

    keeps_state = False

    def __init__(self, way: schema.Way, made: Made | None, clock: Clock) -> None:
        self._head_s, self._made, self._clock = way.device_ms / 1e3, made, clock
        self.encoding, self.can_finish = way.encoding, way.encoding is None

    def head(self, args: Sequence[Any], kwargs: Mapping[str, Any]) -> Upload:
        self._clock.sleep_until(time.perf_counter() + self._head_s)
        return self._made.uploads[args[0] % len(self._made.uploads)] if self._made else Upload(b"", 0, None)

    def read(self, upload: Upload, body: bytes) -> Any:
        return self._made and self._made.halves.read(upload, body)

    def finish(self, upload: Upload, answered: Future[None] | None = None) -> None:
        """All on the device, the head has taken all the time."""

    def prepare(self, args: Sequence[Any], kwargs: Mapping[str, Any]) -> None:
        """The uploads are ready."""

    def ended(self, every: bool = False) -> list[int]:
        return []

    def forked(self) -> None:
        """It holds nothing that a fork would break."""


class PlayedClient(Client):
    """It drops what is refused, overdue or failed. With several ways it chooses as `--cut auto` does."""

    def __init__(
        self,
        stream: schema.Stream,
        ways: Mapping[Way, tuple[schema.Way, Made | None]],
        session: Session,
        paced_mbps: float | None,
        timeout_s: float,
        clock: Clock,
    ) -> None:
        self.paced_mbps, self._return_ms = paced_mbps, max(way.return_ms for way, _ in ways.values())
        halves: dict[Way, Halves] = {own: _PlayedHalves(*played, clock) for own, played in ways.items()}
        manner = Manner(len(ways) > 1, timeout_s, 1, stream.deadline_ms, True, stream.frame_rate_hz)
        self._connect(halves, session, manner)

    @property
    def rtt_ms(self) -> float:
        return max(self._return_ms, self._session.rtt_ms)

    def _offload(self, session: Session, way: Way, upload: Upload, began_s: float, headed_s: float) -> Answer:
        """What the device's round trip and download would take beyond this machine's is added, not waited for."""
        added_ms = self.rtt_ms - session.rtt_ms
        try:
            answer = super()._offload(session, way, upload, began_s - added_ms / 1e3, headed_s)
        except NoAnswer:
            return Answer(None, 0.0, 0.0, 0.0, 0, self._fallback.failure, dropped=True)
        return replace(answer, transfer_ms=answer.transfer_ms + added_ms)
