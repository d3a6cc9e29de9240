import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from profiler.inputs.sources import is_video
from splitcore.errors import InputError, located
from splitplan import terminal
from splitplan.commands import options
from splitplan.commands.options import ConnectionFlags, InputFlags, LimitFlags, LinkFlags, ModelFlags, SplitFlags, Topic
from splitplan.runtime.openmp import settle_threads

if TYPE_CHECKING:
    from optimizer.fleets.schema import FleetPlan
    from optimizer.plans.schema import Plan
    from profiler.halves.splitter import Splitter
    from profiler.loading.subject import Subject
    from splitcore.profile import Profile
    from splitplan.commands.run_inputs import Runnable
    from splitplan.runtime.bundle import Bundle

_FRAMES_SHOWN = 10
_CUT_OR_PLAN = "give either --cut NAME, or --plan PLAN with --user ID"


@dataclass(frozen=True)
class StreamFlags:
    frame_rate_hz: Annotated[
        float | None, Topic.DEVICE.option("HZ", "Take the inputs at this rate, as a stream. A faster video is thinned.")
    ] = None
    backlog: Annotated[
        int | None, Topic.DEVICE.option("N", "Pipeline a stream, with up to N inputs in flight. Default: 4.")
    ] = None

    skip_unchanged: options.SkipUnchanged = None
    video_encoder: options.VideoEncoder = "libx264"

    @property
    def is_stream(self) -> bool:
        return self.frame_rate_hz is not None or self.backlog is not None


def run(
    model: options.ModelOrBundle,
    *,
    plan: Annotated[
        Path | None, Topic.SPLIT.option("FILE", "Take the split from this plan of `optimize` or `advise --devices`.")
    ] = None,
    user: Annotated[str | None, Topic.SPLIT.option("ID", "Which user or device of the plan this is.")] = None,
    split: SplitFlags,
    connection: ConnectionFlags,
    slowdown: options.Slowdown = 1,
    stream: StreamFlags,
    link: LinkFlags,
    limits: LimitFlags,
    when_refused: Annotated[
        str | None,
        Topic.LIMITS.option("NAME", "If the server sheds a request: finish it on the device, the default, or drop it."),
    ] = None,
    flags: ModelFlags,
    inputs: InputFlags,
    threads: options.Threads = None,
    save: Annotated[
        Path | None,
        Topic.OUTPUT.option("FILE", "Write the outputs as .npz or .safetensors, or draw them on a video as .mp4."),
    ] = None,
    jsonl: Annotated[
        bool, Topic.OUTPUT.switch("--jsonl", "Print a line of JSON for each input, as it is answered.")
    ] = False,
    json: options.Json = False,
) -> None:
    """Run the head here and the tail on a server. It shows predicted beside measured time.

    Give --cut, or --plan with --user. For a bundle, the default is --cut auto.
    """
    from splitplan.client.connection import Endpoint
    from splitplan.runtime.bundle import is_bundle

    # A bad address, plan or trace should not have to wait for the model.
    Endpoint(connection.server, connection.token, connection.certificate, connection.insecure)
    planned = _planned_split(plan, user, split.cut) if plan else None
    if not planned and (user is not None or not (split.cut or is_bundle(model))):
        raise InputError(_CUT_OR_PLAN)
    if planned:
        split = replace(split, cut=planned.cut, encoding=split.encoding or planned.encoding)
        limits = replace(limits, deadline_ms=limits.deadline_ms or planned.deadline_ms)
        stated = (most for most in (limits.max_leakage, planned.max_leakage) if most is not None)
        limits = replace(limits, max_leakage=min(stated, default=None))
        rate_hz = stream.frame_rate_hz or (planned.frame_rate_hz if is_video(inputs.data) else None)
        threshold = planned.skip_unchanged if stream.skip_unchanged is None else stream.skip_unchanged
        stream = replace(stream, frame_rate_hz=rate_hz, skip_unchanged=threshold)
    options.refuse("and --json both print the answers; give one", jsonl=(jsonl and json) or None)
    settle_threads(on_every_core=threads is None)

    from splitcore.engines import check_same_engine
    from splitplan.client.client import AUTO, FINISH, Client
    from splitplan.commands.run_inputs import check_can_save, hides_answers, inputs_to_run
    from splitplan.commands.run_outputs import Outputs, answers_for
    from splitplan.reports.run_text import RunLog

    outputs = Outputs(save, sys.stdout if jsonl else None, is_video(inputs.data), drops=when_refused == "drop")
    trace = link.load_trace()
    with open_model(model, flags, split, inputs.data, threads) as (subject, source, runnable, profile):
        if planned and planned.model not in (None, subject.name):
            raise InputError(f"{plan}: user {user!r} runs {planned.model}, not {subject.name}")
        if save:
            check_can_save(runnable)
        prepared = None if is_video(inputs.data) else inputs_to_run(runnable, inputs, save is not None, every=jsonl)
        images = prepared[0] if prepared else None
        most_results = None if json or (prepared and not jsonl) else _FRAMES_SHOWN
        log = RunLog(subject, images, limits.deadline_ms, most_results, hides_answers(runnable, images, inputs))
        with Client(
            source,
            split.cut or AUTO,
            connection.server,
            encoding=split.encoding,
            profile=profile,
            token=connection.token,
            certificate=connection.certificate,
            insecure=connection.insecure,
            timeout_s=connection.timeout,
            uplink_mbps=link.uplink_mbps,
            trace=trace,
            slowdown=slowdown,
            frame_rate_hz=stream.frame_rate_hz,
            when_refused=when_refused or FINISH,
            skip_unchanged=stream.skip_unchanged,
            video_encoder=stream.video_encoder,
            **vars(limits),
        ) as client:
            check_same_engine(str(plan), planned.engine if planned else None, client.server_engine)
            with answers_for(client, prepared, inputs, stream.frame_rate_hz, stream.backlog) as answers:
                ending = outputs.write(answers, client, subject, log)
    if log.failures:
        terminal.note(f"warning: {log.failures} of {log.count} finished on the device ({log.first_failure})")
    _show(log.record(client), subject.weights, stream.is_stream or not prepared, json, jsonl)
    terminal.wrote(save)
    if ending:
        raise typer.Exit(options.INTERRUPTED) if isinstance(ending, KeyboardInterrupt) else ending


