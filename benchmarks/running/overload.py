"""A server with far more requests than it can answer in time: what it still answers, and its memory."""

import asyncio
import os
import secrets
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import median

import aiohttp
import numpy as np
import torch

import profiler
from benchmarks.common import REPEATS, conclude, print_table, server_process, spread
from profiler.inputs.images import synthetic_images
from splitplan.client.client import Client
from splitplan.runtime import protocol as routes
from splitplan.runtime import serialization

_DEADLINE_S, _ON_TIME, _TIMES_THE_LOAD = 0.2, 0.99, 4
_RUN_S, _WARM_UP_S, _LONE_S, _INPUTS = 8, 1, 2, 16
_SOAK_MINUTES = int(os.environ.get("MINUTES") or 10)


class _Load:
    """One thread, with the least work for a request, so that the cores are the server's. It checks every answer."""

    def __init__(self) -> None:
        subject, images = profiler.load_model("vgg16"), synthetic_images((3, 32, 32), _INPUTS)
        examples, splitter = [subject.with_image(images, index) for index in range(_INPUTS)], subject.splitter()
        self._cases = [
            (serialization.pack(x.run(splitter.split("input")[0])), x.run(subject.model.eval())) for x in examples
        ]
        self._splitter, self._url = splitter, ""
        self._headers = {routes.FINGERPRINT_HEADER: serialization.fingerprint(splitter)}
        self._answers: set[tuple[int, bytes]] = set()

    @contextmanager
    def new_server(self) -> Iterator[int]:
        """As a user starts it, and with nothing asked of it but a client's greeting. Yields its process's id."""
        with server_process("vgg16", "--threads", "1") as (address, pid):
            Client(self._splitter, "input", address).close()
            self._url = f"http://{address}{routes.TAIL_PATH}?cut=input"
            yield pid

    async def _ask(self, session: aiohttp.ClientSession, number: int, headers: dict[str, str]) -> bool:
        async with session.post(self._url, data=self._cases[number % _INPUTS][0], headers=headers) as reply:
            body = await reply.read()
        assert reply.status == 200 or routes.SHED_HEADER in reply.headers, body
        if reply.status == 200:
            self._answers.add((number % _INPUTS, body))
        return reply.status == 200

    def wrong_answers(self) -> int:
        pairs = [(serialization.unpack(body)[0], self._cases[index][1]) for index, body in self._answers]
        assert pairs
        return sum(not torch.allclose(found, wanted, rtol=1e-4, atol=1e-5) for found, wanted in pairs)

    def on_time_share(self, rate_hz: float, seconds: float, name: Callable[[], str] = str) -> float:
        """Of Poisson arrivals that wait for no answer."""

        async def timed(session: aiohttp.ClientSession, number: int, at_s: float) -> bool:
            left_ms = 1e3 * (at_s + _DEADLINE_S - time.perf_counter())
            terms = {routes.DEADLINE_HEADER: str(left_ms), routes.DEVICE_HEADER: name()}
            return await self._ask(session, number, terms) and time.perf_counter() <= at_s + _DEADLINE_S

        async def offer() -> float:
            gaps_s, asked = np.random.default_rng(0).exponential(1 / rate_hz, round(rate_hz * seconds)), []
            async with aiohttp.ClientSession(headers=self._headers) as session:
                for number, at_s in enumerate(time.perf_counter() + gaps_s.cumsum()):
                    await asyncio.sleep(at_s - time.perf_counter())
                    asked.append(asyncio.create_task(timed(session, number, at_s)))
                return float(np.mean((await asyncio.gather(*asked))[round(rate_hz * _WARM_UP_S) :]))

        return asyncio.run(offer())

    def lone_ms(self, headers: dict[str, str]) -> float:
        async def one_by_one() -> float:
            spans_s: list[float] = []
            async with aiohttp.ClientSession(headers=self._headers) as session:
                while sum(spans_s) < _LONE_S:
                    began_s = time.perf_counter()
                    await self._ask(session, len(spans_s), headers)
                    spans_s.append(time.perf_counter() - began_s)
            return 1e3 * median(spans_s)

        return asyncio.run(one_by_one())

    def most_rate_hz(self) -> float:
        low, high = 20.0, 320.0
        while high > 1.1 * low:
            middle = (low * high) ** 0.5
            with self.new_server():
                holds = self.on_time_share(middle, _RUN_S) >= _ON_TIME
            low, high = (middle, high) if holds else (low, middle)
        return low


def _resident_mb(pid: int) -> float:
    return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6


@torch.no_grad()
def main() -> None:
    torch.set_num_threads(1)
    load, found = _Load(), dict[str, list[float]]()
    for _ in range(REPEATS):
        held_hz = load.most_rate_hz()
        with load.new_server():
            on_time_hz = _TIMES_THE_LOAD * held_hz * load.on_time_share(_TIMES_THE_LOAD * held_hz, _RUN_S)
            figures = {
                "Requests a second that it holds, with 99% on time": held_hz,
                "Answers on time a second at four times that": on_time_hz,
                "The second over the first, %": 100 * on_time_hz / held_hz,
                "A lone client's ms, with no deadline": load.lone_ms({}),
                "With one": load.lone_ms({routes.DEADLINE_HEADER: str(1e3 * _DEADLINE_S)}),
            }
        found = {key: [*found.get(key, ()), value] for key, value in figures.items()}
    print_table(["", "`vgg16`"], [[key, spread(values, ".1f")] for key, values in found.items()])
    held, _, kept, plain_ms, with_deadline_ms = map(median, found.values())
    memory_mb = []
    with load.new_server() as pid:
        for _ in range(_SOAK_MINUTES):  # each request is from a device never seen before, which is the worst case
            load.on_time_share(_TIMES_THE_LOAD * held, 60, lambda: secrets.token_hex(8))
            memory_mb.append(_resident_mb(pid))
    print(f"The server's MB after each minute of that overload: {', '.join(f'{x:.0f}' for x in memory_mb)}\n")
    conclude(
        {
            "80% of the answers on time at four times the load": kept >= 80,
            "no answer is wrong": load.wrong_answers() == 0,
            "a deadline slows a lone client by under 15%": with_deadline_ms <= 1.15 * plain_ms,
            "the memory grows by under 3% after the first minutes": max(memory_mb) <= 1.03 * max(memory_mb[:2]),
        }
    )


if __name__ == "__main__":
    main()
