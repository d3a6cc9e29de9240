"""The device: runs the head, asks the server for the rest, and finishes alone if it has to."""

import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from splitcore.errors import InputError
from splitcore.profile import Profile
from splitcore.traces import Trace
from splitplan.runtime.bundles.reading import Bundle
from splitplan.runtime.device_side.answers import Answer
from splitplan.runtime.device_side.choosing import Chooser, Way
from splitplan.runtime.device_side.falling_back import Fallback, on_device
from splitplan.runtime.device_side.probing import Prober
from splitplan.runtime.device_side.racing import Race
from splitplan.runtime.device_side.rehearsing import rehearse_all, rehearse_one
from splitplan.runtime.halves import Device, Upload
from splitplan.runtime.wire.link import Unavailable
from splitplan.runtime.wire.session import Session

if TYPE_CHECKING:
    from profiler.splitting.halves import Splitter

AUTO = "auto"

_MOST_UNTOLD = 10_000  # ended sequences, while the server is away


class Client:
    """Split inference. Calls take turns; use a client for each thread that should not wait.

    Args:
        splitter: A `profiler.Splitter` or a `Bundle`, of the same model, weights and example shapes as the server's.
        cut: As for `profiler.split`; or "auto", which chooses the cut and the encoding for each request.
        server: HOST:PORT, or an http or https URL.
        encoding: In place of the splitter's own.
        token: The server's secret, if it has one.
        timeout_s: The time for a whole answer, including finishing on the device if that is fast enough.
        uplink_mbps: Paces the upload to this many Mbit/s, to try a slow link.
        slowdown: Stretches the device's computing by this factor, to try a slow device.
        trace: Paces the upload from this file: a table of times and rates, a Mahimahi trace, or Sabre's JSON.
        max_accuracy_drop: For "auto": opens the lossy encodings that lose at most this; 0.01 is one point.
        profile: For "auto" with a splitter: the model's profile, for the encodings that it lists.
        trace_units: Of the trace's columns where their names do not say, as in "ms,kbit/s". By default s and Mbit/s.
    """

    def __init__(
        self,
        splitter: "Splitter | Bundle",
        cut: str,
        server: str,
        *,
        encoding: str | None = None,
        token: str | None = None,
        timeout_s: float = 10.0,
        uplink_mbps: float | None = None,
        slowdown: float = 1.0,
        trace: str | Path | Trace | None = None,
        max_accuracy_drop: float | None = None,
        profile: Profile | None = None,
        trace_units: str | None = None,
    ) -> None:
        _check_range("the time-out", timeout_s, 0.001, 1e6)
        _check_range("the uplink rate", uplink_mbps, 0.001, 1e6)
        _check_range("the slowdown", slowdown, 1, 1e4)
        _check_range("the accuracy drop", max_accuracy_drop, 0, 1)
        if trace is not None and uplink_mbps is not None:
            raise InputError("give either --uplink-mbps or --trace")
        paced = trace if trace is None or isinstance(trace, Trace) else Trace.load(trace, trace_units)
        device = _device(splitter, profile)
        self._timeout_s, self._slowdown, self._turn, self._pid = timeout_s, slowdown, threading.Lock(), os.getpid()
        options = device.options() if cut == AUTO else None
        if options and AUTO in (each.name for each in options.cuts):  # a layer of that name keeps its meaning
            options = None
        if options and encoding:
            raise InputError("--cut auto chooses the encoding too; limit it with --max-accuracy-drop")
        if not options and max_accuracy_drop is not None:
            raise InputError("--max-accuracy-drop limits what --cut auto chooses; with one cut, give --encoding")
        self._halves = (
            rehearse_all(device, options, max_accuracy_drop, slowdown)
            if options
            else rehearse_one(device, cut, encoding, slowdown)
        )
        self.ways = list(self._halves)  # each with its expected bytes and times
        self._session = Session(device, server, token, timeout_s, uplink_mbps, paced)
        self._fallback = Fallback(server, slowdown)
        self._prober: Prober | None = None
        self.chooses, self.paced_mbps = options is not None, paced.mean_mbps if paced else uplink_mbps
        try:
            self._greet()
        except InputError:
            self.close()
            raise

    @property
    def server_layer_ms(self) -> dict[str, float] | None:
        """None if the server did not answer."""
        return self._session.layer_ms

    @property
    def rtt_ms(self) -> float:
        """Of an empty request, handled like any other."""
        return self._session.rtt_ms

    def _greet(self) -> None:
        remote = [way for way in self.ways if way.encoding]
        try:
            if remote:
                self._session.greet()
            for way in remote:
                way.server_ms = self._session.rehearsed_ms(way.cut, str(way.encoding)) or way.server_ms
        except Unavailable as failure:
            self._fallback.must_greet = True
            if self.server_layer_ms is None:  # else it is merely slow to get ready
                self._fallback.note(failure)
        if self.chooses:
            if not self._session.takes_probes:
                raise InputError(f"{self._session.server} is too old for --cut auto; upgrade its splitplan")
            self._prober = Prober(self._session, Chooser(self.ways, self.rtt_ms), self._fallback)
            alone_ms = self.ways[-1].device_ms + self.ways[-1].finish_ms
            self._prober.send(wait_s=min(alone_ms / 1e3, self._timeout_s))

    def infer(self, *args: Any, **kwargs: Any) -> Answer:
        """Run the head here and the tail on the server, or here too if the server fails.

        Args:
            *args: The model's positional inputs; for a bundle, as NumPy arrays.
            **kwargs: Its keyword inputs. To go on with a sequence, pass the cache in its last answer's output.

        Returns:
            The model's `output`, the times in ms and the bytes sent.

        Raises:
            InputError: The server has another model or token, or the halves do not take these shapes.
            NoAnswer: The server failed, and the bundle has no tail.
        """
        with self._taking_a_turn():
            way = self._choose()
            halves = self._halves[way]
            halves.prepare(args, kwargs)
            began_s = time.perf_counter()
            upload, head_ms = on_device(halves, lambda: halves.head(args, kwargs), self._slowdown)
            if way.encoding is None:
                answer = Answer(halves.finish(upload), 0.0, 0.0, 0.0, 0, None)
            else:
                answer = self._offload(way, upload, began_s + self._timeout_s)
            if self._prober:
                way.follow(device_ms=head_ms)
                self._prober.send()
            where = {"cut": way.cut, "encoding": way.encoding, "started_s": began_s - self._session.began_s}
            return replace(answer, device_ms=head_ms + answer.device_ms, **where)  # type: ignore[arg-type]

    def end(self, cache: Any) -> None:
        """End a sequence, so that both ends free its cache. Letting go of the cache does that too, at the next call.

        Args:
            cache: As in an answer's output. Copies of it can still go on.
        """
        if not hasattr(cache, "when_unused"):
            raise InputError(f"expected the cache in an answer's output, not a {type(cache).__name__}")
        cache.end()
        with self._taking_a_turn():
            self._tell_ended()

    def _tell_ended(self) -> None:
        if not self._fallback.resting:
            self._session.tell_ended()

    @contextmanager
    def _taking_a_turn(self) -> Iterator[None]:
        self._follow_fork()
        with self._turn:
            self._note_ended()
            yield

    def _follow_fork(self) -> None:
        """What the parent's threads held or had under way never ends in a forked child."""
        if self._pid != os.getpid():
            self._pid, self._turn = os.getpid(), threading.Lock()
            if self._prober:
                self._prober.forked()
            for halves in self._halves.values():
                halves.forked()

    def _note_ended(self, every: bool = False) -> None:
        ended = [sequence for halves in self._halves.values() for sequence in halves.ended(every)]
        self._session.ended = [*self._session.ended, *ended][-_MOST_UNTOLD:]

    def _choose(self) -> Way:
        if not self._prober:
            return self.ways[0]
        self._prober.collect()
        stays = self._fallback.resting and self.ways[-1].encoding is None
        return self.ways[-1] if stays else self._prober.chooser.choose()

    def _offload(self, way: Way, upload: Upload, deadline_s: float) -> Answer:
        halves = self._halves[way]
        if upload.stays or (self._fallback.resting and halves.can_finish):
            return self._fallback.finish(halves, upload, time.perf_counter())
        if self._prober:
            self._prober.make_way()
        chooser = self._prober.chooser if self._prober else None
        return Race(self._session, self._fallback, chooser, way, halves, upload, self._timeout_s, deadline_s).run()

    def close(self) -> None:
        """End its sequences, and hang up. Leaving a `with` block does this too."""
        self._follow_fork()
        if self._turn.acquire(blocking=False):  # or else this is to interrupt another thread's call
            self._note_ended(every=True)
            self._tell_ended()
            self._turn.release()
        self._session.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _check_range(name: str, value: float | None, lowest: float, highest: float) -> None:
    if value is not None and not lowest <= value <= highest:
        raise InputError(f"{name} must be from {lowest} to {highest:,.0f}, found {value}")


def _device(source: "Splitter | Bundle", profile: Profile | None) -> Device:
    if not isinstance(source, Bundle):
        from splitplan.runtime.with_torch.torch_device import TorchDevice

        return TorchDevice(source, profile)
    if profile:
        raise InputError("a bundle has its own profile; give --profile to `export --bundle`")
    return source.device
