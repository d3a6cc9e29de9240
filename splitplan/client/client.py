"""The device: runs the head, asks the server for the rest, and finishes alone if it has to."""

import math
import os
import secrets
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Self
from weakref import WeakSet

from profiler.encodings.h264 import X264
from profiler.encodings.ranges import OutOfRange
from profiler.inputs.changes import ChangeGate
from profiler.inputs.pictures import Placement
from profiler.inputs.video import Video, VideoFrame
from splitcore.errors import InputError, unknown
from splitcore.profile import Profile
from splitcore.split_option import OptionLimits, SplitOption, with_skipping
from splitcore.traces import Trace
from splitplan.client.connection import Endpoint, Unavailable
from splitplan.client.fallback import BEHIND, STALE, Answer, Fallback, on_device
from splitplan.client.hedging import HedgedRequest
from splitplan.client.pipeline import Frame, Gate, overlapped
from splitplan.client.probes import Prober
from splitplan.client.selection import Selector, smooth
from splitplan.client.session import Session
from splitplan.client.skipping import Skipper, first_floats
from splitplan.client.warm_up import auto_options, predict_option, warm_up
from splitplan.client.watching import as_inputs
from splitplan.runtime.bundle import Bundle
from splitplan.runtime.detections import Detections, detections_in, in_own_pixels
from splitplan.runtime.halves import Backend, Halves, ImageInput, Upload
from splitplan.runtime.protocol import AFFINITY_HEADER
from splitplan.runtime.video_halves import VideoHalves

if TYPE_CHECKING:
    from profiler.halves.splitter import Splitter

AUTO = "auto"
FINISH, DROP = "finish", "drop"
BACKLOG, MOST_BACKLOG = 4, 1024

_LEAST_WAIT_S = 0.005  # a frame that has waited less has not met a busy device
_MOST_UNTOLD = 10_000  # ended sequences, while the server is away


class ClientSettings(NamedTuple):
    chooses: bool  # a split option for each request
    timeout_s: float
    slowdown: float
    deadline_ms: float | None
    drops: bool  # what is refused or overdue
    frame_rate_hz: float | None


