"""A load test: real clients on emulated devices send a fleet's requests on the schedule of its simulation."""

import math
import secrets
import threading
import time
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, closing
from copy import copy
from dataclasses import dataclass, replace
from statistics import fmean, median
from typing import Any, NamedTuple

import numpy as np

from optimizer.fleets.devices import Device, ids_of, options_of
from optimizer.fleets.queueing import FleetSimulation, Outcomes, log_normal
from optimizer.fleets.schema import PlannedDevice, SharedServer, TailTimes
from profiler.codec_registry import CASTS
from profiler.encodings.h264 import KEY_INTERVAL
from profiler.inputs.changes import ChangeGate
from splitcore import limits
from splitcore.errors import InputError, located
from splitcore.profile import Profile
from splitcore.progress import Progress, silent
from splitcore.split_option import OptionKey, OptionLimits, SplitOption, listed_option, with_skipping
from splitcore.traces import Trace
from splitplan.client.batch_timing import needing_a_server, timed_tails
from splitplan.client.client import MOST_BACKLOG, Client, ClientSettings
from splitplan.client.connection import Endpoint, UplinkQueue
from splitplan.client.fallback import NO_FAILURES, Answer, NoAnswer
from splitplan.client.pipeline import Frame
from splitplan.client.session import Session
from splitplan.client.skipping import Skipper, first_floats
from splitplan.client.warm_up import auto_options
from splitplan.runtime.halves import Backend, Call, Halves, Upload
from splitplan.runtime.pauses import without_pauses
from splitplan.runtime.protocol import AFFINITY_HEADER, allow_open_files
from splitplan.runtime.video_halves import PIXELS, VideoHalves, halves_of

_FEWEST_PASSES, _MOST_PASSES, _SAMPLING_S = 4, 50, 2.0
_GREETINGS_AT_ONCE = 8
_LEAD_S = 0.2  # for the threads to start
_SPARE_FILES = 64
_LAG_PERCENTILE, _LAG_OF_THE_DEADLINE, _LEAST_LAG_S = 99, 0.05, 0.005


@dataclass(frozen=True)
class MeasuredOutcomes(Outcomes):
    dropped: Counter[str]  # by reason
    by_option: Counter[OptionKey]
    lag_s: float  # how late this machine woke for all but the worst hundredth of its steps
    kept_schedule: bool

    @property
    def failures(self) -> Counter[str]:
        return Counter({reason: count for reason, count in self.dropped.items() if reason not in NO_FAILURES})


class _Prepared(NamedTuple):
    """One split option's real halves, and each input's upload."""

    halves: Halves
    uploads: Sequence[Upload]


def check_device_count(devices: int) -> None:
    limits.check("devices that one process can emulate", devices, limits.LOAD_TEST_DEVICES)


