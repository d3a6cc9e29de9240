"""For `--cut auto`: measure the link in the background, and greet a server that has come back."""

import math
import time
from concurrent.futures import Future, wait
from contextlib import suppress
from typing import NamedTuple

from splitplan.client.connection import Refused, Reply, Unavailable
from splitplan.client.fallback import Fallback
from splitplan.client.selection import Selector
from splitplan.client.session import Session, shed_share, times


class _Probe(NamedTuple):
    reply: Future[Reply]
    size_bytes: int
    began_s: float


class Prober:
    """The selector says what it wants to know. It is told only from the caller's thread, so it needs no lock."""

    def __init__(self, session: Session, selector: Selector, fallback: Fallback) -> None:
        self._session, self.selector, self._fallback = session, selector, fallback
        self._remote = [option for option in selector.options if option.encoding]
        self._probe: _Probe | None = None
        self._greeting: Future[list[float]] | None = None

    def collect(self) -> None:
        """Pass on what has come back."""
        if self._probe and self._probe.reply.done():
            probe, self._probe = self._probe, None
            self._read(probe)
        if self._greeting and self._greeting.done():
            greeting, self._greeting = self._greeting, None
            with suppress(Unavailable):  # the next probe that gets through tries again
                times_ms = dict(zip(self._remote, greeting.result(), strict=True))
                self.selector.server_returned(times_ms, self._session.rtt_ms)
                self._fallback.must_greet = False

    def _read(self, probe: _Probe) -> None:
        try:
            taken = times(reply := self._session.accepted(probe.reply.result()))
            self.selector.sent(probe.began_s + reply.took_ms / 1e3, probe.size_bytes, taken.transfer_ms, taken.queue_ms)
            self.selector.backoff.note_shedding(time.perf_counter(), shed_share(reply))
            self._fallback.lost_at_s = math.inf
            if self._fallback.must_greet and not self._greeting:
                self._greeting = self._session.greet_again(self._remote)
        except Refused:
            self.selector.backoff.congested(time.perf_counter())
        except Unavailable as failure:
            self._session.stop_probe()
            self._fallback.note_request(failure, probe.began_s)

    def send(self, wait_s: float = 0) -> None:
        """Start the next probe if one is due, and wait this long at most for its reply."""
        self.collect()
        if self._probe or self._fallback.in_outage:
            return
        now_s = time.perf_counter()
        if (size_bytes := self.selector.probe_bytes(now_s)) is not None:
            self._probe = _Probe(self._session.probe(size_bytes), size_bytes, now_s)
            wait([self._probe.reply], wait_s)

    def yield_uplink(self) -> None:
        """A request needs the uplink. An empty probe takes none of it."""
        if self._probe and self._probe.size_bytes and not self._probe.reply.done():
            self._session.stop_probe()
            self._probe = None

    def forked(self) -> None:
        self._probe = self._greeting = None
