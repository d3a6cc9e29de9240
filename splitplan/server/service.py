"""The HTTP routes: what a server does with each request."""

import asyncio
import hmac
import re
import time
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from profiler.codec_registry import rate_factor_of
from profiler.encodings.h264 import most_frame_bytes
from profiler.halves.lru_cache import LruCache
from splitcore.errors import InputError, InputWarning
from splitcore.scheduler import BATCH
from splitplan.runtime import protocol
from splitplan.runtime.video_halves import video_shape
from splitplan.server.admission import AdmissionControl, context_of, shed_response
from splitplan.server.engine import Engine, Tail, TailKey
from splitplan.server.log import Log
from splitplan.server.metrics import Metrics
from splitplan.server.tail_cache import TailCache
from splitplan.server.video_streams import NeedsKeyFrame, VideoStreams
from splitplan.server.workers import JobResult, Shed, Workers

CACHED_TAILS, CACHE_MB = 32, 2000
_IDLE_S, _UPLOAD_S = 3.0, 300.0  # a body may pause for this long, and take this long in all
_HEADER_BYTES = 1024  # allowed for each tensor of a body, on top of its data


class TailService:
    """Requests wait for the workers in a bounded queue. Of the `tokens`, the first is the present one."""

    def __init__(
        self,
        engine: Engine,
        name: str,
        tokens: Sequence[str],
        queue: int,
        cached_tails: int,
        workers: int = 1,
        batch: int = BATCH,
        cache_mb: float = CACHE_MB,
    ) -> None:
        self._caches: LruCache[Any] = LruCache(1e6 * cache_mb, fewest=0, remedy=" (--cache-mb)")
        self._engine, self._tokens, self._most_batch = engine, tokens, batch
        self._workers, self.log = Workers(workers, batch, engine.start_thread), Log()
        self.tails = TailCache(engine, self._workers, cached_tails, batch, self._caches, self.log)
        self._videos = VideoStreams(self._caches)
        self.admission = AdmissionControl(queue, self._workers)
        self._metrics = Metrics(lambda: self.admission.admitted, self._caches)
        self._description = {
            "protocol": protocol.VERSION,
            "model": name,
            "engine": engine.name,
            "fingerprint": engine.fingerprint,
            "settings": engine.settings,
            "layer_ms": self._workers.threads.submit(engine.time_layers).result(),  # also the workers' warm-up
            "limits": {"workers": workers, "batch": batch, "queue": queue},
        }

    def prepare(self, keys: Sequence[TailKey], other_sizes: bool) -> None:
        """Make these tails ready before the first request. Tracing for other sizes is done once for all cuts."""
        tails = [self.tails.prepared(key).tail for key in keys]
        if other_sizes and tails and (failure := self._workers.threads.submit(tails[0].trace).result()):
            warnings.warn(f"the model takes only the example's sizes: {failure}", InputWarning, 3)

    def application(self, outermost: Middleware) -> web.Application:
        app = web.Application(middlewares=[outermost, self._guard], handler_args={"auto_decompress": False})
        app.router.add_get(protocol.MODEL_PATH, self._describe)
        app.router.add_get(protocol.HEALTH_PATH, self._health)
        app.router.add_get(protocol.METRICS_PATH, self._report)
        app.router.add_post(protocol.TAIL_PATH, self._infer)
        app.router.add_post(protocol.PROBE_PATH, self._probe)
        return app

    @web.middleware
    async def _guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        """Turns our errors into HTTP's, and logs and counts them."""
        status, answer = 499, web.StreamResponse()  # as nginx calls it when the client hangs up
        try:
            status = (answer := await self._checked(request, handler)).status
            return answer
        except web.HTTPException as refusal:
            status, reason = (answer := refusal).status, refusal.headers.get(protocol.SHED_HEADER, "")
            if reason:
                self._metrics.shed.labels(reason).inc(request.path == protocol.TAIL_PATH)
            self.log.warning(f"{status} {reason}", f"refused {request.remote} with {status}: {refusal.text}")
            raise
        except Exception:
            status = 500
            raise
        finally:
            if self.admission.closing:  # so that the next request looks for another server
                answer.force_close()
            if request.path == protocol.TAIL_PATH:
                self._metrics.requests.labels(status).inc()

    async def _checked(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        if self._tokens and request.path != protocol.HEALTH_PATH:
            present, *earlier = (_has_token(request, token) for token in self._tokens)
            if not (present or any(earlier)):
                raise web.HTTPUnauthorized(text="the token is missing or wrong", headers={"WWW-Authenticate": "Bearer"})
            if not present:
                self.log.info("old token", f"{request.remote} still sends the old token")
        theirs = request.headers.get(protocol.VERSION_HEADER, protocol.VERSION)  # curl need not send it
        if conflict := protocol.version_conflict(theirs, protocol.VERSION):
            raise web.HTTPUpgradeRequired(text=conflict)
        try:
            return await handler(request)
        except InputError as error:
            raise web.HTTPBadRequest(text=str(error)) from None
        except NeedsKeyFrame:
            raise web.HTTPPreconditionFailed(text="a frame before this one is missing; send a key frame") from None
        except Shed as shed:
            raise shed_response(str(shed)) from None

    async def _health(self, request: web.Request) -> web.Response:
        return web.Response(text="closing", status=503) if self.admission.closing else web.Response(text="ok")

    async def _report(self, request: web.Request) -> web.Response:
        return web.Response(body=generate_latest(self._metrics.registry), headers={"Content-Type": CONTENT_TYPE_LATEST})

    async def _describe(self, request: web.Request) -> web.Response:
        if protocol.FINGERPRINT_HEADER in request.headers and not self._is_ours(request):
            self.log.warning("other model", f"{request.remote} has another model than {self._description['model']}")
        if "cut" not in request.query:
            return web.json_response(self._description)
        with self.admission.admit(context_of(request).device):
            served = await self.tails.get(_tail_key(request))
            _video_shape(request, served.tail)
            found: dict[str, Any] = {"tail_ms": await self.tails.warm_ms(served)}
            if "batches" in request.query:
                found["batch_ms"] = await self.tails.exclusively(partial(served.timed_pass, self._most_batch))
        return web.json_response(self._description | found)

    def _is_ours(self, request: web.Request) -> bool:
        settings = request.headers.get(protocol.SETTINGS_HEADER, self._engine.settings)  # the header is optional
        fingerprint = request.headers.get(protocol.FINGERPRINT_HEADER)
        return (fingerprint, settings) == (self._engine.fingerprint, self._engine.settings)

    def _free_ended(self, request: web.Request) -> None:
        for sequence in re.findall(r"[0-9]{1,20}", request.headers.get(protocol.ENDED_HEADER, "")):
            self._caches.drop(int(sequence))

    async def _probe(self, request: web.Request) -> web.Response:
        self._free_ended(request)
        with self.admission.admit(device := context_of(request).device):
            async with self.admission.uploading(device):
                await _read_body(request, protocol.MOST_PROBE_BYTES, "a probe takes at most {} bytes")
            return self._response(await self._workers.run(lambda items: items, b""))

    async def _infer(self, request: web.Request) -> web.Response:
        self._free_ended(request)
        if not self._is_ours(request):
            raise web.HTTPConflict(text=f"fingerprint mismatch: this server has {self._description['model']}")
        resized = protocol.OTHER_SIZES.items() <= dict(request.query).items()
        with self.admission.admit((context := context_of(request)).device):
            async with self.admission.uploading(context.device):
                served = await self.tails.get(_tail_key(request))
                shape, decode_ms = _video_shape(request, served.tail), 0.0
                body = await _read_body(request, *_body_limit(served.tail, resized, shape))
                self._metrics.received.inc(len(body))
                if shape:
                    body, decode_ms = await self._videos.decoded(body, shape)
            done = await self.tails.answer(served, body, resized, context)
        done = done._replace(work_ms=done.work_ms + decode_ms)
        self._metrics.late.inc(time.perf_counter() > context.due_s)
        self._metrics.queue.observe(done.queue_ms / 1e3)
        self._metrics.compute.observe(done.work_ms / 1e3)
        self._metrics.batch.observe(done.batch)
        return self._response(done)

    def _response(self, done: JobResult) -> web.Response:
        headers = {
            protocol.FINGERPRINT_HEADER: self._engine.fingerprint,
            protocol.BATCH_HEADER: str(done.batch),
            protocol.SERVER_MS_HEADER: f"{done.work_ms:.4f}",
            protocol.QUEUE_MS_HEADER: f"{done.queue_ms:.4f}",
            protocol.SHED_SHARE_HEADER: f"{self._workers.shed_share:.2f}",
        }
        return web.Response(body=done.result, headers=headers, content_type="application/octet-stream")


def _has_token(request: web.Request, token: str) -> bool:
    scheme, _, offered = request.headers.get("Authorization", "").partition(" ")
    return scheme.lower() == "bearer" and hmac.compare_digest(offered.strip().encode(errors="replace"), token.encode())


def _video_shape(request: web.Request, tail: Tail) -> Sequence[int] | None:
    """None unless the request's encoding is a video's. Raises if this tail cannot take one."""
    cut, encoding = _tail_key(request)
    return video_shape(cut, encoding, tail.image_shape) if rate_factor_of(encoding) else None


def _body_limit(tail: Tail, resized: bool, frame_shape: Sequence[int] | None) -> tuple[int, str]:
    """The most bytes, and the words for a body that has more."""
    if frame_shape:
        return most_frame_bytes(frame_shape), "a frame takes at most {} bytes"
    if resized or tail.most_bytes is None:
        return protocol.MOST_BODY_BYTES, "this cut takes at most {} bytes"
    most_bytes = tail.most_bytes + tail.tensors * _HEADER_BYTES
    return most_bytes, "this cut takes at most {} bytes, unless the query has sizes=other"


def _tail_key(request: web.Request) -> TailKey:
    return request.query.get("cut", ""), request.query.get("encoding", "float32")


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
