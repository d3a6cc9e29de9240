"""The HTTP routes: what a server does with each request."""

import asyncio
import hmac
import re
import time
import warnings
from collections import OrderedDict
from collections.abc import Callable, Coroutine, Hashable, Sequence
from contextlib import suppress
from functools import partial
from statistics import median
from typing import Any, TypeVar

import torch
from aiohttp import web
from aiohttp.typedefs import Handler, Middleware
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from profiler.halves.kv_cache import DecodingStep, LruCache, TailCaches
from profiler.halves.splitter import Splitter, Tail
from profiler.measurement.timing import REST_S, time_layers
from splitcore.errors import InputError, InputWarning
from splitcore.scheduler import BATCH
from splitplan.runtime import protocol, serialization
from splitplan.server.admission import AdmissionControl, context_of, shed_response
from splitplan.server.metrics import Metrics
from splitplan.server.tails import ServedTail, learn_times, timed_pass
from splitplan.server.workers import NO_CONTEXT, JobResult, RequestContext, Shed, Workers

T = TypeVar("T")

CACHED_TAILS, CACHE_MB = 32, 2000
_IDLE_S, _UPLOAD_S = 3.0, 300.0  # a body may pause for this long, and take this long in all
_HEADER_BYTES = 1024  # allowed for each tensor of a body, on top of its data
_WARM_UP_RUNS = 3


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
        self._caches: LruCache[Any] = LruCache(1e6 * cache_mb, fewest=0, remedy=" (--cache-mb)")
        self._token, self._splitter, self._cached_tails = protocol.shared_token(token), splitter, cached_tails
        self._served: OrderedDict[tuple[str, str], ServedTail] = OrderedDict()
        self._under_way: dict[Hashable, asyncio.Task[Any]] = {}
        threads_each = max(torch.get_num_threads() // workers, 1)
        self._workers = Workers(workers, batch, partial(torch.set_num_threads, threads_each))
        self._admission, self._most_batch = AdmissionControl(queue, self._workers), batch
        self._metrics = Metrics(lambda: self._admission.admitted, self._caches)
        self._workers.threads.submit(time_layers, splitter.network, torch.device("cpu")).result()  # also the warm-up
        layer_ms = {layer.name: layer.time_ms for layer in splitter.network.layers}
        self._fingerprint, self._settings = serialization.fingerprint(splitter), serialization.settings(splitter)
        self._description = {
            "protocol": protocol.VERSION,
            "model": name,
            "fingerprint": self._fingerprint,
            "settings": self._settings,
            "layer_ms": layer_ms,
            "limits": {"workers": workers, "batch": batch, "queue": queue},
        }

    def tail(self, cut: str, encoding: str) -> Tail:
        """Make it ready before the first request. Not while serving."""
        key = cut, encoding
        served = self._served.get(key) or self._workers.threads.submit(self._split, *key).result()
        return self._cached(key, served).tail

    def trace_other_sizes(self) -> None:
        """Once for all cuts. Not while serving."""
        resizable = self.tail(self._splitter.cuts[0], "float32").resizable
        if self._workers.threads.submit(resizable.get).result() is None:
            warnings.warn(f"the model takes only the example's sizes: {resizable.failure}", InputWarning, 3)

    def _split(self, cut: str, encoding: str) -> ServedTail:
        tail = self._splitter.split(cut, encoding)[1]
        tail.caches = tail.caches and TailCaches(self._caches, (cut, encoding))
        served = ServedTail(self._splitter, tail)
        if served.batches:
            with suppress(InputError):  # the example may not suit this encoding, where other inputs do
                served.example_body = self._example_body(cut, encoding)
                learn_times(served, self._most_batch)
        return served

    def _cached(self, key: tuple[str, str], served: ServedTail) -> ServedTail:
        """Put it in the cache of tails, which evicts the least recently used."""
        self._served[key] = served
        self._served.move_to_end(key)
        if len(self._served) > self._cached_tails:
            self._served.popitem(last=False)
        return served

    def application(self, outermost: Middleware) -> web.Application:
        app = web.Application(middlewares=[outermost, self._guard], handler_args={"auto_decompress": False})
        app.router.add_get(protocol.MODEL_PATH, self._describe)
        app.router.add_get(protocol.HEALTH_PATH, self._health)
        app.router.add_get(protocol.METRICS_PATH, self._report)
        app.router.add_post(protocol.TAIL_PATH, self._infer)
        app.router.add_post(protocol.PROBE_PATH, self._probe)
        return app

    async def drain(self) -> None:
        """Refuse new requests, and return once the admitted ones are answered."""
        await self._admission.drain()

    @web.middleware
    async def _guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        """Checks the token and the protocol's version, turns our errors into HTTP's, and counts the statuses."""
        status = 499  # as nginx calls it when the client hangs up
        try:
            if self._token and request.path != protocol.HEALTH_PATH and not _has_token(request, self._token):
                raise web.HTTPUnauthorized(text="the token is missing or wrong", headers={"WWW-Authenticate": "Bearer"})
            theirs = request.headers.get(protocol.VERSION_HEADER, protocol.VERSION)  # curl need not send it
            if conflict := protocol.version_conflict(theirs, protocol.VERSION):
                raise web.HTTPUpgradeRequired(text=conflict)
            status = (response := await handler(request)).status
            return response
        except InputError as error:
            status = 400
            raise web.HTTPBadRequest(text=str(error)) from None
        except Shed as shed:
            status = (refused := shed_response(str(shed))).status
            self._metrics.shed.labels(str(shed)).inc(request.path == protocol.TAIL_PATH)
            raise refused from None
        except Exception as error:
            status = error.status if isinstance(error, web.HTTPException) else 500
            raise
        finally:
            if request.path == protocol.TAIL_PATH:
                self._metrics.requests.labels(status).inc()

    async def _health(self, request: web.Request) -> web.Response:
        return web.Response(text="closing", status=503) if self._admission.closing else web.Response(text="ok")

    async def _report(self, request: web.Request) -> web.Response:
        return web.Response(body=generate_latest(self._metrics.registry), headers={"Content-Type": CONTENT_TYPE_LATEST})

    async def _describe(self, request: web.Request) -> web.Response:
        if "cut" not in request.query:
            return web.json_response(self._description)
        with self._admission.admit(context_of(request).device):
            served = await self._served_for(request)
            if served.warm_ms is None:
                await self._single_flight(served, partial(self._warm_up, served, _tail_key(request)))
            found: dict[str, Any] = {"tail_ms": served.warm_ms}
            if "batches" in request.query:
                found["batch_ms"] = await self._exclusively(partial(timed_pass, served, self._most_batch))
        return web.json_response(self._description | found)

    async def _warm_up(self, served: ServedTail, key: tuple[str, str]) -> None:
        served.example_body = body = served.example_body or await self._exclusively(partial(self._example_body, *key))
        resized, times_ms = await self._exclusively(lambda: served.tail.keeps_cache), []
        for _ in range(1 + _WARM_UP_RUNS):  # after a rest, as a lone device's requests find it
            times_ms.append((await self._answer(served, body, resized)).work_ms)
            await asyncio.sleep(REST_S)
        if resized:
            self._caches.drop(DecodingStep.of(serialization.unpack(body)).sequence)
        served.warm_ms = median(times_ms[1:])

    def _free_ended(self, request: web.Request) -> None:
        for sequence in re.findall(r"[0-9]{1,20}", request.headers.get(protocol.ENDED_HEADER, "")):
            self._caches.drop(int(sequence))

    async def _probe(self, request: web.Request) -> web.Response:
        self._free_ended(request)
        with self._admission.admit(device := context_of(request).device):
            async with self._admission.uploading(device):
                await _read_body(request, protocol.MOST_PROBE_BYTES, "a probe takes at most {} bytes")
            return self._response(await self._workers.run(lambda items: items, b""))

    async def _infer(self, request: web.Request) -> web.Response:
        self._free_ended(request)
        fingerprint = request.headers.get(protocol.FINGERPRINT_HEADER)
        settings = request.headers.get(protocol.SETTINGS_HEADER, self._settings)  # the header is optional
        if (fingerprint, settings) != (self._fingerprint, self._settings):
            raise web.HTTPConflict(text=f"fingerprint mismatch: this server has {self._description['model']}")
        resized = protocol.OTHER_SIZES.items() <= dict(request.query).items()
        with self._admission.admit((context := context_of(request)).device):
            async with self._admission.uploading(context.device):
                served = await self._served_for(request)
                body = await _read_body(request, *_body_limit(served.tail, resized))
            self._metrics.received.inc(len(body))
            if resized and not served.tail.resizable.settled:  # so that tracing for them does not count as computing
                await self._exclusively(served.tail.resizable.get)
            done = await self._answer(served, body, resized, context)
        self._metrics.late.inc(time.perf_counter() > context.due_s)
        self._metrics.queue.observe(done.queue_ms / 1e3)
        self._metrics.compute.observe(done.work_ms / 1e3)
        self._metrics.batch.observe(done.batch)
        return self._response(done)

    async def _served_for(self, request: web.Request) -> ServedTail:
        """One that is ready is found without waiting for a worker."""
        key = _tail_key(request)
        if key in self._served:
            return self._cached(key, self._served[key])
        return await self._single_flight(key, partial(self._make, key))

    async def _make(self, key: tuple[str, str]) -> ServedTail:
        return self._cached(key, await self._exclusively(partial(self._split, *key)))

    async def _single_flight(self, name: Hashable, work: Callable[[], Coroutine[Any, Any, T]]) -> T:
        """All who need the work share it. It goes on when they hang up, or one that is impatient would never get it."""

        def forget(task: asyncio.Task[T]) -> None:
            del self._under_way[name]
            if not task.cancelled():
                task.exception()  # or asyncio would log an error that nobody has waited for

        if name not in self._under_way:
            self._under_way[name] = asyncio.create_task(work())
            self._under_way[name].add_done_callback(forget)
        return await asyncio.shield(self._under_way[name])

    @torch.no_grad()
    def _example_body(self, cut: str, encoding: str) -> bytes:
        return serialization.pack(self._splitter.example.run(self._splitter.split(cut, encoding)[0]))

    async def _answer(
        self, served: ServedTail, body: bytes, resized: bool, context: RequestContext = NO_CONTEXT
    ) -> JobResult:
        kind = served if served.batches and not resized else None
        exclusive, times = bool(served.tail.caches), served.times_for(body, resized)
        return await self._workers.run(partial(_compute, served, resized), body, kind, exclusive, times, context)

    async def _exclusively(self, function: Callable[[], T]) -> T:
        """For what may trace: torch.export changes settings that all threads share."""
        return (await self._workers.run(lambda _: [function()], None, exclusive=True)).result

    def _response(self, done: JobResult) -> web.Response:
        headers = {
            protocol.FINGERPRINT_HEADER: self._fingerprint,
            protocol.BATCH_HEADER: str(done.batch),
            protocol.SERVER_MS_HEADER: f"{done.work_ms:.4f}",
            protocol.QUEUE_MS_HEADER: f"{done.queue_ms:.4f}",
            protocol.SHED_SHARE_HEADER: f"{self._workers.shed_share:.2f}",
        }
        return web.Response(body=done.result, headers=headers, content_type="application/octet-stream")


def _has_token(request: web.Request, token: str) -> bool:
    scheme, _, offered = request.headers.get("Authorization", "").partition(" ")
    return scheme.lower() == "bearer" and hmac.compare_digest(offered.strip().encode(errors="replace"), token.encode())


def _body_limit(tail: Tail, resized: bool) -> tuple[int, str]:
    """The most bytes, and the words for a body that has more."""
    if resized or not all(part.static for part in tail.parts):
        return protocol.MOST_BODY_BYTES, "this cut takes at most {} bytes"
    most_bytes = sum(part.size_bytes + _HEADER_BYTES for part in tail.sent_parts)
    return most_bytes, "this cut takes at most {} bytes, unless the query has sizes=other"


def _tail_key(request: web.Request) -> tuple[str, str]:
    return request.query.get("cut", ""), request.query.get("encoding", "float32")


def _compute(served: ServedTail, resized: bool, bodies: Sequence[bytes]) -> list[bytes | InputError]:
    with torch.no_grad():
        return served.answers(bodies, resized)


async def _read_body(request: web.Request, most_bytes: int, too_large: str) -> bytes:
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
    raise web.HTTPRequestEntityTooLarge(most_bytes, len(body), text=too_large.format(most_bytes))
