"""Admission control: a request's device and deadline, the bounded queue, and the answer to a request that is shed."""

import asyncio
import math
import time
from collections import Counter
from collections.abc import AsyncIterator, Hashable, Iterator
from contextlib import asynccontextmanager, contextmanager

from aiohttp import web

from splitcore.errors import InputError, shorten
from splitcore.scheduler import OVER_FAIR_SHARE, QUEUE_FULL, TOO_LATE
from splitplan.runtime import protocol
from splitplan.server.workers import RequestContext, Shed, Workers

_DEVICE_CHARACTERS = 64
_LAST_REQUESTS_S = 0.25  # a balancer goes on using the connections that it has, and would lose what is on its way
_EXPLAINED = {
    TOO_LATE: "the server cannot answer within the deadline",
    OVER_FAIR_SHARE: "the server is overloaded, and this device has had more than its share",
    QUEUE_FULL: "the queue is full",
}


def context_of(request: web.Request) -> RequestContext:
    """A client that does not name itself is known by its address."""
    stated = request.headers.get(protocol.DEADLINE_HEADER, "inf")
    try:
        left_ms = float(stated)
    except ValueError:
        left_ms = math.nan
    if math.isnan(left_ms):
        raise InputError(f"{protocol.DEADLINE_HEADER} should be a number of milliseconds, found {shorten(stated)}")
    device = request.remote, request.headers.get(protocol.DEVICE_HEADER, "")[:_DEVICE_CHARACTERS]
    return RequestContext(device, time.perf_counter() + left_ms / 1e3)


def shed_response(reason: str) -> web.HTTPException:
    return web.HTTPServiceUnavailable(
        text=_EXPLAINED[reason], headers={"Retry-After": "1", protocol.SHED_HEADER: reason}
    )


class AdmissionControl:
    """A request holds a slot from its first byte to its answer. With none free, the device with most gives one up."""

    def __init__(self, slots: int, workers: Workers) -> None:
        self._slots, self._workers, self._held = slots, workers, Counter[Hashable]()
        self._uploads: dict[asyncio.Timeout, Hashable] = {}  # with their devices, the oldest first
        self.admitted, self.closing, self._answered_s = 0, False, -math.inf

    @contextmanager
    def admit(self, device: Hashable) -> Iterator[None]:
        if self.admitted >= self._slots and not self._evict_for(device):
            self._workers.count_rejection()
            raise Shed(QUEUE_FULL)
        self.admitted += 1
        self._held[device] += 1
        try:
            yield
        finally:
            self.admitted, self._answered_s = self.admitted - 1, time.perf_counter()
            self._held[device] -= 1
            if not self._held[device]:
                del self._held[device]

    @asynccontextmanager
    async def uploading(self, device: Hashable) -> AsyncIterator[None]:
        """For a request that holds a slot and is no job yet, so that it too can be evicted."""
        try:
            async with asyncio.timeout(None) as ending:
                self._uploads[ending] = device
                yield
        except TimeoutError:
            self._workers.count_rejection()
            raise Shed(QUEUE_FULL) from None
        finally:
            self._uploads.pop(ending, None)

    def _evict_for(self, device: Hashable) -> bool:
        """Shed a request of the device that holds most slots, if it has two more than this one."""
        holder, most = self._held.most_common(1)[0]
        return most > self._held[device] + 1 and (self._end_upload_of(holder) or self._workers.shed_last_of(holder))

    def _end_upload_of(self, device: Hashable) -> bool:
        """Its oldest, which is the likeliest to have stalled. False if it has none."""
        ending = next((each for each, owner in self._uploads.items() if owner == device), None)
        if ending:
            del self._uploads[ending]
            ending.reschedule(0)
        return ending is not None

    async def drain(self) -> None:
        """Return once all is answered, and the connections that are still open have been idle for a moment."""
        while self.admitted or time.perf_counter() < self._answered_s + _LAST_REQUESTS_S:
            await asyncio.sleep(0.01)
