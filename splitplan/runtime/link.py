"""The device's HTTP connection: one deadline for a whole request, and an upload that can be paced."""

import http.client
import socket
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import NamedTuple
from urllib.parse import urlsplit

from splitcore.errors import InputError, shorten
from splitplan.runtime.protocol import MOST_BODY_BYTES

_PACKET_BYTES, _PACING_S = 1460, 0.005


class Unavailable(Exception):
    """The server gave no usable answer in time."""


class Reply(NamedTuple):
    status: int
    headers: http.client.HTTPMessage
    body: bytes


class Link:
    def __init__(self, server: str, token: str | None, uplink_mbps: float | None) -> None:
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
        self._uplink_mbps = uplink_mbps
        self._connection: http.client.HTTPConnection | None = None
        self._socket: socket.socket | None = None
        # A socket's time-out applies to each read, so only a second thread can hold a deadline for all of them.
        self._threads = ThreadPoolExecutor(4)

    def request(self, path: str, timeout_s: float, body: bytes | None = None, **headers: str) -> Reply:
        deadline_s = time.perf_counter() + timeout_s
        while True:
            reused = self._connection is not None
            kind = http.client.HTTPSConnection if self._url.scheme == "https" else http.client.HTTPConnection
            connection = self._connection = self._connection or kind(str(self._url.hostname), self._url.port)
            left_s = max(deadline_s - time.perf_counter(), 1e-3)
            try:
                return self._threads.submit(self._exchange, connection, path, body, headers, left_s).result(left_s)
            except (OSError, UnicodeError, http.client.HTTPException) as error:
                self.hang_up()
                if isinstance(error, TimeoutError):
                    raise Unavailable(f"no answer within {timeout_s:.2g} s") from None
                if not reused:  # an idle connection may just have been closed, so that gets a second try
                    raise Unavailable(getattr(error, "strerror", None) or str(error)) from None

    def _exchange(
        self,
        connection: http.client.HTTPConnection,
        path: str,
        body: bytes | None,
        headers: dict[str, str],
        left_s: float,
    ) -> Reply:
        if connection.sock is None:
            connection.timeout = left_s
            connection.connect()
        if connection is not self._connection:  # given up on while it was connecting
            connection.close()
            raise TimeoutError
        self._socket = connection.sock
        connection.sock.settimeout(left_s)
        url = self._url.path.rstrip("/") + path
        if body is None:
            connection.request("GET", url, headers=self._headers)
        else:
            headers = {**self._headers, **headers, "Content-Length": str(len(body))}
            connection.request("POST", url, self._paced(body), headers)
        with connection.getresponse() as response:
            reply = Reply(response.status, response.headers, response.read(MOST_BODY_BYTES))
            if response.length:
                raise http.client.IncompleteRead(b"", response.length)
        return reply

    def _paced(self, body: bytes) -> Iterator[bytes]:
        """Hand over each piece when a link of this rate would have delivered it."""
        if self._uplink_mbps is None:
            yield body
            return
        bytes_per_s = self._uplink_mbps * 1e6 / 8
        step = int(min(max(_PACKET_BYTES, bytes_per_s * _PACING_S), max(bytes_per_s, 1)))
        began_s = time.perf_counter()
        for start in range(0, len(body), step):
            time.sleep(max(0, began_s + min(start + step, len(body)) / bytes_per_s - time.perf_counter()))
            yield body[start : start + step]

    def hang_up(self) -> None:
        """Also wakes a thread that is still waiting on the connection."""
        self._connection, used, self._socket = None, self._socket, None
        if used is not None:
            with suppress(OSError):
                used.shutdown(socket.SHUT_RDWR)
            used.close()

    def close(self) -> None:
        self.hang_up()
        self._threads.shutdown(wait=False)
