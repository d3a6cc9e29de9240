"""The device: runs the head, asks the server for the rest, and finishes alone if it has to. No torch."""

import math
import os
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import median
from typing import TYPE_CHECKING, Any, Self, TypeVar

from splitcore.errors import InputError
from splitcore.profile import Profile
from splitplan.runtime.bundles.reading import Bundle
from splitplan.runtime.choosing import Chooser, Way
from splitplan.runtime.device import Device, Halves, Overtaken, Upload, slowed
from splitplan.runtime.link import Reply, Unavailable, silence
from splitplan.runtime.session import Session, times
from splitplan.runtime.traces import Trace
from splitplan.runtime.ways import worth_using

if TYPE_CHECKING:
    from profiler.splitting.halves import Splitter

T = TypeVar("T")

AUTO = "auto"
OUTRUN = "the device was faster than the server"  # as a fallback's reason, this is no failure

_RETRY_S = 2.0  # after a failure, answer locally for this long before asking again
_MOST_UNTOLD = 10_000  # ended sequences, while the server is away
_RESERVE = 3  # times the local tail's duration is kept back from the time-out
_REHEARSAL_S, _MOST_REHEARSALS = 0.05, 9


class NoAnswer(InputError):
    """The server gave no answer, and the bundle has no tail with which the device could."""


