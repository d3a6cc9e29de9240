"""The device's HTTP connection: the server's address and certificate, and one deadline for a whole request."""

import http.client
import os
import re
import socket
import ssl
import struct
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import NamedTuple, TypeVar, cast
from urllib.parse import SplitResult, urlsplit

from splitcore.errors import InputError, shorten
from splitcore.traces import PACKET_BYTES, Trace
from splitplan.runtime import protocol

T = TypeVar("T")

_PEM = re.compile(f"{ssl.PEM_HEADER}.*?{ssl.PEM_FOOTER}", re.S)
_PACING_S, _THREADS, _PIECE_BYTES = 0.005, 4, 2**16
_LISTENING_S = 0.02  # how often an upload looks for an early answer
_NO_LINGER = struct.pack("ii", 1, 0)
_BROKEN = ConnectionError, ssl.SSLError, http.client.HTTPException


class Endpoint:
    """The arguments are `Client`'s.

    Attributes:
        name: The address for messages, without any user name or password.
    """

    def __init__(
        self, server: str, token: str | None = None, certificate: str | Path | None = None, insecure: bool = False
    ) -> None:
        url = _parsed(server)
        self.name = url._replace(netloc=url.netloc.rpartition("@")[2], query="", fragment="").geturl().lstrip("/")
        self.path, self._host = url.path.rstrip("/"), str(url.hostname)
        may_be_plain = insecure or protocol.is_loopback(self._host)
        secure = url.scheme == "https" if url.scheme else bool(certificate) or not may_be_plain
        if secure and insecure:
            raise InputError("--insecure means plain HTTP, so it goes with neither https:// nor --certificate")
        if not secure and certificate:
            raise InputError(f"{self.name} is plain HTTP, which has no certificate; use https://")
        if not secure and not may_be_plain:
            raise InputError(f"{self.name} would get the token and every input in clear; use https://, or --insecure")
        self._port = url.port or (http.client.HTTPS_PORT if secure else http.client.HTTP_PORT)
        self._pinned = _certificates_in(Path(certificate)) if certificate else []
        self._context = None if not secure else _pinning_context() if certificate else ssl.create_default_context()
        self.headers = {protocol.VERSION_HEADER: str(protocol.VERSION)}
        if token := protocol.shared_token(token):
            self.headers["Authorization"] = f"Bearer {token}"

    def connect(self, timeout_s: float) -> http.client.HTTPConnection:
        """Raises InputError if it is not the server that was meant, and OSError if there is none."""
        try:
            connection = self._opened(self._context, timeout_s)
        except ssl.SSLCertVerificationError as error:
            raise InputError(
                f"the certificate of {self.name} is not trusted ({error.verify_message}). "
                "Copy the server's certificate to this device, and pass it as --certificate"
            ) from None
        except ssl.SSLError as error:
            if error.errno != ssl.SSL_ERROR_SSL:  # it hung up, as a server does that is going down
                raise
            raise InputError(
                f"{self.name} does not answer in TLS ({error.reason}). "
                "If it serves plain HTTP, give HOST:PORT with no --certificate, and beyond loopback --insecure"
            ) from None
        if self._pinned and cast(ssl.SSLSocket, connection.sock).getpeercert(binary_form=True) not in self._pinned:
            connection.close()
            raise InputError(
                f"{self.name} has another certificate than the one in --certificate, so nothing was sent to it. "
                "Copy the server's own again; an authority's goes in SSL_CERT_FILE"
            )
        return connection

    def check_is_plain(self, timeout_s: float) -> None:
        """For when plain HTTP got no proper answer. It tries a handshake, and sends nothing."""
        if self._context is None:
            with suppress(OSError):
                self._opened(_pinning_context(), timeout_s).close()
                raise InputError(
                    f"{self.name} speaks TLS, not plain HTTP. "
                    "Give HOST:PORT with the server's certificate as --certificate, and no --insecure"
                )

    def _opened(self, context: ssl.SSLContext | None, timeout_s: float) -> http.client.HTTPConnection:
        connection = (
            http.client.HTTPSConnection(self._host, self._port, timeout=timeout_s, context=context)
            if context
            else http.client.HTTPConnection(self._host, self._port, timeout=timeout_s)
        )
        connection.auto_open = False  # a connection that it made again by itself would not be checked
        connection.connect()
        return connection


def _parsed(server: str) -> SplitResult:
    with suppress(ValueError):
        url = urlsplit(server if "//" in server else f"//{server}")
        has_port = url.port or url.scheme
        is_whole = server.count("@") == url.netloc.count("@")  # a password with a / in it would be taken for a path
        is_clean = server.isprintable() and " " not in server
        if url.scheme in ("", "http", "https") and url.hostname and has_port and is_whole and is_clean:
            return url
    found = shorten(re.sub(r".*@", "...@", server, flags=re.S))
    raise InputError(f"the server should be HOST:PORT or an http(s):// address, found {found}")