class Client:
    """Split inference. Calls of `infer` take turns; `stream` lets them overlap.

    Args:
        splitter: A `profiler.Splitter` or a `Bundle`, of the same model, weights and example shapes as the server's.
        cut: As for `profiler.split`; or "auto", which chooses the cut and the encoding for each request.
        server: HOST:PORT, which beyond loopback means TLS; or an http or https URL.
        encoding: In place of the splitter's own.
        token: The server's secret. By default SPLITPLAN_TOKEN, if that is set.
        timeout_s: The time for a whole answer, including finishing on the device if that is fast enough.
        uplink_mbps: Paces the upload to this many Mbit/s, to try a slow link.
        slowdown: Stretches the device's computing by this factor, to try a slow device.
        trace: Paces the upload from this file: a table of times and rates, a Mahimahi trace, or Sabre's JSON.
        max_accuracy_drop: For "auto": opens the lossy encodings that lose at most this; 0.01 is one point.
        profile: With a splitter: the model's profile, for the encodings and the leakages that it lists.
        trace_units: Of the trace's columns where their names do not say, as in "ms,kbit/s".
        deadline_ms: For each answer. The server is told, and refuses what it cannot answer by then.
        when_refused: "finish" does the rest on the device. "drop" gives up the input, also once it is overdue;
            but in an outage the device finishes either way.
        frame_rate_hz: For "auto": it avoids a cut at which the device or the link could not keep up with this.
        certificate: A copy of the server's certificate, as a PEM file. No other is then accepted. Without it, the
            server needs one for its name from an authority that the system trusts.
        insecure: Use plain HTTP beyond loopback, where others can read the token and every input.
        keep_input_private: A `max_leakage` of 0.5, and no input is sent in any encoding.
        max_leakage: Send nothing for which the profile has a higher SSIM, or none. "auto" selects among the other
            split options, and a named one is refused.
        skip_unchanged: Give the last answer again while at most this share of the picture has changed since that
            answer's frame, as in 0.01.
        video_encoder: For `h264-N`: FFmpeg's name for an H.264 encoder, such as a Raspberry Pi's "h264_v4l2m2m".
    """

    _skipper: Skipper | None = None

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
        deadline_ms: float | None = None,
        when_refused: str = FINISH,
        frame_rate_hz: float | None = None,
        certificate: str | Path | None = None,
        insecure: bool = False,
        keep_input_private: bool = False,
        max_leakage: float | None = None,
        skip_unchanged: float | None = None,
        video_encoder: str = X264,
    ) -> None:
        endpoint = Endpoint(server, token, certificate, insecure)
        _check_range("the time-out", timeout_s, 0.001, 1e6)
        _check_range("the uplink rate", uplink_mbps, 0.001, 1e6)
        _check_range("the slowdown", slowdown, 1, 1e4)
        _check_range("the accuracy drop", max_accuracy_drop, 0, 1)
        _check_range("the leakage", max_leakage, 0, 1)
        _check_range("the deadline", deadline_ms, 0.001, 1e6)
        _check_range("the frame rate", frame_rate_hz, 1e-4, 1e4)
        if when_refused not in (FINISH, DROP):
            raise unknown("response to a refusal:", when_refused, (FINISH, DROP))
        if when_refused == DROP and deadline_ms is None:
            raise InputError("only an input with a deadline is dropped; give --deadline-ms")
        if trace is not None and uplink_mbps is not None:
            raise InputError("give either --uplink-mbps or --trace")
        paced = trace if trace is None or isinstance(trace, Trace) else Trace.load(trace, trace_units)
        self._backend = backend = device_of(splitter, profile)
        if skip_unchanged is not None:
            gate = ChangeGate(skip_unchanged, self._only_image("--skip-unchanged").std)
            self._skipper = Skipper(gate, lambda frame: first_floats(frame.args, frame.kwargs))
        limits = OptionLimits(max_accuracy_drop, keep_input_private, max_leakage=max_leakage)
        is_limited = limits.most_leakage is not None or isinstance(splitter, Bundle)  # which may have its own limit
        listed = backend.profile() if cut == AUTO or is_limited else None
        if listed and cut == AUTO and all(each.name != AUTO for each in listed.cuts):  # a layer may have that name
            if encoding:
                raise InputError("--cut auto chooses the encoding too; limit it with --max-accuracy-drop")
            limits.warn_of_barred_cuts(listed)
            if skip_unchanged is not None and max_accuracy_drop is not None:
                listed = with_skipping(listed, skip_unchanged, max_accuracy_drop)[0]
            chooses, options = True, auto_options(backend, listed, limits, shared=deadline_ms is not None)
        elif max_accuracy_drop is not None:
            raise InputError("--max-accuracy-drop limits what --cut auto chooses; with one cut, give --encoding")
        else:
            chooses, options = False, [SplitOption(cut, encoding)]
        halves: dict[SplitOption, Halves] = {}
        for option in options:
            timed, ready = warm_up(backend, option, slowdown, video_encoder)
            if listed and not chooses:
                limits.check_named_cut(listed, backend.listed_as(cut), timed.encoding)
            if chooses and ready.keeps_state:
                raise InputError("--cut auto cannot move a cut, since each half keeps its own layers' cache")
            halves[timed] = ready
        if when_refused == DROP and any(each.keeps_state for each in halves.values()):
            raise InputError("a step of a sequence cannot be dropped, since the next one needs its cache")
        if when_refused == FINISH and deadline_ms and not backend.has_tail:
            raise InputError("this bundle has no tail to finish with; give --when-refused drop")
        if any(each.keeps_state or isinstance(each, VideoHalves) for each in halves.values()):
            endpoint.headers[AFFINITY_HEADER] = secrets.token_hex(8)
        self.paced_mbps = paced.mean_mbps if paced else uplink_mbps
        settings = ClientSettings(chooses, timeout_s, slowdown, deadline_ms, when_refused == DROP, frame_rate_hz)
        self._connect(halves, Session(backend, endpoint, timeout_s, uplink_mbps, paced), settings)

    def _connect(self, halves: dict[SplitOption, Halves], session: Session, settings: ClientSettings) -> None:
        self._halves, self._session, self._settings, self.chooses = halves, session, settings, settings.chooses
        self._turn, self._pid = threading.Lock(), os.getpid()
        self.options = list(halves)  # each with its expected bytes and times
        self._fallback = Fallback(session.server, settings.slowdown)
        self._prober: Prober | None = None
        self._expect_frames_at(settings.frame_rate_hz)
        self._gates = WeakSet[Gate]()  # of its streams
        try:
            self._greet()
        except InputError:
            self.close()
            raise

    @property
    def rtt_ms(self) -> float:
        """Of an empty request, handled like any other."""
        return self._session.rtt_ms

    @property
    def server_engine(self) -> str | None:
        """None until the server has answered."""
        return self._session.engine

    def _greet(self) -> None:
        remote = [option for option in self.options if option.encoding]
        try:
            if remote:
                self._session.greet()
            for option in remote:
                option.edge_ms = self._session.warm_up_tail(option.cut, str(option.encoding))
        except Unavailable as failure:
            self._fallback.must_greet = True
            if not self._session.limits:  # else it is merely slow to get ready
                self._fallback.note(failure)
        if self.chooses:
            settings = self._settings
            selector = Selector(self.options, self._session.rtt_ms, settings.deadline_ms, settings.frame_rate_hz)
            self._prober = Prober(self._session, selector, self._fallback)
            alone_ms = self.options[-1].device_ms + self.options[-1].finish_ms
            self._prober.send(wait_s=min(alone_ms / 1e3, settings.timeout_s))

    def infer(self, *args: Any, **kwargs: Any) -> Answer:
        """Run the head here and the tail on the server, or here too if the server fails.

        Args:
            *args: The model's positional inputs; for a bundle, as NumPy arrays.
            **kwargs: Its keyword inputs. To go on with a sequence, pass the cache in its last answer's output.

        Returns:
            The model's `output`, the times in ms and the bytes sent. If it was `dropped`, the output is None.

        Raises:
            InputError: The server has another model, token or certificate, or the halves do not take these shapes.
            NoAnswer: The server failed, and the bundle has no tail.
        """
        with self._taking_a_turn():
            answer = self._begin(Frame(args, kwargs))(self._session)
            if self._prober:
                self._prober.send()
            return answer

    def stream(self, frames: Iterable[Any], backlog: int = BACKLOG) -> Iterator[Answer]:
        """As `infer` for each frame, but the next one's head runs while earlier ones are with the server.

        Args:
            frames: Each is one input, a tuple of positional inputs, a dict of keyword inputs or a `Frame`. Another
                thread takes them, so the source may block, as a camera does. It may take one more after the stream
                is left, so start the next stream on a new iterator.
            backlog: The most frames that have been taken and not yet answered. No more are taken until there is room.

        Returns:
            One answer for each frame, in their order, each as soon as it and those before it are there.

        Raises:
            InputError: The model keeps a cache, so each step needs the last one's answer; or as for `infer`.
        """
        _check_range("the backlog", backlog, 1, MOST_BACKLOG)
        if any(halves.keeps_state for halves in self._halves.values()):
            raise InputError("the steps of a sequence cannot overlap; call infer for each")
        self._gates.add(gate := Gate())
        return overlapped(frames, self._begin_beside, int(backlog), gate)

    def watch(
        self, video: Video, backlog: int | None = None, count: int | None = None
    ) -> Iterator[tuple[VideoFrame, Answer]]:
        """As `stream`, for a video. Its frames are fitted to the model's input as photos are.

        A file is read as fast as it is answered. With a frame rate or a deadline, it is played as a camera would be.

        Args:
            video: A `profiler.Video`.
            backlog: As for `stream`. By default 1 for a file that is not played.
            count: Stop after this many frames.

        Returns:
            Each frame with its answer.

        Raises:
            InputError: The model takes more than an image, the video is damaged; or as for `infer`.
        """
        image, rate_hz, taken = self._only_image("a video"), self._settings.frame_rate_hz, deque[VideoFrame]()
        speed = rate_hz / video.frame_rate_hz if rate_hz else 1 if self._settings.deadline_ms else None
        self._expect_frames_at(video.frame_rate_hz)
        deadline_s = (self._settings.deadline_ms or 0) / 1e3
        frames = as_inputs(video, count, self._backend, image, speed, deadline_s, taken.append)
        usual = BACKLOG if speed or video.is_live else 1
        return ((taken.popleft(), answer) for answer in self.stream(frames, usual if backlog is None else backlog))

    def detections(self, answer: Answer, size: tuple[int, int]) -> Detections | None:
        """Undo the resizing, cropping or padding that came between a picture and the model.

        Args:
            answer: With `boxes`, `scores` and `labels` in its output.
            size: The picture's own width and height, as Pillow's `size` has them.

        Returns:
            The boxes in the picture's own pixels. None if the answer was dropped, or the model is no detector.

        Raises:
            InputError: The boxes are not corners, or it is not known how the model's library fits a picture.
        """
        found, image = detections_in(answer.output), self._image
        if found is None or image is None:
            return found
        if not image.is_placed:
            raise InputError("it is not known where this model's library puts a picture in its input; give --resize")
        _, height, width = image.shape
        placement = image.framing.placement(size, width, height) if image.framing else Placement(0, 0, width, height)
        return in_own_pixels(found, (width, height), placement, size)

    @cached_property
    def _image(self) -> ImageInput | None:
        return self._backend.image_input()

    def _only_image(self, what: str) -> ImageInput:
        if not (self._image and self._image.is_alone):
            raise InputError(f"{what} is for a model whose one input is an image; if it is, state its --normalization")
        return self._image

    def _expect_frames_at(self, rate_hz: float | None) -> None:
        """From a new source, which has nothing in common with the last."""
        if self._skipper:
            self._skipper.forget()
        for halves in self._halves.values():
            if isinstance(halves, VideoHalves) and rate_hz:
                halves.frame_rate_hz = rate_hz
                halves.restart()

    def _begin_beside(self, frame: Frame) -> Callable[[], Answer]:
        def on_another_connection() -> Answer:
            with self._session.another() as session:
                return conclude(session)

        with self._taking_a_turn():
            conclude = self._begin(frame)
            if self._prober:
                self._prober.send()
        return on_another_connection

    def _begin(self, frame: Frame) -> Callable[[Session], Answer]:
        """Run the head. What it returns does the rest, on any thread."""
        return (
            self._skipper.begin(frame, self._compute, self._session.began_s) if self._skipper else self._compute(frame)
        )

    def _compute(self, frame: Frame) -> Callable[[Session], Answer]:
        option = self._choose()
        try:
            return self._begin_at(option, frame)
        except OutOfRange as error:  # the encoding would change this input's answer, so the device works it out alone
            if not self._halves[option].can_finish or self._halves[option].keeps_state:
                raise
            reason, conclude = str(error), self._begin_at(self._all_on_the_device, frame)
        return lambda session: replace(conclude(session), fallback=reason)

    @cached_property
    def _all_on_the_device(self) -> SplitOption:
        option = SplitOption(self._backend.profile().cuts[-1].name, encoding=None)
        self._halves[option] = self._backend.halves(option.cut, None)
        return option

    def _begin_at(self, option: SplitOption, frame: Frame) -> Callable[[Session], Answer]:
        args, kwargs = frame.args, frame.kwargs
        halves, called_s = self._halves[option], time.perf_counter()
        with self._fallback.computing:
            waited_s = time.perf_counter() - (frame.taken_s or called_s)
            head, is_behind = halves.head, self._is_behind(halves)
            if isinstance(halves, VideoHalves) and (is_behind or self._fallback.in_outage) and halves.can_finish:
                head = halves.staying
            if (is_behind and self._settings.drops) or self._is_hopeless(option, waited_s):
                if not self._prober:  # or after one large upload, none might ever be tried again
                    smooth(option, upload_bytes=0)
                stale = Answer(None, fallback=BEHIND if is_behind else STALE, dropped=True)
                return lambda _: self._stamped(stale, option, frame.taken_s or called_s, waited_s)
            halves.prepare(args, kwargs)
            began_s = time.perf_counter() - waited_s
            upload, head_ms = on_device(halves, lambda: head(args, kwargs), self._settings.slowdown)
            headed_s = time.perf_counter()
            output = None if option.encoding else halves.finish(upload)
        if self._prober:
            smooth(option, device_ms=head_ms)
            if option.encoding:
                self._prober.yield_uplink()
        elif upload.sent_bytes and not upload.is_key:  # in place of the example's, which may be noise
            option.upload_bytes = upload.sent_bytes

        def conclude(session: Session) -> Answer:
            answer = self._offload(session, option, upload, began_s, headed_s) if option.encoding else Answer(output)
            return self._stamped(replace(answer, device_ms=head_ms + answer.device_ms), option, began_s, waited_s)

        return conclude

    def _stamped(self, answer: Answer, option: SplitOption, began_s: float, waited_s: float) -> Answer:
        started_s = began_s - self._session.began_s
        return replace(answer, cut=option.cut, encoding=option.encoding, started_s=started_s, waited_ms=1e3 * waited_s)

    def _is_behind(self, halves: Halves) -> bool:
        """Whether a video's overdue frame is still being sent."""
        return isinstance(halves, VideoHalves) and bool(halves.overdue) and not self._fallback.in_outage

    def _is_hopeless(self, option: SplitOption, waited_s: float) -> bool:
        """Whether to drop a frame before its head, so that the next one need not be late too."""
        if not self._settings.drops or waited_s < _LEAST_WAIT_S:
            return False
        expected_ms = predict_option(option, self.rtt_ms, self.paced_mbps).latency_ms
        return 1e3 * waited_s + expected_ms > (self._settings.deadline_ms or 0)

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
        if not self._fallback.in_outage:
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
            self._pid, self._turn, self._fallback.computing = os.getpid(), threading.Lock(), threading.Lock()
            if self._prober:
                self._prober.forked()
            if self._skipper:
                self._skipper.forget()
            for halves in self._halves.values():
                halves.forked()

    def _note_ended(self, every: bool = False) -> None:
        ended = [sequence for halves in self._halves.values() for sequence in halves.ended(every)]
        self._session.ended = [*self._session.ended, *ended][-_MOST_UNTOLD:]

    def _choose(self) -> SplitOption:
        if not self._prober:
            return self.options[0]
        self._prober.collect()
        stays = self._fallback.in_outage and self.options[-1].encoding is None
        return self.options[-1] if stays else self._prober.selector.choose(time.perf_counter())

    def _offload(
        self, session: Session, option: SplitOption, upload: Upload, began_s: float, headed_s: float
    ) -> Answer:
        halves, settings = self._halves[option], self._settings
        if upload.stays or (self._fallback.in_outage and halves.can_finish):
            if isinstance(halves, VideoHalves):
                halves.settle(upload, was_decoded=False)
            in_outage, answer = self._fallback.in_outage, self._fallback.finish(halves, upload, headed_s)
            return replace(answer, fallback=BEHIND) if isinstance(halves, VideoHalves) and not in_outage else answer
        selector = self._prober.selector if self._prober else None
        due_s = began_s + (settings.deadline_ms or math.inf) / 1e3
        times_s = settings.timeout_s, began_s + settings.timeout_s, headed_s, due_s
        return HedgedRequest(session, self._fallback, selector, option, halves, upload, *times_s, settings.drops).run()

    def close(self) -> None:
        """End its streams and sequences, and hang up. Leaving a `with` block does this too."""
        self._follow_fork()
        for gate in list(self._gates):
            gate.close()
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


def device_of(source: "Splitter | Bundle", profile: Profile | None) -> Backend:
    if not isinstance(source, Bundle):
        from splitplan.runtime.torch_halves import TorchBackend

        return TorchBackend(source, profile)
    if profile:
        raise InputError("a bundle has its own profile; give --profile to `export --bundle`")
    return source.device
