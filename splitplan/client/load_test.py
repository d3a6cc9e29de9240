"""A load test: real clients on emulated devices send a fleet's requests on the schedule of its replay."""

import math
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from statistics import fmean, median
from typing import Any, NamedTuple

import numpy as np

from optimizer.fleets import schema
from optimizer.fleets.devices import Device, ids_of, ways_of
from optimizer.fleets.queueing import Requests, World
from optimizer.fleets.schema import SharedServer, Tail
from splitcore import crossings, limits
from splitcore.errors import InputError, located
from splitcore.profile import Profile
from splitcore.progress import Progress, silent
from splitcore.traces import Trace
from splitplan.client.batch_timing import answering, timed_tails
from splitplan.client.client import MOST_BACKLOG, Client, Manner
from splitplan.client.connection import Endpoint, Turns
from splitplan.client.fallback import NO_FAILURES, Answer, NoAnswer
from splitplan.client.pipeline import Frame
from splitplan.client.selection import Way
from splitplan.client.session import Session
from splitplan.runtime import halves
from splitplan.runtime.candidates import worth_using_in_a_crowd
from splitplan.runtime.halves import Halves, Upload
from splitplan.runtime.protocol import allow_open_files

Call = tuple[Sequence[Any], Mapping[str, Any]]

_FEWEST_PASSES, _MOST_PASSES, _SAMPLING_S = 4, 50, 2.0

_GREETINGS_AT_ONCE = 8
_LEAD_S = 0.2  # for the threads to start
_SPARE_FILES = 64
_LAG_PERCENTILE, _LAG_OF_THE_DEADLINE, _LEAST_LAG_S = 99, 0.05, 0.005

Watcher = Callable[[int, int, Answer], None]  # the device, the number of the input, and what became of it


class Made(NamedTuple):
    """One way's real halves, and what they made of each input."""

    halves: Halves
    uploads: Sequence[Upload]


class Clock:
    """Sleeps unless it is stopped, and notes how late it wakes."""

    def __init__(self, stopped: threading.Event) -> None:
        self._stopped = stopped
        self.lags_s: list[float] = []

    def sleep_until(self, time_s: float) -> None:
        if (left_s := time_s - time.perf_counter()) > 0 and not self._stopped.wait(left_s):
            self.lags_s.append(time.perf_counter() - time_s)


class _PlayedHalves:
    """An input is the number of a real one."""

    keeps_state = False

    def __init__(self, way: schema.Way, made: Made | None, clock: Clock) -> None:
        self._head_s, self._made, self._clock = way.device_ms / 1e3, made, clock
        self.encoding, self.can_finish = way.encoding, way.encoding is None

    def head(self, args: Sequence[Any], kwargs: Mapping[str, Any]) -> Upload:
        self._clock.sleep_until(time.perf_counter() + self._head_s)
        return self._made.uploads[args[0] % len(self._made.uploads)] if self._made else Upload(b"", 0, None)

    def read(self, upload: Upload, body: bytes) -> Any:
        return self._made and self._made.halves.read(upload, body)

    def finish(self, upload: Upload, answered: Future[None] | None = None) -> None:
        """All on the device, the head has taken all the time."""

    def prepare(self, args: Sequence[Any], kwargs: Mapping[str, Any]) -> None:
        """The uploads are ready."""

    def ended(self, every: bool = False) -> list[int]:
        return []

    def forked(self) -> None:
        """It holds nothing that a fork would break."""


class PlayedClient(Client):
    """It drops what is refused, overdue or failed. With several ways it chooses as `--cut auto` does."""

    def __init__(
        self,
        stream: schema.Stream,
        ways: Mapping[Way, tuple[schema.Way, Made | None]],
        session: Session,
        paced_mbps: float | None,
        timeout_s: float,
        clock: Clock,
    ) -> None:
        self.paced_mbps, self._return_ms = paced_mbps, max(way.return_ms for way, _ in ways.values())
        halves: dict[Way, Halves] = {own: _PlayedHalves(*played, clock) for own, played in ways.items()}
        manner = Manner(len(ways) > 1, timeout_s, 1, stream.deadline_ms, True, stream.frame_rate_hz)
        self._connect(halves, session, manner)

    @property
    def rtt_ms(self) -> float:
        return max(self._return_ms, self._session.rtt_ms)

    def _offload(self, session: Session, way: Way, upload: Upload, began_s: float, headed_s: float) -> Answer:
        """What the device's round trip and download would take beyond this machine's is added, not waited for."""
        added_ms = self.rtt_ms - session.rtt_ms
        try:
            answer = super()._offload(session, way, upload, began_s - added_ms / 1e3, headed_s)
        except NoAnswer:
            return Answer(None, 0.0, 0.0, 0.0, 0, self._fallback.failure, dropped=True)
        return replace(answer, transfer_ms=answer.transfer_ms + added_ms)


