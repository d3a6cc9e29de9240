"""A load of Poisson requests at the cut `input`, with the least work for each, so that the cores are the server's."""

import asyncio
import time
from collections.abc import Callable
from statistics import median
from typing import Any

import aiohttp
import numpy as np
import torch

from profiler.calls.example import tensors_in
from profiler.calls.results import difference
from profiler.inputs.images import Images, synthetic_images
from profiler.loading.subject import Subject
from splitplan.runtime import protocol, serialization
from splitplan.runtime.pauses import without_pauses

_INPUTS, _LONE_S = 8, 1.0
_CONNECTIONS = 1024  # a server closes the longest idle of a few thousand, perhaps just as a request takes it
_REFUSALS = 503, 504  # ours, and LitServe's


def tail_url(address: str) -> str:
    return f"http://{address}{protocol.TAIL_PATH}?cut=input"


class Load:
    """It keeps every answer, to be checked against the whole model in torch."""

    @torch.no_grad()
    def __init__(self, subject: Subject, deadline_s: float, images: Images | None = None) -> None:
        images, self.deadline_s = images or synthetic_images(subject.image_shape, _INPUTS), deadline_s
        examples, self.splitter = [subject.with_image(images, x) for x in range(_INPUTS)], subject.splitter()
        head = self.splitter.split("input")[0]
        self.bodies = [serialization.pack(each.run(head)) for each in examples]
        self._wanted = [tensors_in(each.run(subject.model.eval())) for each in examples]
        self._headers = {protocol.FINGERPRINT_HEADER: serialization.fingerprint(self.splitter)}
        self._answers: set[tuple[int, bytes]] = set()

    async def _ask(self, session: aiohttp.ClientSession, url: str, number: int, headers: dict[str, str]) -> bool:
        async with session.post(url, data=self.bodies[number % _INPUTS], headers=headers) as reply:
            body = await reply.read()
        assert reply.status in (200, *_REFUSALS), body
        if reply.status == 200:
            self._answers.add((number % _INPUTS, body))
        return reply.status == 200

    def wrong_answers(self) -> int:
        assert self._answers
        return sum(bool(difference(serialization.unpack(body), self._wanted[at])) for at, body in self._answers)

    def on_time_share(
        self, url: str, rate_hz: float, seconds: float, warm_up_s: float, seed: int = 0, name: Callable[[], str] = str
    ) -> float:
        """Of the requests after the warm-up. None waits for an earlier one's answer."""

        async def timed(session: aiohttp.ClientSession, number: int, due_s: float) -> bool:
            terms = {protocol.DEADLINE_HEADER: str(1e3 * (due_s - time.perf_counter())), protocol.DEVICE_HEADER: name()}
            return await self._ask(session, url, number, terms) and time.perf_counter() <= due_s

        async def offer(session: aiohttp.ClientSession) -> float:
            times_s, asked = np.sort(np.random.default_rng(seed).uniform(0, seconds, round(rate_hz * seconds))), []
            for number, at_s in enumerate(time.perf_counter() + times_s):
                await asyncio.sleep(at_s - time.perf_counter())
                asked.append(asyncio.create_task(timed(session, number, at_s + self.deadline_s)))
            return float(np.array(await asyncio.gather(*asked))[times_s >= warm_up_s].mean())

        return self._run(offer)

    def lone_ms(self, url: str) -> float:
        async def one_by_one(session: aiohttp.ClientSession) -> float:
            spans_s: list[float] = []
            while sum(spans_s) < _LONE_S:
                began_s = time.perf_counter()
                await self._ask(session, url, len(spans_s), {})
                spans_s.append(time.perf_counter() - began_s)
            return 1e3 * median(spans_s)

        return self._run(one_by_one)

    def _run(self, talk: Callable[[aiohttp.ClientSession], Any]) -> float:
        async def in_a_session() -> float:
            async with aiohttp.ClientSession(
                headers=self._headers, connector=aiohttp.TCPConnector(limit=_CONNECTIONS)
            ) as session:
                return await talk(session)

        with without_pauses():
            return asyncio.run(in_a_session())
