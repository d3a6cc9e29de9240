"""Before a trial: real uploads for each way and, where there is no advice yet, times from both ends to make it."""

import math
import time
from collections.abc import Mapping, Sequence
from contextlib import closing
from statistics import fmean, median
from typing import Any

from optimizer.fleets.devices import Device, ids_of
from optimizer.fleets.schema import SharedServer, Tail, Way
from optimizer.fleets.ways import ways_of
from splitcore import crossings
from splitcore.errors import InputError, located
from splitcore.profile import Profile
from splitcore.progress import Progress
from splitplan.runtime import halves
from splitplan.runtime.device_side.timing_batches import answering, timed_tails
from splitplan.runtime.trials.standing_in import Made
from splitplan.runtime.wire.endpoint import Endpoint
from splitplan.runtime.wire.session import Session
from splitplan.runtime.worthwhile_cuts import worth_using_in_a_crowd

Call = tuple[Sequence[Any], Mapping[str, Any]]

_FEWEST_PASSES, _MOST_PASSES, _SAMPLING_S = 4, 50, 2.0


class Bench:
    """The model on this machine, some inputs, and the one server."""

    def __init__(self, model: halves.Device, calls: Sequence[Call], endpoint: Endpoint, timeout_s: float) -> None:
        self.model, self._calls, self.endpoint, self.timeout_s = model, calls, endpoint, timeout_s
        self._made: dict[tuple[str, str | None], Made] = {}
        self._timed: dict[tuple[str, str | None], Way] = {}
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

    def measure(self, devices: Sequence[Device], progress: Progress) -> tuple[list[list[Way]], SharedServer]:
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

    def _ways(self, device: Device, options: Profile) -> list[Way]:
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

    def _timed_here(self, names: Sequence[tuple[str, str | None]]) -> list[Way]:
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
            self._timed[name] = Way(cut=name[0], encoding=real.encoding, device_ms=time_ms, upload_bytes=size_bytes)
        return [self._timed[name] for name in names]
