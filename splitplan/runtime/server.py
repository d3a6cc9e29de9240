"""The edge: serves the tail of one model, for any cut and encoding."""

import asyncio
import hmac
import ipaddress
import socket
import time
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from typing import Any, TypeVar

import torch
from aiohttp import web

from profiler.calling.example import tensors_in
from profiler.measuring.timing import time_layers
from profiler.splitting.halves import Splitter, Tail, check_tensors
from splitcore.errors import InputError
from splitplan.runtime import protocol

T = TypeVar("T")

QUEUE, CACHED_TAILS = 64, 32
_IDLE_S, _UPLOAD_S = 3.0, 300.0  # a body may pause for this long, and take this long in all
_HEADER_BYTES = 1024  # allowed for each tensor of a body, on top of its data


class TailService:
    """One thread computes; requests wait for it in a bounded queue."""

    def __init__(self, splitter: Splitter, name: str, token: str | None, queue: int, cached_tails: int) -> None:
        self._token, self._free_places = (token or "").strip(), queue
        self._outline = protocol.outline(splitter.expected)
        self._fingerprint = protocol.fingerprint(splitter)
        self.tail = lru_cache(cached_tails)(lambda cut, encoding: splitter.split(cut, encoding)[1])
        self._worker = ThreadPoolExecutor(1, initializer=torch.set_num_threads, initargs=(torch.get_num_threads(),))
        self._worker.submit(time_layers, splitter.network, torch.device("cpu")).result()  # also the warm-up
        layer_ms = {layer.name: layer.time_ms for layer in splitter.network.layers}
        self._description = {"model": name, "fingerprint": self._fingerprint, "layer_ms": layer_ms}

    def application(self) -> web.Application:
        app = web.Application(middlewares=[self._guard], handler_args={"auto_decompress": False})
        app.add_routes([web.get(protocol.MODEL_PATH, self._describe), web.post(protocol.TAIL_PATH, self._infer)])
        return app

    @web.middleware
    async def _guard(self, request: web.Request, handler: Callable[..., Awaitable[Any]]) -> web.StreamResponse:
        offered = request.headers.get("Authorization", "").encode(errors="replace")
        if self._token and not hmac.compare_digest(offered, f"Bearer {self._token}".encode()):
            raise web.HTTPUnauthorized(text="the token is missing or wrong", headers={"WWW-Authenticate": "Bearer"})
        try:
            return await handler(request)
        except InputError as error:
            raise web.HTTPBadRequest(text=str(error)) from None

    async def _describe(self, request: web.Request) -> web.Response:
        return web.json_response(self._description)

    async def _infer(self, request: web.Request) -> web.Response:
        if request.headers.get(protocol.FINGERPRINT_HEADER) != self._fingerprint:
            raise web.HTTPConflict(text=f"fingerprint mismatch: this server has {self._description['model']}")
        if not self._free_places:
            raise web.HTTPServiceUnavailable(text="the queue is full", headers={"Retry-After": "1"})
        self._free_places -= 1
        try:
            tail = await self._in_turn(
                self.tail, request.query.get("cut", ""), request.query.get("encoding", "float32")
            )
            if tail.codecs is None:
                raise InputError("the last cut runs on the device; it has no tail")
            resized = protocol.OTHER_SIZES.items() <= dict(request.query).items()
            body = await _read_body(request, tail, resized)
            if resized:  # so that tracing for them is not taken for computing
                await self._in_turn(tail.resizable.get)
            body, server_ms = await self._in_turn(_compute, tail, self._outline, body, resized)
        finally:
            self._free_places += 1
        headers = {protocol.FINGERPRINT_HEADER: self._fingerprint, protocol.SERVER_MS_HEADER: f"{server_ms:.4f}"}
        return web.Response(body=body, headers=headers, content_type="application/octet-stream")

    async def _in_turn(self, function: Callable[..., T], *arguments: Any) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._worker, function, *arguments)


async def _read_body(request: web.Request, tail: Tail, resized: bool) -> bytes:
    """The cut says how large the body can be, so more than that is never read."""
    static = not resized and all(part.static for part in tail.parts)
    most_bytes = sum(part.size_bytes + _HEADER_BYTES for part in tail.parts) if static else protocol.MOST_BODY_BYTES
    body = bytearray()
    try:
        async with asyncio.timeout(_UPLOAD_S):
            while max(len(body), request.content_length or 0) <= most_bytes:
                async with asyncio.timeout(_IDLE_S):
                    chunk = await request.content.readany()
                if not chunk:
                    return bytes(body)
                body += chunk
    except TimeoutError:
        raise web.HTTPRequestTimeout(text=f"the body stopped after {len(body)} bytes") from None
    except (ConnectionError, web.RequestPayloadError):
        raise InputError(f"the body was cut off after {len(body)} bytes") from None
    hint = ", unless the query has sizes=other" * static
    raise web.HTTPRequestEntityTooLarge(most_bytes, len(body), text=f"this cut takes at most {most_bytes} bytes{hint}")


def _compute(tail: Tail, outline: Any, body: bytes, resized: bool) -> tuple[bytes, float]:
    began_s = time.perf_counter()
    payload = protocol.unpack(body)
    if not resized:
        check_tensors("without sizes=other in the query, the tail", payload, tail.parts)
    try:
        with torch.no_grad():
            result = tail(*payload)
    except (RuntimeError, IndexError) as error:  # the right shapes can still hold, say, a token out of range
        raise InputError(f"the tail failed on these tensors: {str(error).splitlines()[0]}") from None
    if protocol.outline(result) != outline:
        raise InputError("this input takes a branch whose result is laid out differently from the example's")
    return protocol.pack(tensors_in(result)), (time.perf_counter() - began_s) * 1e3


def listen(host: str, port: int, token: str | None) -> socket.socket:
    """Bind, without accepting yet. Anything but loopback needs a token."""
    try:
        family, _, _, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        if not (token or "").strip() and not ipaddress.ip_address(address[0]).is_loopback:
            raise InputError(f"listening on {host} needs a token: set SPLITPLAN_TOKEN, or pass --token")
        return socket.create_server(address, family=family)
    except (OSError, OverflowError, UnicodeError) as error:
        raise InputError(f"cannot listen on {host}:{port}: {error}") from None


def serve(
    splitter: Splitter,
    name: str = "model",
    *,
    host: str = "127.0.0.1",
    port: int = 8750,
    token: str | None = None,
    queue: int = QUEUE,
    cached_tails: int = CACHED_TAILS,
    ready: Callable[[int], None] = lambda port: None,
) -> None:
    """Serve a model's tail, for any cut and encoding, until interrupted.

    Args:
        splitter: Of the same model, weights and example shapes as the clients'.
        name: What to call the model in answers and errors.
        host: The address to listen on. Anything but loopback needs a token.
        port: 0 takes a free one.
        token: A secret that clients must send.
        queue: How many requests may wait; more are turned away.
        cached_tails: How many tails are kept ready.
        ready: Called with the port once it accepts requests.

    Raises:
        InputError: It cannot listen there, or may not without a token.
    """
    with listen(host, port, token) as listener:
        app = TailService(splitter, name, token, queue, cached_tails).application()
        bound_port = listener.getsockname()[1]
        web.run_app(app, sock=listener, print=lambda _: ready(bound_port), access_log=None, shutdown_timeout=2)