def _show(record: dict[str, Any], weights: str | None, is_stream: bool, json: bool, jsonl: bool) -> None:
    from splitplan.reports.run_text import answers_grid, run_lines, times_grid

    if json:
        terminal.show_json(record)
    elif jsonl:
        terminal.note("\n".join(run_lines(record, weights, is_stream)))
    else:
        terminal.show("\n".join(run_lines(record, weights, is_stream)))
        terminal.show_table(answers_grid(record))
        terminal.show_table(times_grid(record), after_table=True)
        if len(record["results"]) < record["inputs"]:
            terminal.note(f"Those are the last of {record['inputs']:,} frames; --jsonl prints each, with its answer.")


class _PlannedSplit(NamedTuple):
    model: str | None
    cut: str
    encoding: str | None
    max_leakage: float | None = None
    deadline_ms: float | None = None  # a fleet's advice counts on it
    engine: str | None = None  # and on the server's
    frame_rate_hz: float | None = None
    skip_unchanged: float | None = None


def _planned_split(path: Path, user: str | None, cut: str | None) -> _PlannedSplit:
    from optimizer.fleets.schema import FleetPlan

    plan = load_plan(path)
    if isinstance(plan, FleetPlan) and user is None:
        advice = "Give --user ID to run one of its devices, or use `splitplan loadtest` for all of them"
        raise InputError(f"{path} is a fleet's plan. {advice}")
    if cut or user is None:
        raise InputError(_CUT_OR_PLAN)
    with located(path):
        if isinstance(plan, FleetPlan):
            device = plan.device(user)
            limits = device.max_leakage, device.deadline_ms
            return _PlannedSplit(
                plan.model,
                device.cut,
                device.encoding,
                *limits,
                plan.fleet.server.engine,
                device.frame_rate_hz,
                device.skip_unchanged,
            )
        found = plan.user(user)
        encoding = found.encoding or plan.encodings.get(found.model or "")
        return _PlannedSplit(found.model, found.cut, encoding, found.max_leakage)


def load_plan(path: Path) -> "Plan | FleetPlan":
    from optimizer.fleets.schema import FleetPlan
    from optimizer.plans.schema import Plan
    from splitcore.files.documents import read_json

    keys = read_json(path)
    with located(path):
        return FleetPlan.parse(keys) if "fleet" in keys and "users" not in keys else Plan.parse(keys)


@contextmanager
def open_model(
    model: str, flags: ModelFlags, split: SplitFlags, photos: str | None, threads: int | None
) -> "Iterator[tuple[Subject | Bundle, Splitter | Bundle, Runnable, Profile | None]]":
    """The model, what a client runs of it, what makes its inputs, and its --profile. A bundle loads no torch."""
    from splitcore.profile import Profile
    from splitplan.commands.run_inputs import RunnableBundle
    from splitplan.runtime.bundle import Bundle, is_bundle

    with terminal.stdout_kept_clean():
        if is_bundle(model):
            options.refuse(options.NOT_FOR_A_BUNDLE, flags, bottleneck=split.bottleneck)
            bundle = Bundle(model, threads)
            yield bundle, bundle, RunnableBundle(bundle), Profile.load(split.profile) if split.profile else None
            return
        from profiler.measurement.timing import using_threads
        from splitplan.commands.model_inputs import RunnableSubject, load_bottlenecks, load_profile_of

        with using_threads(threads):
            subject = flags.load(model, photos)
            profile = load_profile_of(subject, split.profile)
            splitter = subject.splitter(bottlenecks=load_bottlenecks(split.bottleneck))
            yield subject, splitter, RunnableSubject(subject), profile
