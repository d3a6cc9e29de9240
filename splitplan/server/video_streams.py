"""A decoder for each camera's stream.

A frame is decoded as it arrives, before it waits its turn. So a frame that is then shed leaves no gap in its stream,
and what waits is plain pixels, which batch with every other camera's.
"""

import asyncio
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import safetensors.numpy

from profiler.encodings import h264
from profiler.halves.lru_cache import LruCache
from splitcore.errors import InputError, located

_REORDERING_S = 0.25  # a device's frames come on several connections, so one may overtake another


class NeedsKeyFrame(Exception):
    """The frames before this one have not all been decoded here."""


class VideoStreams:
    """On the event loop. The decoders share `states`, and its limit, with the caches of sequences."""

    def __init__(self, states: LruCache[Any]) -> None:
        self._states, self._advanced = states, asyncio.Condition()

    async def decoded(self, body: bytes, shape: Sequence[int]) -> tuple[bytes, float]:
        """The body that would have brought the same pixels, and the ms that decoding took."""
        with located("the H.264 stream is refused"):
            coded = h264.CodedFrame.from_bytes(body)
            async with self._advanced:
                with suppress(TimeoutError):
                    async with asyncio.timeout(_REORDERING_S * coded.may_be_early):
                        await self._advanced.wait_for(lambda: self._expected(coded.stream) >= coded.number)
                self._advanced.notify_all()  # they run once this frame has been decoded
            if coded.number and coded.number != self._expected(coded.stream):
                raise NeedsKeyFrame
            began_s = time.perf_counter()
            decoder = self._states.of(coded.stream) if coded.number else h264.Decoder(shape)
            try:
                pixels = decoder.decode(coded)
            except InputError:
                self._states.drop(coded.stream)
                raise
        self._states.keep(coded.stream, decoder, decoder.size_bytes)
        return safetensors.numpy.save({"0": pixels}), 1e3 * (time.perf_counter() - began_s)

    def _expected(self, stream: int) -> int:
        return decoder.expected if isinstance(decoder := self._states.get(stream), h264.Decoder) else 0
