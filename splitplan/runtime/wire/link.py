"""The device's HTTP connection: one deadline for a whole request, and an upload that can be paced."""

import http.client
import os
import socket
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext, suppress
from typing import NamedTuple, TypeVar
from urllib.parse import urlsplit

from splitcore.errors import InputError, shorten
from splitcore.traces import PACKET_BYTES, Trace
from splitplan.runtime.wire.routes import DEADLINE_HEADER, MOST_BODY_BYTES

T = TypeVar("T")

_PACING_S, _THREADS = 0.005, 4


class Unavailable(Exception):
    """The server gave no usable answer in time."""


class Refused(Unavailable):
    """The server is well, but has too much to do."""


class Reply(NamedTuple):
    status: int
    headers: http.client.HTTPMessage
    body: bytes
    took_ms: float = 0


class _Line:
    """A connection, which is never used again once it has been hung up."""

    def __init__(self, connection: http.client.HTTPConnection) -> None:
        self.connection, self.dropped = connection, threading.Event()
        self.socket: socket.socket | None = None


class Turns:
    """Paced uploads that share one link go one after another."""

    def __init__(self) -> None:
        self._start_afresh()

    def _start_afresh(self) -> None:
        self._pid, self._lock, self._last, self.free_s = os.getpid(), threading.Lock(), threading.Event(), 0.0
        self._last.set()

    @contextmanager
    def one(self) -> Iterator[None]:
        if self._pid != os.getpid():  # the parent's upload never ends in a forked child
            self._start_afresh()
        with self._lock:
            before, self._last = self._last, (mine := threading.Event())
        try:
            before.wait()
            yield
        finally:
            mine.set()


