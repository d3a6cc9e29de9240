"""The edge: serves the tail of one model, for any cut and encoding, to many devices."""

import asyncio
import hmac
import ipaddress
import re
import signal
import socket
from collections import OrderedDict
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from functools import lru_cache, partial
from statistics import median
from typing import Any, TypeVar

import torch
from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from profiler.measuring.timing import REST_S, time_layers
from profiler.splitting.halves import Splitter, Tail
from profiler.splitting.kept_caches import Recent
from profiler.splitting.sequences import Step, TailCaches
from splitcore.errors import InputError
from splitplan.runtime import protocol, routes
from splitplan.runtime.computing import ServedTail
from splitplan.runtime.metrics import Metrics
from splitplan.runtime.queueing import Done, Workers

T = TypeVar("T")

QUEUE, CACHED_TAILS, BATCH, CACHE_MB = 64, 32, 16, 2000
_LAST_ACCEPTS_S = 0.01
_IDLE_S, _UPLOAD_S = 3.0, 300.0  # a body may pause for this long, and take this long in all
_HEADER_BYTES = 1024  # allowed for each tensor of a body, on top of its data
_REHEARSALS = 3


class TailService:
    """Requests wait for the workers in a bounded queue. The workers share torch's threads."""

    def __init__(
        self,
        splitter: Splitter,
        name: str,
        token: str | None,
        queue: int,
        cached_tails: int,
        workers: int = 1,
        batch: int = BATCH,
        cache_mb: float = CACHE_MB,
    ) -> None:
        if min(queue, cached_tails, workers, batch) < 1:
            raise InputError("the queue, the cached tails, the workers and the batch must each be 1 or more")
        if not cache_mb > 0:
            raise InputError(f"the memory for caches must be above 0 MB, found {cache_mb}")
        self._caches: Recent[Any] = Recent(1e6 * cache_mb, fewest=0, remedy=" (--cache-mb)")
        self._token, self._places, self._accepted, self._closing = (token or "").strip(), queue, 0, False
        self._splitter, self._cached_tails = splitter, cached_tails
        self._served: OrderedDict[tuple[str, str], ServedTail] = OrderedDict()
        self.tail = lru_cache(cached_tails)(self._split_tail)
        self._metrics = Metrics(lambda: self._accepted, self._caches)
        self._workers = Workers(
            workers, batch, partial(torch.set_num_threads, max(torch.get_num_threads() // workers, 1))
        )
        self._workers.threads.submit(time_layers, splitter.network, torch.device("cpu")).result()  # also the warm-up
        layer_ms = {layer.name: layer.time_ms for layer in splitter.network.layers}
        self._fingerprint, self._settings = protocol.fingerprint(splitter), protocol.settings(splitter)
        self._description = {
            "model": name,
            "fingerprint": self._fingerprint,
            "settings": self._settings,
            "layer_ms": layer_ms,
        }

    def _split_tail(self, cut: str, encoding: str) -> Tail:
        tail = self._splitter.split(cut, encoding)[1]
        tail.caches = tail.caches and TailCaches(self._caches, (cut, encoding))
        return tail

    def application(self) -> web.Application:
        app = web.Application(middlewares=[self._guard], handler_args={"auto_decompress": False})
        getting = {
            routes.MODEL_PATH: self._describe,
            routes.HEALTH_PATH: self._health,
            routes.METRICS_PATH: self._report,
        }
        app.add_routes([web.get(path, handler) for path, handler in getting.items()])
        app.add_routes([web.post(routes.TAIL_PATH, self._infer), web.post(routes.PROBE_PATH, self._probe)])
        return app

    async def drain(self) -> None:
        """Turn new requests away, and return once the accepted ones are answered."""
        self._closing = True
        while self._accepted:
            await asyncio.sleep(0.01)

    @web.middleware
    async def _guard(self, request: web.Request, handler: Callable[..., Awaitable[Any]]) -> web.StreamResponse:
        status = 499  # as nginx calls it when the client hangs up
        try:
            offered = request.headers.get("Authorization", "").encode(errors="replace")
            guarded = self._token and request.path != routes.HEALTH_PATH
            if guarded and not hmac.compare_digest(offered, f"Bearer {self._token}".encode()):
                raise web.HTTPUnauthorized(text="the token is missing or wrong", headers={"WWW-Authenticate": "Bearer"})
            status = (response := await handler(request)).status
            return response
        except InputError as error:
            status = 400
            raise web.HTTPBadRequest(text=str(error)) from None
        except Exception as error:
            status = error.status if isinstance(error, web.HTTPException) else 500
            raise
        finally:
            if request.path == routes.TAIL_PATH:
                self._metrics.requests.labels(status).inc()

    @asynccontextmanager
    async def _place(self) -> AsyncIterator[None]:
        if self._closing or self._accepted >= self._places:
            reason = "the server is shutting down" if self._closing else "the queue is full"
            raise web.HTTPServiceUnavailable(text=reason, headers={"Retry-After": "1"})
        self._accepted += 1
        try:
            yield
        finally:
            self._accepted -= 1

    async def _health(self, request: web.Request) -> web.Response:
        return web.Response(text="closing", status=503) if self._closing else web.Response(text="ok")

    async def _report(self, request: web.Request) -> web.Response:
        return web.Response(body=generate_latest(self._metrics.registry), headers={"Content-Type": CONTENT_TYPE_LATEST})

    async def _describe(self, request: web.Request) -> web.Response:
        if "cut" not in request.query:
            return web.json_response(self._description)
        async with self._place():
            served = await self._served_for(request)
            if served.rehearsed_ms is None:
                body, times_ms = await self._exclusively(partial(self._example_body, *_tail_key(request))), []
                resized = await self._exclusively(lambda: served.tail.keeps_cache)
                for _ in range(1 + _REHEARSALS):  # after a rest, as a lone device's requests find it
                    times_ms.append((await self._answer(served, body, resized)).work_ms)
                    await asyncio.sleep(REST_S)
                served.rehearsed_ms = median(times_ms[1:])
                if resized:
                    self._caches.drop(Step.of(protocol.unpack(body)).sequence)
        return web.json_response(self._description | {"tail_ms": served.rehearsed_ms})

    def _free_ended(self, request: web.Request) -> None:
        for sequence in re.findall(r"[0-9]{1,20}", request.headers.get(routes.ENDED_HEADER, "")):
            self._caches.drop(int(sequence))

    async def _probe(self, request: web.Request) -> web.Response:
        self._free_ended(request)
        async with self._place():
            await _read_body(request, routes.MOST_PROBE_BYTES, "a probe takes at most {} bytes")
            return self._response(await self._workers.run(lambda items: items, b""))

    async def _infer(self, request: web.Request) -> web.Response:
        self._free_ended(request)
        theirs = (
            request.headers.get(routes.FINGERPRINT_HEADER),
            request.headers.get(routes.SETTINGS_HEADER, self._settings),
        )
        if theirs != (self._fingerprint, self._settings):
            raise web.HTTPConflict(text=f"fingerprint mismatch: this server has {self._description['model']}")
        async with self._place():
            served = await self._served_for(request)
            resized, tail = routes.OTHER_SIZES.items() <= dict(request.query).items(), served.tail
            if not resized and all(part.static for part in tail.parts):  # the cut says how large the body can be
                most_bytes = sum(part.size_bytes + _HEADER_BYTES for part in tail.sent_parts)
                limit = most_bytes, "this cut takes at most {} bytes, unless the query has sizes=other"
            else:
                limit = routes.MOST_BODY_BYTES, "this cut takes at most {} bytes"
            self._metrics.received.inc(len(body := await _read_body(request, *limit)))
            if resized and not tail.resizable.settled:  # so that tracing for them is not taken for computing
                await self._exclusively(tail.resizable.get)
            done = await self._answer(served, body, resized)
        self._metrics.queue.observe(done.queue_ms / 1e3)
        self._metrics.compute.observe(done.work_ms / 1e3)
        self._metrics.batch.observe(done.batch)
        return self._response(done)

    async def _served_for(self, request: web.Request) -> ServedTail:
        """One that is ready is found without waiting for a worker."""
        key = _tail_key(request)
        served = self._served.get(key) or await self._exclusively(lambda: ServedTail(self._splitter, self.tail(*key)))
        served = self._served.setdefault(key, served)
        self._served.move_to_end(key)
        if len(self._served) > self._cached_tails:
            self._served.popitem(last=False)
        return served

    @torch.no_grad()
    def _example_body(self, cut: str, encoding: str) -> bytes:
        return protocol.pack(self._splitter.example.run(self._splitter.split(cut, encoding)[0]))

    async def _answer(self, served: ServedTail, body: bytes, resized: bool) -> Done:
        kind = served if served.batches and not resized else None
        return await self._workers.run(partial(_compute, served, resized), body, kind, bool(served.tail.caches))

    async def _exclusively(self, function: Callable[[], T]) -> T:
        """For what may trace: torch.export changes settings that all threads share."""
        return (await self._workers.run(lambda _: [function()], None, exclusive=True)).result

    def _response(self, done: Done) -> web.Response:
        times = {routes.SERVER_MS_HEADER: f"{done.work_ms:.4f}", routes.QUEUE_MS_HEADER: f"{done.queue_ms:.4f}"}
        headers = {routes.FINGERPRINT_HEADER: self._fingerprint, **times}
        return web.Response(body=done.result, headers=headers, content_type="application/octet-stream")


def _tail_key(request: web.Request) -> tuple[str, str]:
    return request.query.get("cut", ""), request.query.get("encoding", "float32")


def _compute(served: ServedTail, resized: bool, bodies: Sequence[bytes]) -> list[bytes | InputError]:
    with torch.no_grad():
        return served.answers(bodies, resized)


async def _read_body(request: web.Request, most_bytes: int, refusal: str) -> bytes:
    """More than `most_bytes` is never read."""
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
    raise web.HTTPRequestEntityTooLarge(most_bytes, len(body), text=refusal.format(most_bytes))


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
    workers: int = 1,
    batch: int = BATCH,
    cache_mb: float = CACHE_MB,
) -> None:
    """Serve a model's tail, for any cut and encoding, until interrupted. Accepted requests are then finished.

    Args:
        splitter: Of the same model, weights and example shapes as the clients'.
        name: What to call the model in answers and errors.
        host: The address to listen on. Anything but loopback needs a token.
        port: 0 takes a free one.
        token: A secret that clients must send.
        queue: How many requests may wait; more are turned away.
        cached_tails: How many tails are kept ready.
        ready: Called with the port once it accepts requests.
        workers: How many batches are computed at once. They share torch's threads.
        batch: How many requests that wait at one cut may be computed as one.
        cache_mb: The memory for all sequences' caches, in MB. Past it, those that have waited longest are dropped.

    Raises:
        InputError: It cannot listen there, or may not without a token.
    """
    with listen(host, port, token) as listener:
        service = TailService(splitter, name, token, queue, cached_tails, workers, batch, cache_mb)
        with suppress(KeyboardInterrupt):
            asyncio.run(_run(service, listener, ready))


async def _run(service: TailService, listener: socket.socket, ready: Callable[[int], None]) -> None:
    """Not aiohttp's run_app, which stops reading the bodies that are still on their way when it shuts down."""
    runner = web.AppRunner(service.application(), access_log=None, shutdown_timeout=2, handler_cancellation=True)
    await runner.setup()
    await (site := web.SockSite(runner, listener)).start()
    stopped = asyncio.Event()
    with suppress(NotImplementedError, RuntimeError):  # on Windows, or off the main thread
        asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, stopped.set)
    try:
        ready(listener.getsockname()[1])
        await stopped.wait()
    finally:  # Ctrl-C cancels this task, and a second one ends the wait below
        with suppress(NotImplementedError):  # asyncio would leave a caller hanging whom it accepts as it closes
            asyncio.get_running_loop().remove_reader(listener)
            await asyncio.sleep(_LAST_ACCEPTS_S)
        await site.stop()
        await service.drain()
        await runner.cleanup()
