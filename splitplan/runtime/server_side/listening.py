"""A server's life: bind, serve until interrupted, and finish what was accepted."""

import asyncio
import ipaddress
import signal
import socket
from collections.abc import Callable
from contextlib import suppress

from aiohttp import web

from profiler.splitting.halves import Splitter
from splitcore.errors import InputError
from splitplan.runtime.server_side.service import BATCH, CACHE_MB, CACHED_TAILS, QUEUE, TailService

_LAST_ACCEPTS_S = 0.01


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
    other_sizes: bool = False,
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
        other_sizes: Trace for other lengths and batch sizes now, and not when the first such request comes.

    Raises:
        InputError: It cannot listen there, or may not without a token.
    """
    with listen(host, port, token) as listener:
        service = TailService(splitter, name, token, queue, cached_tails, workers, batch, cache_mb)
        if other_sizes:
            service.trace_other_sizes()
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