class Link:
    """One request at a time. A `trace` paces the upload, from the time `began_s` of `time.perf_counter`."""

    def __init__(
        self,
        server: str,
        token: str | None,
        uplink_mbps: float | None,
        trace: Trace | None = None,
        began_s: float = 0,
        turns: Turns | None = None,
    ) -> None:
        try:
            self._url = urlsplit(server if "//" in server else f"http://{server}")
            valid = self._url.scheme in ("http", "https") and self._url.hostname and (self._url.port or "//" in server)
        except ValueError:
            valid = False
        if not valid or not server.isprintable() or " " in server:
            raise InputError(f"the server should be HOST:PORT or an http(s):// address, found {shorten(server)}")
        token = (token or "").strip()
        if not (token.isascii() and token.isprintable()):
            raise InputError("the token should be printable ASCII")
        self._headers = {"Authorization": f"Bearer {token}"} if token else {}
        self._trace, self.began_s = Trace.steady(uplink_mbps) if uplink_mbps else trace, began_s
        self._turns = turns or Turns()
        self._line: _Line | None = None
        self.sent_bytes = 0  # of the present body
        # A socket's time-out applies to each read, so only a second thread can hold a deadline for all of them.
        self._threads, self._pid = ThreadPoolExecutor(_THREADS), os.getpid()

    def _follow_fork(self) -> None:
        """A forked child has none of the parent's threads, and must leave the parent's connection alone."""
        if self._pid != os.getpid():
            self._threads, self._pid, self._line = ThreadPoolExecutor(_THREADS), os.getpid(), None

    def in_background(self, talk: Callable[[], T]) -> Future[T]:
        """For several requests in a row."""
        self._follow_fork()
        return self._threads.submit(talk)

    def request(self, path: str, timeout_s: float, body: bytes | None = None, **headers: str) -> Reply:
        try:
            return self.start(path, timeout_s, body, **headers).result(timeout_s)
        except TimeoutError:
            self.hang_up()
            raise silence(timeout_s) from None

    def start(self, path: str, pause_s: float, body: bytes | None = None, **headers: str) -> Future[Reply]:
        """It ends in a reply or in Unavailable, at the latest when nothing has moved for `pause_s`."""
        self._follow_fork()
        if self._line is None or self._line.dropped.is_set():
            secure = self._url.scheme == "https"
            kind = http.client.HTTPSConnection if secure else http.client.HTTPConnection
            # With no port given, http.client would take one from the last colon of an IPv6 address.
            self._line = _Line(kind(str(self._url.hostname), self._url.port or kind.default_port))
        self.sent_bytes = 0
        return self._threads.submit(self._tried, self._line, path, body, headers, pause_s, time.perf_counter())

    def _tried(
        self, line: _Line, path: str, body: bytes | None, headers: dict[str, str], pause_s: float, began_s: float
    ) -> Reply:
        while True:
            reused = line.connection.sock is not None
            try:
                reply = self._exchange(line, self._url.path.rstrip("/") + path, body, headers, pause_s, began_s)
                return reply._replace(took_ms=1e3 * (time.perf_counter() - began_s))
            except (OSError, UnicodeError, http.client.HTTPException) as error:
                line.connection.close()
                if isinstance(error, TimeoutError) or line.dropped.is_set():
                    raise silence(time.perf_counter() - began_s) from None
                if not reused:  # an idle connection may just have been closed, so that gets a second try
                    raise Unavailable(getattr(error, "strerror", None) or str(error)) from None

    def _exchange(
        self, line: _Line, url: str, body: bytes | None, headers: dict[str, str], pause_s: float, began_s: float
    ) -> Reply:
        connection = line.connection
        if connection.sock is None:
            connection.timeout = pause_s
            connection.connect()
        line.socket = connection.sock
        if line.dropped.is_set():  # given up on while it was connecting
            raise TimeoutError
        connection.sock.settimeout(pause_s)
        if body is None:
            connection.request("GET", url, headers=self._headers | headers)
        else:
            headers = {**self._headers, **headers, "Content-Length": str(len(body))}
            with self._turns.one() if self._trace and body else nullcontext():
                if DEADLINE_HEADER in headers:  # connecting, and waiting for its turn, have taken some of that
                    left_ms = float(headers[DEADLINE_HEADER]) - 1e3 * (time.perf_counter() - began_s)
                    headers[DEADLINE_HEADER] = f"{left_ms:.3f}"
                connection.request("POST", url, self._paced(line, body, max(began_s, self._turns.free_s)), headers)
        with connection.getresponse() as response:
            reply = Reply(response.status, response.headers, response.read(MOST_BODY_BYTES))
            if response.length:
                raise http.client.IncompleteRead(b"", response.length)
        return reply

    def _paced(self, line: _Line, body: bytes, start_s: float) -> Iterator[bytes]:
        """Hand over each piece when the traced link would have delivered it."""
        step = 2**16
        if self._trace:
            bytes_per_s = self._trace.mean_mbps * 1e6 / 8
            step = int(min(max(PACKET_BYTES, bytes_per_s * _PACING_S), max(bytes_per_s, 1)))
        for start in range(0, len(body), step):
            end = min(start + step, len(body))
            due_s = self.began_s + self._trace.arrival_s(start_s - self.began_s, end) if self._trace else 0
            dropped = line.dropped.wait(max(0, due_s - time.perf_counter()))
            self._turns.free_s = min(due_s, time.perf_counter())
            if dropped:
                raise TimeoutError
            yield body[start:end]
            self.sent_bytes = end

    def hang_up(self) -> None:
        """Also wakes a thread that is still waiting on the connection."""
        self._follow_fork()
        line, self._line = self._line, None
        if line:
            line.dropped.set()
        if line and line.socket:
            with suppress(OSError):
                line.socket.shutdown(socket.SHUT_RDWR)
            line.socket.close()

    def close(self) -> None:
        self.hang_up()
        self._threads.shutdown(wait=False)


def silence(waited_s: float) -> Unavailable:
    return Unavailable(f"no answer within {waited_s:.2g} s")