def _certificates_in(path: Path) -> list[bytes]:
    try:
        found = [ssl.PEM_cert_to_DER_cert(each) for each in _PEM.findall(path.read_text("latin-1"))]
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read the certificate {path}: {getattr(error, 'strerror', error)}") from None
    if not found:
        raise InputError(f"{path} holds no certificate; expected a PEM file, with {ssl.PEM_HEADER}")
    return found


def _pinning_context() -> ssl.SSLContext:
    """The handshake still proves that the server has its certificate's key. The caller compares the certificate."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    return context


class Unavailable(Exception):
    """The server gave no usable answer in time."""


class Refused(Unavailable):
    """The server is well, but has too much to do."""


class Rejected(Unavailable):
    """The server is well, but cannot take this one input."""


class Lost(Unavailable):
    """A proxy lost the server that had this request. It may have others."""


class Reply(NamedTuple):
    status: int
    headers: http.client.HTTPMessage
    body: bytes
    took_ms: float = 0


class _Request(NamedTuple):
    path: str
    body: bytes | None
    headers: dict[str, str]
    pause_s: float
    began_s: float


class _Socket:
    """A connection, which is never used again once it has been hung up."""

    def __init__(self) -> None:
        self.connection: http.client.HTTPConnection | None = None
        self.socket: socket.socket | None = None
        self.dropped = threading.Event()

    def abort(self) -> None:
        """What the system has not sent yet is thrown away, since the next request needs the link."""
        self.connection = None
        if sock := self.socket:
            with suppress(OSError):
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _NO_LINGER)
                # SSLSocket's own method drops the encryption first, under a thread that may be sending.
                socket.socket.shutdown(sock, socket.SHUT_RDWR)
            sock.close()


class UplinkQueue:
    """Paced uploads that share one link go one after another."""

    def __init__(self) -> None:
        self._start_afresh()

    def _start_afresh(self) -> None:
        self._pid, self._lock, self._last, self.free_s = os.getpid(), threading.Lock(), threading.Event(), 0.0
        self._last.set()

    @contextmanager
    def turn(self) -> Iterator[None]:
        if self._pid != os.getpid():  # the parent's upload never ends in a forked child
            self._start_afresh()
        with self._lock:
            before, self._last = self._last, (mine := threading.Event())
        try:
            before.wait()
            yield
        finally:
            mine.set()


class Connection:
    """One request at a time. A `trace` paces the upload, from the time `began_s` of `time.perf_counter`."""

    def __init__(
        self,
        endpoint: Endpoint,
        uplink_mbps: float | None = None,
        trace: Trace | None = None,
        began_s: float = 0,
        uplink: UplinkQueue | None = None,
    ) -> None:
        self._endpoint, self._uplink = endpoint, uplink or UplinkQueue()
        self._trace, self.began_s = Trace.steady(uplink_mbps) if uplink_mbps else trace, began_s
        self._held = _Socket()
        self._spare: Future[http.client.HTTPConnection] | None = None
        self.sent_bytes = 0  # of the present body
        # A socket's time-out applies to each read, so only a second thread can hold a deadline for all of them.
        self._threads, self._pid = ThreadPoolExecutor(_THREADS), os.getpid()

    def _follow_fork(self) -> None:
        """A forked child has none of the parent's threads, and must leave the parent's connections alone."""
        if self._pid != os.getpid():
            self._threads, self._pid = ThreadPoolExecutor(_THREADS), os.getpid()
            self._held, self._spare = _Socket(), None

    def in_background(self, talk: Callable[[], T]) -> Future[T]:
        """For several requests in a row."""
        self._follow_fork()
        return self._threads.submit(talk)

    def request(self, path: str, timeout_s: float, body: bytes | None = None, **headers: str) -> Reply:
        try:
            return self.start(path, timeout_s, body, **headers).result(timeout_s)
        except TimeoutError:
            self.hang_up()
            raise timed_out(timeout_s) from None

    def start(self, path: str, pause_s: float, body: bytes | None = None, **headers: str) -> Future[Reply]:
        """It ends in a reply or in Unavailable, at the latest when nothing has moved for `pause_s`.

        A server that is not the one meant ends it in InputError.
        """
        self._follow_fork()
        self.sent_bytes, spare = 0, None
        if not self._held.connection and self._spare and self._spare.done():
            spare, self._spare = self._spare, None
        headers = self._endpoint.headers | headers
        request = _Request(self._endpoint.path + path, body, headers, pause_s, time.perf_counter())
        return self._threads.submit(self._with_one_retry, self._held, request, spare)

    def _with_one_retry(
        self, held: _Socket, request: _Request, spare: Future[http.client.HTTPConnection] | None
    ) -> Reply:
        try:
            with suppress(OSError):
                held.connection = spare.result() if spare else held.connection
            if connection := held.connection:
                with suppress(*_BROKEN):  # an idle connection may just have been closed, so that gets a second try
                    return self._exchange(held, connection, request)
            if held.dropped.is_set():
                raise TimeoutError
            held.connection = connection = self._endpoint.connect(request.pause_s)
            try:
                return self._exchange(held, connection, request)
            except _BROKEN:
                if not held.dropped.is_set():
                    self._endpoint.check_is_plain(request.pause_s)
                raise
        except (OSError, UnicodeError, http.client.HTTPException) as error:
            if isinstance(error, TimeoutError) or held.dropped.is_set():
                raise timed_out(time.perf_counter() - request.began_s) from None
            raise Unavailable(getattr(error, "strerror", None) or str(error)) from None

    def _exchange(self, held: _Socket, connection: http.client.HTTPConnection, request: _Request) -> Reply:
        held.socket, reusable = connection.sock, False
        try:
            if held.dropped.is_set():  # given up on while it was connecting
                raise TimeoutError
            # It is made before the upload, so that its buffer can show an answer that comes early.
            with http.client.HTTPResponse(connection.sock) as response:
                connection.response_class = lambda *_, **__: response  # type: ignore[assignment]
                whole = self._send(held, connection, request, response)
                connection.sock.settimeout(request.pause_s)
                body = connection.getresponse().read(protocol.MOST_BODY_BYTES)
                if response.length:
                    raise http.client.IncompleteRead(b"", response.length)
            reusable = whole and not response.will_close
            return Reply(response.status, response.headers, body, 1e3 * (time.perf_counter() - request.began_s))
        finally:
            if not reusable:
                held.abort()

    def _send(
        self,
        held: _Socket,
        connection: http.client.HTTPConnection,
        request: _Request,
        response: http.client.HTTPResponse,
    ) -> bool:
        """False if the server answered, or hung up, before it had all of the body."""
        connection.sock.settimeout(request.pause_s)
        if request.body is None:
            connection.request("GET", request.path, headers=request.headers)
            return True
        headers = request.headers | {"Content-Length": str(len(request.body))}
        with self._uplink.turn() if self._trace and request.body else nullcontext():
            if protocol.DEADLINE_HEADER in headers:  # connecting, and waiting for its turn, have taken some of that
                left_ms = float(headers[protocol.DEADLINE_HEADER]) - 1e3 * (time.perf_counter() - request.began_s)
                headers[protocol.DEADLINE_HEADER] = f"{left_ms:.3f}"
            connection.request("POST", request.path, headers=headers)
            with suppress(*_BROKEN):
                return not any(
                    _reply_has_begun(response, connection.sock) for _ in self._upload(held, connection.sock, request)
                )
        return False

    def _upload(self, held: _Socket, sock: socket.socket, request: _Request) -> Iterator[None]:
        """Send the body. Until all of it has left, this yields after each piece and each short wait."""
        body, sent_bytes = memoryview(request.body or b""), 0
        for end, due_s in self._pieces(len(body), max(request.began_s, self._uplink.free_s)):
            moved_s = max(due_s, time.perf_counter())
            while sent_bytes < end:
                dropped = held.dropped.wait(min(max(due_s - time.perf_counter(), 0), _LISTENING_S))
                self._uplink.free_s = min(due_s, now_s := time.perf_counter())
                if dropped or now_s > moved_s + request.pause_s:
                    raise TimeoutError
                if now_s >= due_s:
                    sock.settimeout(_LISTENING_S)
                    with suppress(TimeoutError):
                        sent_bytes += sock.send(body[sent_bytes:end])
                        self.sent_bytes, moved_s = sent_bytes, now_s
                if sent_bytes < len(body):
                    yield

    def _pieces(self, size_bytes: int, start_s: float) -> Iterator[tuple[int, float]]:
        """Where each piece ends, and when the traced link would have delivered it."""
        step = _PIECE_BYTES
        if self._trace:
            bytes_per_s = self._trace.mean_mbps * 1e6 / 8
            step = int(min(max(PACKET_BYTES, bytes_per_s * _PACING_S), max(bytes_per_s, 1)))
        for start in range(0, size_bytes, step):
            end = min(start + step, size_bytes)
            yield end, self.began_s + self._trace.arrival_s(start_s - self.began_s, end) if self._trace else 0

    def hang_up(self) -> None:
        """Also wakes a thread that is still waiting on the connection."""
        self._follow_fork()
        held, self._held = self._held, _Socket()
        held.dropped.set()
        held.abort()

    def reconnect(self, timeout_s: float) -> None:
        """Hang up, and connect in the background: a request that had to shake hands first might be overdue too."""
        self.hang_up()
        with suppress(RuntimeError):  # another thread has closed this link
            self._spare = self._spare or self._threads.submit(self._endpoint.connect, timeout_s)

    def close(self) -> None:
        self.hang_up()
        self._threads.shutdown(wait=False)
        if self._spare:
            self._spare.add_done_callback(lambda spare: None if spare.exception() else spare.result().close())


def _reply_has_begun(response: http.client.HTTPResponse, sock: socket.socket) -> bool:
    """`select` would not do, since TLS has messages of its own."""
    sock.settimeout(0)
    try:
        return bool(response.fp.peek(1))
    except ssl.SSLWantReadError:
        return False


def timed_out(waited_s: float) -> Unavailable:
    return Unavailable(f"no answer within {waited_s:.2g} s")