class Bench:
    """The model on this machine, some inputs, and the one server."""

    def __init__(self, model: halves.Device, calls: Sequence[Call], endpoint: Endpoint, timeout_s: float) -> None:
        self.model, self._calls, self.endpoint, self.timeout_s = model, calls, endpoint, timeout_s
        self._made: dict[tuple[str, str | None], Made] = {}
        self._timed: dict[tuple[str, str | None], schema.Way] = {}
        with closing(session := self.session()), answering(endpoint.name):
            session.greet()
        if session.limits is None:
            raise InputError(
                f"{endpoint.name} is too old to keep deadlines, which a fleet needs; upgrade its splitplan"
            )
        self.rtt_ms, self.limits = session.rtt_ms, session.limits

    def session(self) -> Session:
        return Session(self.model, self.endpoint, self.timeout_s)

    def made(self, cut: str, encoding: str | None) -> Made:
        if (cut, encoding) not in self._made:
            real = self.model.halves(cut, encoding)
            if real.keeps_state:
                raise InputError("--devices plays separate requests, and this model's are the steps of a sequence")
            uploads = []
            for call in self._calls if real.encoding else ():
                real.prepare(*call)
                uploads.append(real.head(*call))
            self._made[cut, encoding] = self._made[cut, real.encoding] = Made(real, uploads)
        return self._made[cut, encoding]

    def measure(self, devices: Sequence[Device], progress: Progress) -> tuple[list[list[schema.Way]], SharedServer]:
        """The ways that are open to each device, and the server as it is now."""
        ways, options = [], self.model.options()
        for index, (device, ids) in enumerate(zip(devices, ids_of(devices), strict=True)):
            progress("Timing the heads", index, len(devices))
            with located(f"device {ids[0]!r}"):
                ways.append(self._ways(device, options))
        names = [(way.cut, way.encoding) for own in ways for way in own if way.encoding]
        uploads = {name: self.made(*name).uploads[0] for name in names}
        with closing(session := self.session()), answering(session.server):
            session.limits = self.limits
            timed = zip(uploads, timed_tails(session, uploads, progress), strict=True)
        tails = [Tail(cut=cut, encoding=encoding, **dict(batches)) for (cut, encoding), batches in timed]
        return ways, SharedServer.parse({**self.limits, "tails": tails})

    def _ways(self, device: Device, options: Profile) -> list[schema.Way]:
        if device.encoding and not device.cut:
            raise InputError("an encoding needs its cut; without both, max_accuracy_drop limits the choice")
        names = [(device.cut, device.encoding)] if device.cut else self._worth_trying(device, options)
        private = {cut.name for cut in options.cuts if not crossings.sends_input(options, cut)}
        if device.cut and device.keep_input_private and device.cut not in private:
            raise InputError(f"the cut {device.cut!r} is not among those that keep the input private")
        ways = self._timed_here(names)
        download_ms = 8e-3 * options.result_bytes / (device.downlink_mbps or math.inf)
        return_ms = max(device.rtt_ms, self.rtt_ms) + download_ms
        device_ms = {(way.cut, way.encoding): way.device_ms * device.slowdown for way in ways}
        if device.profile:
            device_ms = {(way.cut, way.encoding): way.device_ms for way, _ in ways_of(device, device.profile)}
        input_cuts = {cut.name for cut in options.cuts if crossings.sends_input(options, cut)}
        found = [
            way.model_copy(
                update={
                    "device_ms": time_ms,
                    "return_ms": return_ms * bool(way.encoding),
                    "sends_input": way.cut in input_cuts,
                }
            )
            for way in ways
            if (time_ms := device_ms.get((way.cut, way.encoding))) is not None
        ]
        if not found:
            raise InputError("none of the cuts and encodings here is open to it, and in its profile")
        return found

    def _worth_trying(self, device: Device, options: Profile) -> list[tuple[str, str | None]]:
        choices = worth_using_in_a_crowd(options, device.max_accuracy_drop)[: None if self.model.has_tail else -1]
        return [
            (cut.name, other.name if other else options.encoding)
            for cut, other in choices
            if not (device.keep_input_private and crossings.sends_input(options, cut))
        ]

    def _timed_here(self, names: Sequence[tuple[str, str | None]]) -> list[schema.Way]:
        """The heads take turns, so that a slow spell of the machine does not fall on one."""
        spans_s: dict[tuple[str, str | None], list[float]] = {name: [] for name in names if name not in self._timed}
        made, ends_s = {name: self.made(*name) for name in spans_s}, time.perf_counter() + _SAMPLING_S
        for passes in range(_MOST_PASSES):
            if passes >= _FEWEST_PASSES and time.perf_counter() > ends_s:
                break
            for name, (real, _) in made.items():
                call, began_s = self.model.example(), time.perf_counter()
                real.head(*call)
                spans_s[name].append(time.perf_counter() - began_s)
        for name, (real, uploads) in made.items():
            size_bytes = fmean(len(upload.body) for upload in uploads) if uploads else 0
            time_ms = 1e3 * median(spans_s[name][1:])
            self._timed[name] = schema.Way(
                cut=name[0], encoding=real.encoding, device_ms=time_ms, upload_bytes=size_bytes
            )
        return [self._timed[name] for name in names]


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