class LoadTester:
    """The model on this machine, some inputs, and the server's address. The inputs may be `made_up`.

    With a `frame_rate_hz` they are a clip's frames. Each device then plays them to and fro, from a place of its own.
    """

    def __init__(
        self,
        backend: Backend,
        calls: Sequence[Call],
        endpoint: Endpoint,
        timeout_s: float,
        made_up: bool = False,
        frame_rate_hz: float | None = None,
    ) -> None:
        self._made_up, self._frame_rate_hz = made_up, frame_rate_hz
        self._backend, self._calls, self._endpoint, self._timeout_s = backend, calls, endpoint, timeout_s
        self._prepared: dict[OptionKey, _Prepared] = {}
        self._timed: dict[OptionKey, SplitOption] = {}
        with closing(session := self._session()), needing_a_server(endpoint.name):
            session.greet()
        self._rtt_ms, self.server_limits, self.server_engine = session.rtt_ms, session.limits, session.engine

    def measure(self, devices: Sequence[Device], progress: Progress) -> tuple[list[list[SplitOption]], SharedServer]:
        """The split options that each device is allowed, and the server as it is now."""
        options, profile = [], self._backend.profile()
        for index, (device, ids) in enumerate(zip(devices, ids_of(devices), strict=True)):
            progress("Timing the heads", index, len(devices))
            with located(f"device {ids[0]!r}"):
                options.append(self._options(device, profile))
        uploads = {(x.cut, x.encoding): self._prepare(x.key).uploads[0] for own in options for x in own if x.encoding}
        with closing(session := self._session()), needing_a_server(session.server):
            session.limits = self.server_limits
            timed = zip(uploads, timed_tails(session, uploads, progress), strict=True)
        tails = [TailTimes(cut=cut, encoding=encoding, **dict(batches)) for (cut, encoding), batches in timed]
        return options, SharedServer.parse({**self.server_limits, "engine": self.server_engine, "tails": tails})

    def run(
        self, simulation: FleetSimulation, options: Sequence[Sequence[SplitOption]], progress: Progress = silent
    ) -> MeasuredOutcomes:
        """With the options that each device may take. It ends within a deadline or the time-out of the simulation."""
        check_device_count(len(options))
        run, seconds = _LoadRun(simulation, len(self._calls), self._frame_rate_hz is not None), simulation.seconds
        with without_pauses(), ExitStack() as stack, ThreadPoolExecutor(len(options)) as threads:
            clients = self._clients(simulation, options, run.clock, stack, progress)
            began_s = time.perf_counter() + _LEAD_S
            for client, uplink in zip(clients, simulation.uplinks(), strict=True):
                client.start_trace_at(began_s - uplink.offset_s)
            sending = [threads.submit(run.send, index, client, began_s) for index, client in enumerate(clients)]
            try:
                while wait(sending, 1).not_done:
                    progress("Seconds of load", round(min(time.perf_counter() - began_s, seconds)), round(seconds))
            finally:
                run.clock.stopped.set()
            for each in sending:
                each.result()
        return run.outcomes()

    def check_limits(self, devices: Sequence[PlannedDevice]) -> None:
        """A plan's leakages may be of other weights than these."""
        if limited := {(x.cut, x.encoding, x.max_leakage): x for x in devices if x.max_leakage is not None}:
            profile = self._backend.profile()
            for device in limited.values():
                with located(f"device {device.id!r}"):
                    OptionLimits.of(device).check_named_cut(profile, device.cut, device.encoding)

    def upload_bytes(self, key: OptionKey) -> float:
        """The mean over these inputs, as a profile counts it."""
        return fmean(upload.sent_bytes for upload in self._prepare(key).uploads)

    def _session(self, *pacing: Any, keeps_state: bool = False) -> Session:
        endpoint = copy(self._endpoint)
        endpoint.headers = endpoint.headers | ({AFFINITY_HEADER: secrets.token_hex(8)} if keeps_state else {})
        return Session(self._backend, endpoint, self._timeout_s, *pacing)

    def _gate(self, threshold: float) -> ChangeGate:
        if not (self._frame_rate_hz and (image := self._backend.image_input())):
            raise InputError("what is skipped depends on the video; give a clip like the cameras' own with --data")
        return ChangeGate(threshold, image.std)

    def _prepare(self, key: OptionKey) -> _Prepared:
        if key not in self._prepared:
            halves, uploads = halves_of(self._backend, *key), []
            if halves.keeps_state:
                raise InputError("a load test sends separate requests, and this model's are the steps of a sequence")
            if self._made_up and halves.encoding not in (None, *CASTS):
                raise InputError(
                    f"the size of an upload in {halves.encoding} depends on what it shows, and noise would be far "
                    "larger. Give inputs like the devices' own with --data or --inputs"
                )
            if isinstance(halves, VideoHalves):
                if not self._frame_rate_hz:
                    raise InputError(f"{halves.encoding} codes a video; give a clip like the cameras' own with --data")
                halves.frame_rate_hz = self._frame_rate_hz
            for call in self._calls if halves.encoding else ():
                halves.prepare(*call)
                uploads.append(halves.head(*call))
            self._prepared[key] = self._prepared[key[0], halves.encoding] = _Prepared(halves, uploads)
        return self._prepared[key]

    def _options(self, device: Device, profile: Profile) -> list[SplitOption]:
        if device.encoding and not device.cut:
            raise InputError("an encoding needs its cut; without both, max_accuracy_drop limits the choice")
        wanted, skipped_share = OptionLimits.of(device), 0.0
        if device.skip_unchanged is not None:
            gate = self._gate(device.skip_unchanged)
            skipped_share = fmean(gate.skips(first_floats(*call)) for call in self._calls)
            if device.max_accuracy_drop is not None:
                profile = with_skipping(profile, device.skip_unchanged, device.max_accuracy_drop)[0]
        if device.cut:
            options = self._timed_here([(device.cut, device.encoding)])
            wanted.check_named_cut(profile, self._backend.listed_as(device.cut), options[0].encoding)
        else:
            wanted.warn_of_barred_cuts(profile)
            options = self._timed_here([x.key for x in auto_options(self._backend, profile, wanted, shared=True)])
        for option in options:
            listed = listed_option(profile, *option.key)
            option.sends_input, option.leakage = listed.sends_input, listed.leakage
        download_ms = 8e-3 * profile.result_bytes / (device.downlink_mbps or math.inf)
        return_ms = max(device.rtt_ms, self._rtt_ms) + download_ms
        device_ms = {option.key: option.device_ms * device.slowdown for option in options}
        if device.profile:
            device_ms = {option.key: option.device_ms for option in options_of(device, device.profile)}
        found = [
            replace(
                option,
                device_ms=device_ms[option.key],
                return_ms=return_ms * bool(option.encoding),
                skipped_share=skipped_share,
            )
            for option in options
            if option.key in device_ms
        ]
        if not found:
            raise InputError("none of the cuts and encodings here is both allowed to it and in its profile")
        return found

    def _timed_here(self, keys: Sequence[OptionKey]) -> list[SplitOption]:
        """The heads take turns, so that a slow spell of the machine does not fall on one."""
        spans_s: dict[OptionKey, list[float]] = {key: [] for key in keys if key not in self._timed}
        prepared, ends_s = {key: self._prepare(key) for key in spans_s}, time.perf_counter() + _SAMPLING_S
        for passes in range(_MOST_PASSES):
            if passes >= _FEWEST_PASSES and time.perf_counter() > ends_s:
                break
            for key, (halves, _) in prepared.items():
                call, began_s = self._backend.example(), time.perf_counter()
                halves.head(*call)
                spans_s[key].append(time.perf_counter() - began_s)
        for key, (halves, uploads) in prepared.items():
            sizes_bytes = [len(upload.body) for upload in uploads]
            self._timed[key] = option = SplitOption(key[0], halves.encoding, 0, 1e3 * median(spans_s[key][1:]))
            if uploads:
                keys_bytes = [len(upload.body) for upload in uploads if upload.is_key]
                others_bytes = [len(upload.body) for upload in uploads if not upload.is_key] or [1]
                option.upload_bytes, option.upload_spread = fmean(sizes_bytes), float(np.log(others_bytes).std())
                option.key_frame_bytes, option.key_frame_share = (
                    fmean(keys_bytes or [0]),
                    len(keys_bytes) / len(uploads),
                )
        return [self._timed[key] for key in keys]

    def _clients(
        self,
        simulation: FleetSimulation,
        options: Sequence[Sequence[SplitOption]],
        clock: "_Clock",
        stack: ExitStack,
        progress: Progress,
    ) -> "list[_EmulatedClient]":
        resources, sessions = simulation.resources, []
        allow_open_files(_SPARE_FILES + sum(2 + 2 * _backlog(simulation, index) for index in range(len(options))))
        prepared = {x.key: self._prepare(x.key) for own in options for x in own if x.encoding}
        with closing(session := self._session()), needing_a_server(session.server):
            for cut, encoding in prepared:  # one by one, so that each tail is timed at rest
                session.warm_up_tail(cut, str(encoding))
        shared = UplinkQueue() if resources.shared_uplink else None
        videos = {
            key: self._prepare((key[0], PIXELS)) for key, x in prepared.items() if isinstance(x.halves, VideoHalves)
        }
        for stream, uplink, own in zip(simulation.streams, simulation.uplinks(), options, strict=True):
            recorded = uplink.rate if isinstance(uplink.rate, Trace) else None
            session = self._session(stream.uplink_mbps, recorded, shared, keeps_state=any(x.key in videos for x in own))
            sessions.append(stack.enter_context(closing(session)))

        def emulated(option: SplitOption, index: int) -> Halves:
            if option.key in videos and isinstance(real := prepared[option.key].halves, VideoHalves):
                return _EmulatedVideo(option, real, videos[option.key], clock, KEY_INTERVAL * index // len(options))
            return _EmulatedHalves(option, prepared.get(option.key), clock)

        def client(index: int) -> _EmulatedClient:
            stream, own = simulation.streams[index], options[index]
            halves: dict[SplitOption, Halves] = {
                replace(x, edge_ms=0, finish_ms=math.inf): emulated(x, index) for x in own
            }
            settings = ClientSettings(len(own) > 1, self._timeout_s, 1, stream.deadline_ms, True, stream.frame_rate_hz)
            skipper = None
            if stream.skip_unchanged is not None:
                skipper = Skipper(self._gate(stream.skip_unchanged), lambda x: first_floats(*self._calls[x.args[0]]))
            return _EmulatedClient(halves, sessions[index], settings, resources.mean_mbps(stream), skipper)

        progress("Connecting", 0, 1)
        with ThreadPoolExecutor(_GREETINGS_AT_ONCE) as threads:
            clients = list(threads.map(client, range(len(options))))
        for each in clients:  # so that the server frees their decoders
            stack.enter_context(each)
        return clients


def _backlog(simulation: FleetSimulation, device: int) -> int:
    """So large that no frame waits for an answer, even in a burst."""
    stream = simulation.streams[device]
    return min(round(8 + 3e-3 * stream.frame_rate_hz * stream.deadline_ms), MOST_BACKLOG)


class _LoadRun:
    """Each device's thread calls `send`, which notes what becomes of its requests."""

    def __init__(self, simulation: FleetSimulation, inputs: int, is_clip: bool) -> None:
        self._inputs, self._is_clip = inputs, is_clip
        self._simulation, self._arrived, self.clock = simulation, simulation.arrived[0], _Clock()
        self._latency_s = np.full(len(self._arrived.user), np.inf)
        self._counted, self._counting = self._arrived.time_s >= simulation.warm_up_s, threading.Lock()
        self._dropped, self._by_option = Counter[str](), Counter[OptionKey]()

    def send(self, device: int, client: Client, began_s: float) -> None:
        own = np.flatnonzero(self._arrived.user == device).tolist()

        def frames() -> Iterator[Frame]:
            for at in own:
                self.clock.sleep_until(taken_s := began_s + self._arrived.time_s[at])
                if self.clock.stopped.is_set():
                    return
                yield Frame((self._input_for(device, at), self._simulation.normals[0][0, at]), taken_s=taken_s)

        for at, answer in zip(own, client.stream(frames(), _backlog(self._simulation, device)), strict=False):
            self._latency_s[at] = math.inf if answer.dropped else answer.latency_ms / 1e3
            if self._counted[at]:
                with self._counting:
                    self._by_option[answer.cut, answer.encoding] += 1
                    self._dropped.update([str(answer.fallback)] * answer.dropped)

    def _input_for(self, device: int, request: int) -> int:
        if not self._is_clip:
            return request % self._inputs
        lap = max(2 * self._inputs - 2, 1)
        place = (lap * device // len(self._simulation.streams) + int(self._arrived.number[request])) % lap
        return min(place, lap - place)

    def outcomes(self) -> MeasuredOutcomes:
        device, latency_s = self._arrived.user[self._counted], self._latency_s[self._counted]
        deadline_s, lag_s = self._simulation.deadline_s, float(np.percentile(self.clock.lags_s or [0], _LAG_PERCENTILE))
        kept = bool(lag_s <= max(_LAG_OF_THE_DEADLINE * deadline_s.min(), _LEAST_LAG_S))
        on_time = latency_s <= deadline_s[device]
        return MeasuredOutcomes(device, latency_s, on_time, self._dropped, self._by_option, lag_s, kept)


class _Clock:
    """Sleeps unless it is stopped, and notes how late it wakes."""

    def __init__(self) -> None:
        self.stopped, self.lags_s = threading.Event(), list[float]()

    def sleep_until(self, time_s: float) -> None:
        if (left_s := time_s - time.perf_counter()) > 0 and not self.stopped.wait(left_s):
            self.lags_s.append(time.perf_counter() - time_s)


class _EmulatedHalves(Halves):
    """The head sleeps for the device's time, and returns a ready upload. The inputs are its number and a normal."""

    def __init__(self, option: SplitOption, prepared: _Prepared | None, clock: _Clock) -> None:
        self._head_s, self._prepared, self._clock = option.device_ms / 1e3, prepared, clock
        self.encoding, self.can_finish, self._spread = option.encoding, option.encoding is None, option.device_spread

    def head(self, args: Sequence[Any], kwargs: Mapping[str, Any]) -> Upload:
        self._clock.sleep_until(time.perf_counter() + self._head_s * log_normal(self._spread, args[1]))
        return self._prepared.uploads[args[0]] if self._prepared else Upload(b"", 0, None)

    def read(self, upload: Upload, body: bytes) -> Any:
        return self._prepared and self._prepared.halves.read(upload, body)

    def finish(self, upload: Upload, answered: Future[None] | None = None) -> None:
        """All on the device, the head has taken all the time."""


class _EmulatedVideo(VideoHalves):
    """It has a real encoder. Cameras are not switched on together, so each has a key frame at a `phase` of its own."""

    def __init__(self, option: SplitOption, real: VideoHalves, pixels: _Prepared, clock: _Clock, phase: int) -> None:
        super().__init__(_EmulatedHalves(replace(option, device_ms=0), pixels, clock), str(real.encoding), real.shape)
        self._option, self._clock, self._until_key = option, clock, phase

    def head(self, args: Sequence[Any], kwargs: Mapping[str, Any]) -> Upload:
        ends_s = time.perf_counter() + self._option.device_ms / 1e3 * log_normal(self._option.device_spread, args[1])
        upload = self.coded(self.staying(args, kwargs), as_key=not self._until_key)
        self._until_key -= 1
        self._clock.sleep_until(ends_s)
        return upload


class _EmulatedClient(Client):
    """It drops what is refused, overdue or failed. With several options it selects as `--cut auto` does."""

    def __init__(
        self,
        halves: dict[SplitOption, Halves],
        session: Session,
        settings: ClientSettings,
        paced_mbps: float | None,
        skipper: Skipper | None,
    ) -> None:
        self._skipper = skipper
        self.paced_mbps, self._return_ms = paced_mbps, max(option.return_ms for option in halves)
        self.start_trace_at = session.start_trace_at
        self._connect(halves, session, settings)

    @property
    def rtt_ms(self) -> float:
        return max(self._return_ms, self._session.rtt_ms)

    def _offload(
        self, session: Session, option: SplitOption, upload: Upload, began_s: float, headed_s: float
    ) -> Answer:
        """What the device's round trip and download would take beyond this machine's is added, not waited for."""
        added_ms = self.rtt_ms - session.rtt_ms
        try:
            answer = super()._offload(session, option, upload, began_s - added_ms / 1e3, headed_s)
        except NoAnswer:
            return Answer(None, fallback=self._fallback.failure, dropped=True)
        return replace(answer, transfer_ms=answer.transfer_ms + added_ms)
