"""At the server's door: who asks and by when, whether there is a place, and how a refusal is worded."""

import asyncio
import math
import time
from collections import Counter
from collections.abc import AsyncIterator, Hashable, Iterator
from contextlib import asynccontextmanager, contextmanager

from aiohttp import web

from splitcore.errors import InputError, shorten
from splitcore.scheduler import CROWDING, QUEUE_FULL, TOO_LATE
from splitplan.runtime import protocol
from splitplan.server.workers import Shed, Terms, Workers

_DEVICE_CHARACTERS = 64
_EXPLAINED = {
    TOO_LATE: "the server cannot answer within the deadline",
    CROWDING: "the server is overloaded, and this device has had more than its share",
    QUEUE_FULL: "the queue is full",
}


def terms_of(request: web.Request) -> Terms:
    """A client that does not name itself is known by its address."""
    stated = request.headers.get(protocol.DEADLINE_HEADER, "inf")
    try:
        left_ms = float(stated)
    except ValueError:
        left_ms = math.nan
    if math.isnan(left_ms):
        raise InputError(f"{protocol.DEADLINE_HEADER} should be a number of milliseconds, found {shorten(stated)}")
    device = request.remote, request.headers.get(protocol.DEVICE_HEADER, "")[:_DEVICE_CHARACTERS]
    return Terms(device, time.perf_counter() + left_ms / 1e3)


def refusal(reason: str) -> web.HTTPException:
    return web.HTTPServiceUnavailable(
        text=_EXPLAINED[reason], headers={"Retry-After": "1", protocol.SHED_HEADER: reason}
    )


class Places:
    """A request holds one from its first byte to its answer. When all are held, whoever holds most gives one up."""

    def __init__(self, count: int, workers: Workers) -> None:
        self._count, self._workers, self._held = count, workers, Counter[Hashable]()
        self._uploads: dict[asyncio.Timeout, Hashable] = {}  # with their devices, the oldest first
        self.taken, self.closing = 0, False

    @contextmanager
    def one_for(self, device: Hashable) -> Iterator[None]:
        if self.closing:
            raise web.HTTPServiceUnavailable(text="the server is shutting down", headers={"Retry-After": "1"})
        if self.taken >= self._count:
            holder, most = self._held.most_common(1)[0]
            if most <= self._held[device] + 1 or not (
                self._end_upload_of(holder) or self._workers.shed_last_of(holder)
            ):
                self._workers.count_one_turned_away()
                raise Shed(QUEUE_FULL)
        self.taken += 1
        self._held[device] += 1
        try:
            yield
        finally:
            self.taken -= 1
            self._held[device] -= 1
            if not self._held[device]:
                del self._held[device]

    @asynccontextmanager
    async def uploading(self, device: Hashable) -> AsyncIterator[None]:
        """For a request that holds a place and is no job yet, so that it too can be made to give that up."""
        try:
            async with asyncio.timeout(None) as ending:
                self._uploads[ending] = device
                yield
        except TimeoutError:
            self._workers.count_one_turned_away()
            raise Shed(QUEUE_FULL) from None
        finally:
            self._uploads.pop(ending, None)

    def _end_upload_of(self, device: Hashable) -> bool:
        """Its oldest, which is the likeliest to have stalled. False if it has none."""
        ending = next((each for each, owner in self._uploads.items() if owner == device), None)
        if ending:
            del self._uploads[ending]
            ending.reschedule(0)
        return ending is not None

    async def drain(self) -> None:
        self.closing = True
        while self.taken:
            await asyncio.sleep(0.01)