@dataclass(frozen=True)
class Answer:
    """One inference: the model's output, and where its time went."""

    output: Any  # what the model returns
    device_ms: float
    transfer_ms: float  # the request's time less the server's computing; after a failure, the time lost
    server_ms: float
    sent_bytes: int
    fallback: str | None  # why the device finished alone, if it did
    cut: str = ""
    encoding: str | None = None  # None at the last cut
    queue_ms: float = 0  # the part of `transfer_ms` that it waited at the server
    started_s: float = 0  # since the client was made, which is also the time in its trace

    @property
    def latency_ms(self) -> float:
        return self.device_ms + self.transfer_ms + self.server_ms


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
        self._failure, self._retry_at_s = "", -math.inf
        self._probe: tuple[Future[Reply], int, float] | None = None  # with its size and its start
        self._greeting: Future[list[float | None]] | None = None
        self._must_greet = False  # the server may have come, or been replaced, since its times were taken
        options = device.options() if cut == AUTO else None
        if options and AUTO in (each.name for each in options.cuts):  # a layer of that name keeps its meaning
            options = None
        if options and encoding:
            raise InputError("--cut auto chooses the encoding too; limit it with --max-accuracy-drop")
        if not options and max_accuracy_drop is not None:
            raise InputError("--max-accuracy-drop limits what --cut auto chooses; with one cut, give --encoding")
        self._halves = self._rehearse(device, options, max_accuracy_drop, cut, encoding)
        self.ways = list(self._halves)  # each with its expected bytes and times
        self._session = Session(device, server, token, timeout_s, uplink_mbps, paced)
        self._chooser: Chooser | None = None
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

    def _rehearse(
        self, device: Device, options: Profile | None, max_drop: float | None, cut: str, encoding: str | None
    ) -> dict[Way, Halves]:
        """Time each way's head and tail here, on the example."""
        wanted: list[tuple[str, str | None, float | None]] = [(cut, encoding, None)]
        if options:
            choices = worth_using(options, max_drop)[: None if device.has_tail else -1]
            wanted = [(x.cut.name, x.other.name if x.other else options.encoding, x.way.upload_bytes) for x in choices]
        found = {}
        for name, coded, mean_bytes in wanted:
            halves = device.halves(name, coded)
            if halves.keeps_state and options:
                raise InputError("--cut auto cannot move a cut, since each half keeps its own layers' cache")
            upload, head_ms, finish_ms = _timed_alone(halves, device)
            way = Way(name, halves.encoding, mean_bytes or upload.sent_bytes, head_ms * self._slowdown)
            if halves.encoding:
                way.server_ms, way.finish_ms = finish_ms if halves.can_finish else 0, finish_ms * self._slowdown
            found[way] = halves
        return found

    def _greet(self) -> None:
        remote = [way for way in self.ways if way.encoding]
        try:
            if remote:
                self._session.greet()
            for way in remote:
                way.server_ms = self._session.rehearsed_ms(way.cut, str(way.encoding)) or way.server_ms
        except Unavailable as failure:
            self._must_greet = True
            if self.server_layer_ms is None:  # else it is merely slow to get ready
                self._note(failure)
        if self.chooses:
            if not self._session.takes_probes:
                raise InputError(f"{self._session.server} is too old for --cut auto; upgrade its splitplan")
            self._chooser = Chooser(self.ways, self.rtt_ms)
            self._follow_probes(start=True)
            if self._probe:
                alone_ms = self.ways[-1].device_ms + self.ways[-1].finish_ms
                wait([self._probe[0]], min(alone_ms / 1e3, self._timeout_s))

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
            upload, head_ms = self._on_device(halves, lambda: halves.head(args, kwargs))
            if way.encoding is None:
                answer = Answer(halves.finish(upload), 0.0, 0.0, 0.0, 0, None)
            else:
                answer = self._offload(way, upload, began_s + self._timeout_s)
            if self._chooser:
                way.follow(device_ms=head_ms)
                self._follow_probes(start=True)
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
        if time.perf_counter() >= self._retry_at_s:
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
            self._pid, self._turn, self._probe, self._greeting = os.getpid(), threading.Lock(), None, None
            for halves in self._halves.values():
                halves.forked()

    def _note_ended(self, every: bool = False) -> None:
        ended = [sequence for halves in self._halves.values() for sequence in halves.ended(every)]
        self._session.ended = [*self._session.ended, *ended][-_MOST_UNTOLD:]

    def _choose(self) -> Way:
        if not self._chooser:
            return self.ways[0]
        self._follow_probes(start=False)
        resting = time.perf_counter() < self._retry_at_s and self.ways[-1].encoding is None
        return self.ways[-1] if resting else self._chooser.choose()

    def _follow_probes(self, start: bool) -> None:
        assert self._chooser
        now_s = time.perf_counter()
        if self._probe and self._probe[0].done():
            (probe, size_bytes, began_s), self._probe = self._probe, None
            try:
                taken = times(reply := self._session.accepted(probe.result()))
                self._chooser.sent(began_s + reply.took_ms / 1e3, size_bytes, taken.transfer_ms, taken.queue_ms)
                if self._must_greet and not self._greeting:
                    self._greeting = self._session.greet_again([(x.cut, x.encoding) for x in self.ways if x.encoding])
            except Unavailable as failure:
                self._session.stop_probe()
                self._note(failure)
        if self._greeting and self._greeting.done():
            greeting, self._greeting = self._greeting, None
            with suppress(Unavailable):  # the next probe that gets through tries again
                times_ms = zip((way for way in self.ways if way.encoding), greeting.result(), strict=True)
                self._chooser.met({way: time_ms for way, time_ms in times_ms if time_ms}, self.rtt_ms)
                self._must_greet = False
        idle = start and not self._probe and now_s >= self._retry_at_s
        if idle and (wanted_bytes := self._chooser.probe_bytes(now_s)) is not None:
            self._probe = self._session.probe(wanted_bytes), wanted_bytes, now_s

    def _offload(self, way: Way, upload: Upload, deadline_s: float) -> Answer:
        """Ask the server. If it is slow, start to finish here too, and take whichever is first."""
        halves, began_s = self._halves[way], time.perf_counter()
        if upload.stays or (began_s < self._retry_at_s and halves.can_finish):
            return self._alone(way, upload, began_s)
        if self._probe and self._probe[1] and not self._probe[0].done():
            self._session.stop_probe()
            self._probe = None
        patience_s = self._patience_s(way, deadline_s - began_s)
        local_s = way.finish_ms / 1e3 if halves.can_finish else 0
        asked = self._session.ask(way.cut, str(way.encoding), upload, self._timeout_s + _RESERVE * local_s)
        if not wait([asked], patience_s).done and halves.can_finish and not halves.keeps_state:
            with suppress(Overtaken):
                answer = self._alone(way, upload, began_s, _when_answered(asked))
                return replace(answer, fallback=self._give_up(asked, began_s, deadline_s))
        if not asked.done():
            self._give_up(asked, began_s, deadline_s)
            return self._alone(way, upload, began_s)
        try:
            return self._served(way, upload, asked.result(), began_s)
        except Unavailable as failure:
            self._note(failure)
            return self._alone(way, upload, began_s)

    def _patience_s(self, way: Way, left_s: float) -> float:
        """Time is kept back for finishing here, but only if that would still be in time."""
        finish_s = way.finish_ms / 1e3
        if finish_s < left_s:
            left_s = max(left_s - _RESERVE * finish_s - 0.05 * self._timeout_s, (left_s - finish_s) / 2)
        elif not self._halves[way].can_finish or self._halves[way].keeps_state:  # these cannot listen on
            left_s = max(left_s, self._timeout_s / 2)
        return max(min(left_s, self._chooser.patience_ms(way) / 1e3 if self._chooser else math.inf), 0)

    def _served(self, way: Way, upload: Upload, reply: Reply, began_s: float) -> Answer:
        taken = times(self._session.answer(reply))
        try:
            output = self._halves[way].read(upload, reply.body)
        except InputError as error:
            raise Unavailable(f"its answer is damaged: {error}") from None
        now_s = time.perf_counter()
        if self._chooser:
            self._chooser.sent(now_s, len(upload.body), taken.transfer_ms, taken.queue_ms)
            way.follow(server_ms=taken.server_ms, upload_bytes=upload.sent_bytes)
        transfer_ms = 1e3 * (now_s - began_s) - taken.server_ms
        return Answer(output, 0.0, transfer_ms, taken.server_ms, upload.sent_bytes, None, queue_ms=taken.queue_ms)

    def _give_up(self, asked: Future[Reply], began_s: float, deadline_s: float) -> str:
        """Returns why. While choosing, a slow answer is a measurement rather than a failure."""
        now_s, sent_bytes = time.perf_counter(), self._session.link.sent_bytes
        failure = asked.exception() if asked.done() else None
        self._session.link.hang_up()
        if self._chooser and not failure and now_s < deadline_s:
            self._chooser.sent(now_s, max(sent_bytes, 1), 1e3 * (now_s - began_s), None)
            return OUTRUN
        return self._note(failure or silence(now_s - began_s))

    def _alone(self, way: Way, upload: Upload, began_s: float, answered: Future[None] | None = None) -> Answer:
        halves, lost_ms = self._halves[way], 1e3 * (time.perf_counter() - began_s)
        if not halves.can_finish:
            raise NoAnswer(f"{self._failure}; this bundle has no tail, so the device cannot finish alone")
        output, tail_ms = self._on_device(halves, lambda: halves.finish(upload, answered), answered)
        return Answer(output, tail_ms, lost_ms, 0.0, 0, self._failure)

    def _on_device(
        self, halves: Halves, work: Callable[[], T], answered: Future[None] | None = None
    ) -> tuple[T, float]:
        began_s = time.perf_counter()
        result = slowed(work, self._slowdown, not halves.keeps_state, answered)
        return result, 1e3 * (time.perf_counter() - began_s)

    def _note(self, failure: BaseException) -> str:
        self._failure, self._retry_at_s = f"{self._session.server}: {failure}", time.perf_counter() + _RETRY_S
        self._must_greet = True
        return self._failure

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
        from splitplan.runtime.torch_device import TorchDevice

        return TorchDevice(source, profile)
    if profile:
        raise InputError("a bundle has its own profile; give --profile to `export --bundle`")
    return source.device


def _timed_alone(halves: Halves, device: Device) -> tuple[Upload, float, float]:
    """The example's upload, and the ms of the head and of finishing."""
    halves.prepare(*device.example())
    upload, head_ms = _usual_ms(lambda call: halves.head(*call), device.example)
    return upload, head_ms, _usual_ms(halves.finish, lambda: upload)[1] if halves.can_finish else math.inf


def _usual_ms(work: Callable[[Any], T], given: Callable[[], Any]) -> tuple[T, float]:
    """The median, after a warm-up."""
    spans_s: list[float] = []
    while len(spans_s) < 2 or (sum(spans_s[1:]) < _REHEARSAL_S and len(spans_s) <= _MOST_REHEARSALS):
        argument, began_s = given(), time.perf_counter()
        result = work(argument)
        spans_s.append(time.perf_counter() - began_s)
    return result, 1e3 * median(spans_s[1:])


def _when_answered(asked: Future[Reply]) -> Future[None]:
    """Done once a request has succeeded. A failure must not interrupt the device."""
    answered: Future[None] = Future()

    def note(_: object) -> None:
        if not asked.exception() and asked.result().status == 200:
            answered.set_result(None)

    asked.add_done_callback(note)
    return answered
