"""A server's connections. Those that are idle make room for new ones, so that it never runs out of files."""

import socket
from contextlib import suppress
from typing import Any

from aiohttp import web
from aiohttp.typedefs import Handler

from splitplan.runtime.wire.open_files import allow_open_files

_MOST_IDLE = 2048  # under TLS, asyncio keeps a buffer of 256 KiB for each


class Listener(socket.socket):
    """A connection is idle unless a request of it is being answered: also in its handshake, or amid its headers.

    None is closed for its age alone, since a device that seldom sends would pay for a handshake with every request.
    """

    def __init__(self, bound: socket.socket, on_loopback: bool) -> None:
        super().__init__(fileno=bound.detach())
        self.on_loopback = on_loopback
        self._idle: dict[int, socket.socket] = {}  # by file number, the longest idle first
        self._most_idle = allow_open_files(2 * _MOST_IDLE) // 2  # the rest is for requests, and for the model

    def accept(self) -> tuple[socket.socket, Any]:
        """The event loop calls this."""
        connection, address = super().accept()
        if len(self._idle) >= self._most_idle:
            self._idle = {number: each for number, each in self._idle.items() if each.fileno() == number}  # still open
        if len(self._idle) >= self._most_idle:
            with suppress(OSError):
                self._idle.pop(next(iter(self._idle))).shutdown(socket.SHUT_RDWR)  # the event loop then closes it
        self._mark_idle(connection)
        return connection, address

    @web.middleware
    async def keep_while_answering(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        used = request.get_extra_info("socket")
        connection = self._idle.pop(used.fileno(), None) if used else None
        try:
            return await handler(request)
        finally:
            if connection:
                self._mark_idle(connection)

    def _mark_idle(self, connection: socket.socket) -> None:
        self._idle.pop(connection.fileno(), None)  # a closed one may have had this number
        self._idle[connection.fileno()] = connection
