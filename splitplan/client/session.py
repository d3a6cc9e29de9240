"""The device's session with one server: the greeting, probes, and what each reply means."""

import copy
import json
import math
import secrets
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from functools import partial
from statistics import median
from typing import Any, NamedTuple
from urllib.parse import urlencode

from splitcore.engines import TORCH
from splitcore.errors import InputError
from splitcore.split_option import SplitOption
from splitcore.traces import Trace
from splitplan.client.connection import Connection, Endpoint, Lost, Refused, Rejected, Reply, Unavailable, UplinkQueue
from splitplan.runtime import protocol
from splitplan.runtime.halves import Backend, Upload

_PINGS = 5
_TAILS_A_SIZE = 10  # several times what a pass over all sizes of batch takes, for each request of the largest
_ENDED_AT_ONCE, _ENDING_S = 200, 1.0  # servers and proxies take a header of a few kB
_REST_S = 0.02  # before each, since a request finds the threads at both ends asleep


class ReplyTimes(NamedTuple):
    transfer_ms: float  # the request's time less the two below
    queue_ms: float
    server_ms: float


class Session:
    """Probes and late greetings have connections of their own, so that no request waits for one."""

    def __init__(
        self,
        backend: Backend,
        endpoint: Endpoint,
        timeout_s: float,
        mbps: float | None = None,
        trace: Trace | None = None,
        uplink: UplinkQueue | None = None,
    ) -> None:
        self.server, self.began_s, self._timeout_s = endpoint.name, time.perf_counter(), timeout_s
        self._endpoint, self._new_link = endpoint, partial(Connection, endpoint, mbps, trace)
        self._uplink = uplink or UplinkQueue()
        self._links = [self._new_link(self.began_s, each) for each in (self._uplink, None, None)]
        self.link, self._prober, self._greeter = self._links
        self._idle: list[Session] = []
        self._ours = {protocol.FINGERPRINT_HEADER: backend.fingerprint, protocol.SETTINGS_HEADER: backend.settings}
        self._ours[protocol.DEVICE_HEADER] = secrets.token_hex(8)
        self.limits: dict[str, int] = {}  # the server's flags; empty until it has answered the whole greeting
        self.engine: str | None = None  # the server's, likewise
        self.rtt_ms = 0.0
        self.ended: list[int] = []  # sequences that the server has yet to hear of

    def start_trace_at(self, time_s: float) -> None:
        """By `time.perf_counter`, in place of when this was made."""
        self.began_s = time_s
        for link in self._links:
            link.began_s = time_s

    @contextmanager
    def another(self) -> Iterator["Session"]:
        """With a connection of its own, for a request that overlaps others. They share the paced link."""
        try:
            beside = self._idle.pop()
        except IndexError:
            beside = copy.copy(self)
            beside.link = self._new_link(self.began_s, self._uplink)
            self._links.append(beside.link)
        beside.rtt_ms = self.rtt_ms
        try:
            yield beside
        finally:
            self._idle.append(beside)

    def greet(self, link: Connection | None = None) -> None:
        """Compare versions and fingerprints before any input is sent, and measure the round trip."""
        try:
            described = self._described(protocol.MODEL_PATH, link := link or self.link, "model", "settings", "limits")
        except Rejected as failure:  # as a proxy answers plain HTTP on its port for TLS
            self._endpoint.check_is_plain(self._timeout_s)
            raise Unavailable(str(failure)) from None
        theirs = described["fingerprint"]
        if theirs != self._ours[protocol.FINGERPRINT_HEADER]:
            raise self._mismatch(f"it has {described['model']}, fingerprint {theirs}")
        if described["settings"] != self._ours[protocol.SETTINGS_HEADER]:
            raise self._mismatch(f"its {described['model']} has other attributes")
        trips_ms = []
        for _ in range(_PINGS):
            time.sleep(_REST_S)
            began_s = time.perf_counter()
            taken = times(self.accepted(link.request(protocol.PROBE_PATH, self._timeout_s, b""), link))
            trips_ms.append(1e3 * (time.perf_counter() - began_s) - taken.server_ms - taken.queue_ms)
        self.limits, self.engine, self.rtt_ms = described["limits"], described.get("engine", TORCH), median(trips_ms)

    def warm_up_tail(self, cut: str, encoding: str, link: Connection | None = None) -> float:
        """Have the server make this tail ready, and say how many ms it takes."""
        path = f"{protocol.MODEL_PATH}?{urlencode({'cut': cut, 'encoding': encoding})}"
        return float(self._described(path, link or self.link, "tail_ms")["tail_ms"])

    def timed_pass(self, cut: str, encoding: str) -> dict[int, float]:
        """Have the server time this tail now: the ms for each size of batch. It must have told its `limits`."""
        path = f"{protocol.MODEL_PATH}?{urlencode({'cut': cut, 'encoding': encoding, 'batches': 1})}"
        pass_s = _TAILS_A_SIZE * self.limits["batch"] * self.warm_up_tail(cut, encoding) / 1e3
        found = self._described(path, self.link, "batch_ms", extra_s=pass_s)["batch_ms"]
        return {int(size): time_ms for size, time_ms in found.items()}

    def greet_again(self, options: Sequence[SplitOption]) -> Future[list[float]]:
        """In the background: `greet`, and `warm_up_tail` for each split option."""

        def talk() -> list[float]:
            self.greet(self._greeter)
            return [self.warm_up_tail(each.cut, str(each.encoding), self._greeter) for each in options]

        return self._greeter.in_background(talk)

    def _described(self, path: str, link: Connection, *keys: str, extra_s: float = 0) -> dict[str, Any]:
        """The server's description of itself, which has these keys."""
        reply = self.accepted(link.request(path, self._timeout_s + extra_s, None, **self._ours), link)
        try:
            found = json.loads(reply.body)
        except ValueError:
            found = None
        if isinstance(found, dict) and "fingerprint" in found:
            if conflict := protocol.version_conflict(protocol.VERSION, found.get("protocol")):
                raise InputError(f"{self.server}: {conflict}")
            if all(found.get(key) is not None for key in keys):
                return found
        raise Unavailable("it does not answer like a splitplan server")

    def ask(self, cut: str, encoding: str, upload: Upload, pause_s: float, due_s: float = math.inf) -> Future[Reply]:
        """The server knows nothing of the round trip, so that comes off the time that is left."""
        query = {"cut": cut, "encoding": encoding} | (protocol.OTHER_SIZES if upload.other_sizes else {})
        headers = self._ours | self._next_ended()
        if math.isfinite(due_s):
            headers[protocol.DEADLINE_HEADER] = f"{1e3 * (due_s - time.perf_counter()) - self.rtt_ms:.3f}"
        return self.link.start(f"{protocol.TAIL_PATH}?{urlencode(query)}", pause_s, upload.body, **headers)

    def tell_ended(self) -> None:
        """Now, rather than with the next request. A server that does not hear it drops them when it needs the room."""
        with suppress(Unavailable, InputError):
            while headers := self._next_ended():
                self.link.request(protocol.PROBE_PATH, min(self._timeout_s, _ENDING_S), b"", **headers)

    def _next_ended(self) -> dict[str, str]:
        told, self.ended = self.ended[:_ENDED_AT_ONCE], self.ended[_ENDED_AT_ONCE:]
        return {protocol.ENDED_HEADER: ",".join(map(str, told))} if told else {}

    def answer(self, reply: Reply) -> Reply:
        if self.accepted(reply).headers[protocol.FINGERPRINT_HEADER] != self._ours[protocol.FINGERPRINT_HEADER]:
            raise Unavailable("its answer does not carry our fingerprint")
        return reply

    def probe(self, size_bytes: int) -> Future[Reply]:
        return self._prober.start(protocol.PROBE_PATH, self._timeout_s, bytes(size_bytes))

    def stop_probe(self) -> None:
        self._prober.hang_up()

    def accepted(self, reply: Reply, link: Connection | None = None) -> Reply:
        if reply.status == 200:
            return reply
        reason = " ".join(reply.body[:200].decode(errors="replace").split())
        if reply.status == 503 and protocol.SHED_HEADER in reply.headers:
            raise Refused(f"HTTP {reply.status}: {reason}")
        if reply.status == 400 and "--bottleneck" in reason:
            raise InputError(f"{self.server} lacks a bottleneck: {reason}")
        if reply.status == 400 and "needs the video extra" in reason:
            raise InputError(f"{self.server}: {reason}")
        if reply.status in (400, 413):
            raise Rejected(f"HTTP {reply.status}: {reason}")
        (link or self.link).hang_up()
        if reply.status == 426:  # the reason says which end to upgrade
            raise InputError(f"{self.server}: {reason}")
        if reply.status == 401:
            raise InputError(f"{self.server} refused the token; set SPLITPLAN_TOKEN, or pass --token")
        if reply.status == 502:
            raise Lost("HTTP 502: the proxy lost its server")
        raise self._mismatch(reason) if reply.status == 409 else Unavailable(f"HTTP {reply.status}: {reason}")

    def _mismatch(self, detail: str) -> InputError:
        return InputError(
            f"{self.server} serves another model ({detail}); ours has fingerprint "
            f"{self._ours[protocol.FINGERPRINT_HEADER]}. "
            "Give both ends the same MODEL, --weights, --returns, --normalization and --input-shape or --data"
        )

    def close(self) -> None:
        for link in self._links:
            link.close()


def times(reply: Reply) -> ReplyTimes:
    try:
        queue_ms, server_ms = (
            float(reply.headers.get(x, 0)) for x in (protocol.QUEUE_MS_HEADER, protocol.SERVER_MS_HEADER)
        )
    except ValueError:
        queue_ms = server_ms = math.nan
    if not (0 <= queue_ms < math.inf and 0 <= server_ms < math.inf):
        raise Unavailable("its answer is damaged: its times are not times")
    return ReplyTimes(reply.took_ms - queue_ms - server_ms, queue_ms, server_ms)


def shed_share(reply: Reply) -> float:
    """0 if the header is damaged."""
    try:
        return float(reply.headers.get(protocol.SHED_SHARE_HEADER, 0))
    except ValueError:
        return 0.0
