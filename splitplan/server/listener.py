"""`serve` and its listening socket: bind, serve until interrupted, and finish what was accepted."""

import asyncio
import signal
import socket
import ssl
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from aiohttp import web
from aiohttp.typedefs import Handler

from splitcore.errors import InputError
from splitcore.scheduler import BATCH, QUEUE
from splitplan.runtime.bundle import Bundle
from splitplan.runtime.pauses import without_pauses
from splitplan.runtime.protocol import allow_open_files, is_loopback, shared_token, valid_tokens
from splitplan.server.bundle_engine import BundleEngine
from splitplan.server.certificates import identity_for
from splitplan.server.engine import Engine, TailKey
from splitplan.server.log import logger
from splitplan.server.service import CACHE_MB, CACHED_TAILS, TailService

if TYPE_CHECKING:
    from profiler.halves.splitter import Splitter

_MOST_IDLE = 2048  # under TLS, asyncio keeps a buffer of 256 KiB for each
_LAST_ACCEPTS_S = 0.01


def serve(
    splitter: "Splitter | Bundle | Engine",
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
    other_sizes: bool = False,
    certificate: str | Path | None = None,
    key: str | Path | None = None,
    insecure: bool = False,
    engine: str | None = None,
    device: str = "cpu",
    tails: Sequence[TailKey] = (),
    old_token: str | None = None,
    drain_s: float = 0,
) -> None:
    """Serve a model's tail, for any cut and encoding, until interrupted. Accepted requests are then finished.

    Args:
        splitter: Of the same model, weights and example shapes as the clients'. A `Bundle` in its place needs no
            torch, and has only its own cuts and encodings.
        name: What to call the model in answers and errors.
        host: The address to listen on. Anything but loopback needs a token, and is served by TLS.
        port: 0 takes a free one.
        token: A secret that clients must send. By default SPLITPLAN_TOKEN, if that is set.
        queue: How many requests may wait; more are refused with status 503.
        cached_tails: How many tails are kept ready.
        ready: Called with the port once it accepts requests.
        workers: How many batches are computed at once. They share torch's threads.
        batch: The largest batch. Requests that wait at one cut are batched dynamically.
        cache_mb: The memory for all sequences' caches, in MB. Past it, those that have waited longest are dropped.
        other_sizes: Trace for other lengths and batch sizes now, and not when the first such request comes.
        certificate: For TLS, on loopback too, as a PEM file. Without it the server makes its own, and keeps that as
            ~/.local/state/splitplan/server.crt, or under XDG_STATE_HOME. Each `Client` then needs a copy.
        key: That certificate's private key, unless it is in the same file.
        insecure: Serve plain HTTP beyond loopback, where others can read the token and every input.
        engine: "onnxruntime" or "torch". By default SPLITPLAN_ENGINE, or else onnxruntime if that is installed, and
            the model exports and agrees with torch.
        device: Where torch computes the tails, such as "cuda".
        tails: Cuts with their encodings, to make ready at the start. The input's is, and all of a bundle's are.
        old_token: A second valid token, while devices move to the new one. By default SPLITPLAN_OLD_TOKEN.
        drain_s: After SIGTERM, go on accepting for this long while /healthz fails, for a balancer that polls it.

    Raises:
        InputError: It cannot listen there, may not without a token, cannot read or keep its certificate, or
            cannot run the model on that engine or device.
    """
    if min(queue, cached_tails, workers, batch) < 1:
        raise InputError("the queue, the cached tails, the workers and the batch must each be 1 or more")
    if not cache_mb > 0:
        raise InputError(f"the memory for caches must be above 0 MB, found {cache_mb}")
    with listen(host, port, token) as bound:  # only to fail early; kept open, it would leave callers waiting
        identity = identity_for(bound.on_loopback, certificate, key, insecure)
    tokens = valid_tokens(token, old_token)
    running = splitter if isinstance(splitter, Engine) else engine_for(splitter, engine, device, workers)
    if running.remark:
        logger.info("%s", running.remark)
    service = TailService(running, name, tokens, queue, cached_tails, workers, batch, cache_mb)
    service.prepare([*running.first_tails[:cached_tails], *tails], other_sizes)
    with without_pauses(), listen(host, port, token) as listener, suppress(KeyboardInterrupt):
        logger.info("serving %s with %s on %s:%s", name, running.name, *listener.getsockname()[:2])
        asyncio.run(_run(service, listener, identity.context if identity else None, ready, drain_s))


def engine_for(source: "Splitter | Bundle", engine: str | None, device: str, workers: int) -> Engine:
    if isinstance(source, Bundle):
        return BundleEngine(source, engine, device)
    from splitplan.server.model_engines import model_engine

    return model_engine(source, engine, device, workers)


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


async def _run(
    service: TailService,
    listener: Listener,
    context: ssl.SSLContext | None,
    ready: Callable[[int], None],
    drain_s: float,
) -> None:
    """Not aiohttp's run_app, which stops reading the bodies that are still on their way when it shuts down."""
    application = service.application(listener.keep_while_answering)
    runner = web.AppRunner(
        application, logger=service.log.for_aiohttp(), access_log=None, shutdown_timeout=2, handler_cancellation=True
    )
    await runner.setup()
    await (site := web.SockSite(runner, listener, ssl_context=context)).start()
    stopped = asyncio.Event()
    with suppress(NotImplementedError, RuntimeError):  # on Windows, or off the main thread
        asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, stopped.set)
    try:
        ready(listener.getsockname()[1])
        await stopped.wait()
        service.admission.closing = True
        await asyncio.sleep(drain_s)
    finally:  # Ctrl-C cancels this task, and a second one ends the wait below
        service.admission.closing = True
        logger.info("stopping, with %d requests to finish", service.admission.admitted)
        with suppress(NotImplementedError):  # asyncio would leave a caller hanging whom it accepts as it closes
            asyncio.get_running_loop().remove_reader(listener)
            await asyncio.sleep(_LAST_ACCEPTS_S)
        await site.stop()
        await service.admission.drain()
        service.log.flush()
        await runner.cleanup()


def listen(host: str, port: int, token: str | None) -> Listener:
    """Bind, without accepting yet. Anything but loopback needs a token."""
    try:
        family, _, _, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        on_loopback = is_loopback(str(address[0]))
        if not shared_token(token) and not on_loopback:
            raise InputError(f"listening on {host} needs a token: set SPLITPLAN_TOKEN, or pass --token")
        return Listener(socket.create_server(address, family=family), on_loopback)
    except (OSError, OverflowError, UnicodeError) as error:
        raise InputError(f"cannot listen on {host}:{port}: {error}") from None
