"""Send a fleet's requests on the schedule of its replay, and see what becomes of them."""

import math
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack, closing
from dataclasses import dataclass

import numpy as np

from optimizer.fleets import schema
from optimizer.fleets.replaying import Requests, World
from splitcore import limits
from splitcore.progress import Progress, silent
from splitcore.traces import Trace
from splitplan.runtime.device_side.answers import NO_FAILURES, Answer
from splitplan.runtime.device_side.choosing import Way
from splitplan.runtime.device_side.client import MOST_BACKLOG
from splitplan.runtime.device_side.streaming import Frame
from splitplan.runtime.device_side.timing_batches import answering
from splitplan.runtime.trials.preparing import Bench
from splitplan.runtime.trials.standing_in import Clock, PlayedClient
from splitplan.runtime.wire.link import Turns
from splitplan.runtime.wire.open_files import allow_open_files
from splitplan.runtime.wire.session import Session

_GREETINGS_AT_ONCE = 8
_LEAD_S = 0.2  # for the threads to start
_SPARE_FILES = 64
_LAG_PERCENTILE, _LAG_OF_THE_DEADLINE, _LEAST_LAG_S = 99, 0.05, 0.005

Watcher = Callable[[int, int, Answer], None]  # the device, the number of the input, and what became of it


@dataclass(frozen=True)
class Played(Requests):
    dropped: Counter[str]  # by reason
    by_way: Counter[tuple[str, str | None]]
    lag_s: float  # how late this machine woke for all but the worst hundredth of its steps
    kept_schedule: bool

    @property
    def failures(self) -> Counter[str]:
        return Counter({reason: count for reason, count in self.dropped.items() if reason not in NO_FAILURES})


def check_count(devices: int) -> None:
    limits.check("devices that one process can play", devices, limits.PLAYED_DEVICES)


def play(
    bench: Bench,
    world: World,
    ways: Sequence[Sequence[schema.Way]],
    progress: Progress = silent,
    watcher: Watcher = lambda *_: None,
) -> Played:
    """With the ways that each device may take. It ends within a deadline or the time-out of `world.seconds`."""
    check_count(len(ways))
    trial = _Trial(bench, world, watcher)
    with ExitStack() as stack, ThreadPoolExecutor(len(ways)) as threads:
        clients = trial.connect(ways, stack, progress)
        began_s = trial.start()
        playing = [threads.submit(trial.play_one, index, client, began_s) for index, client in enumerate(clients)]
        try:
            while wait(playing, 1).not_done:
                progress(
                    "Seconds played", round(min(time.perf_counter() - began_s, world.seconds)), round(world.seconds)
                )
        finally:
            trial.stopped.set()
        for each in playing:
            each.result()
    return trial.result()


class _Trial:
    def __init__(self, bench: Bench, world: World, watcher: Watcher) -> None:
        self._bench, self._world, self._watcher, self._arrived = bench, world, watcher, world.arrived[0]
        self._latency_s, self._sessions = np.full(len(self._arrived.user), np.inf), list[Session]()
        self._counted, self._counting = self._arrived.time_s >= world.warm_up_s, threading.Lock()
        self._dropped, self._by_way = Counter[str](), Counter[tuple[str, str | None]]()
        self.stopped = threading.Event()
        self._clock = Clock(self.stopped)

    def connect(self, ways: Sequence[Sequence[schema.Way]], stack: ExitStack, progress: Progress) -> list[PlayedClient]:
        bench, world, shared = self._bench, self._world, Turns() if self._world.site.shared_uplink else None
        allow_open_files(_SPARE_FILES + sum(2 + 2 * self._backlog(index) for index in range(len(ways))))
        made = {
            (way.cut, way.encoding): bench.made(way.cut, way.encoding) for own in ways for way in own if way.encoding
        }
        with closing(session := bench.session()), answering(session.server):
            for cut, encoding in made:  # one by one, so that each tail is timed at rest
                session.rehearsed_ms(cut, encoding)

        def client(index: int) -> PlayedClient:
            stream, session = world.streams[index], self._sessions[index]
            played = {
                Way(x.cut, x.encoding, x.upload_bytes, x.device_ms, 0, math.inf): (x, made.get((x.cut, x.encoding)))  # type: ignore[arg-type]
                for x in ways[index]
            }
            return PlayedClient(stream, played, session, world.site.mean_mbps(stream), bench.timeout_s, self._clock)

        for stream, link in zip(world.streams, world.uplinks(), strict=True):
            recorded = link.rate if isinstance(link.rate, Trace) else None
            paced = stream.uplink_mbps, recorded, shared
            self._sessions.append(Session(bench.model, bench.endpoint, bench.timeout_s, *paced))
            stack.callback(self._sessions[-1].close)
        progress("Connecting", 0, 1)
        with ThreadPoolExecutor(_GREETINGS_AT_ONCE) as threads:
            return list(threads.map(client, range(len(ways))))

    def _backlog(self, index: int) -> int:
        """So large that no frame waits for an answer, even in a burst."""
        stream = self._world.streams[index]
        return min(round(8 + 3e-3 * stream.frame_rate_hz * stream.deadline_ms), MOST_BACKLOG)

    def start(self) -> float:
        began_s = time.perf_counter() + _LEAD_S
        for session, link in zip(self._sessions, self._world.uplinks(), strict=True):
            session.start_trace_at(began_s - link.offset_s)
        return began_s

    def play_one(self, index: int, client: PlayedClient, began_s: float) -> None:
        own = np.flatnonzero(self._arrived.user == index).tolist()

        def frames() -> Iterator[Frame]:
            for at in own:
                self._clock.sleep_until(taken_s := began_s + self._arrived.time_s[at])
                if self.stopped.is_set():
                    return
                yield Frame((at,), taken_s=taken_s)

        for at, answer in zip(own, client.stream(frames(), self._backlog(index)), strict=False):
            self._watcher(index, at, answer)
            self._latency_s[at] = math.inf if answer.dropped else answer.latency_ms / 1e3
            if self._counted[at]:
                with self._counting:
                    self._by_way[answer.cut, answer.encoding] += 1
                    self._dropped.update([str(answer.fallback)] * answer.dropped)

    def result(self) -> Played:
        device, latency_s = self._arrived.user[self._counted], self._latency_s[self._counted]
        deadline_s, lag_s = self._world.deadline_s, float(np.percentile(self._clock.lags_s or [0], _LAG_PERCENTILE))
        kept = lag_s <= max(_LAG_OF_THE_DEADLINE * deadline_s.min(), _LEAST_LAG_S)
        return Played(
            device, latency_s, latency_s <= deadline_s[device], self._dropped, self._by_way, lag_s, bool(kept)
        )
