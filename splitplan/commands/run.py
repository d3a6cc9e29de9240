from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from statistics import fmean
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from splitcore.errors import InputError, located
from splitplan import terminal
from splitplan.client.fallback import NO_FAILURES, Answer
from splitplan.commands import options
from splitplan.commands.fleet_inputs import devices_from, planned_fleet, refuse_unless
from splitplan.commands.options import NO_FLAGS, ModelFlags, with_model_flags
from splitplan.runtime.openmp import settle_threads

if TYPE_CHECKING:
    from optimizer.fleets.schema import FleetPlan
    from optimizer.plans.schema import Plan


@with_model_flags()
def run(
    model: Annotated[str, Argument(help="A bundle's folder, or a MODEL as for `profile`.")],
    server: Annotated[str, Option(metavar="HOST:PORT", help="Beyond loopback, by TLS. Or an https:// address.")],
    cut: Annotated[
        str | None, Option(metavar="NAME", help="A cut of the model's profile, or auto: the default for a bundle.")
    ] = None,
    plan: Annotated[
        Path | None, Option(metavar="FILE", help="A plan, with --user; or a fleet's, from `advise`.")
    ] = None,
    user: Annotated[str | None, Option(metavar="ID", help="A user, or a device, of the plan.")] = None,
    data: Annotated[
        Path | None, Option(metavar="DIR", help="CIFAR-10 in any form, or a folder of images. Default: data/cifar10.")
    ] = None,
    inputs: Annotated[
        Path | None, Option(metavar="FILE", help="Run on the arrays in this .npz or .safetensors.")
    ] = None,
    save: Annotated[Path | None, Option(metavar="FILE", help="Write the outputs, as .npz or .safetensors.")] = None,
    count: Annotated[
        int | None, Option(min=1, max=100_000, metavar="N", help="How many to run. Default: 10, or all of --inputs.")
    ] = None,
    class_order: options.ClassOrder = None,
    encoding: Annotated[
        str | None, Option(metavar="NAME", help="float32, int8, webp-90, ... Default: the plan's, or float32.")
    ] = None,
    uplink_mbps: Annotated[float | None, Option(help="Pace the upload to this rate.")] = None,
    trace: options.Trace = None,
    max_accuracy_drop: options.MaxAccuracyDrop = None,
    profile: options.ProfileFile = None,
    bottleneck: options.Bottlenecks = None,
    slowdown: Annotated[float, Option(help="Stretch the device's computing by this factor.")] = 1,
    timeout: Annotated[float, Option(metavar="SECONDS", help="For each answer, even without the server.")] = 10,
    token: options.Token = None,
    certificate: Annotated[
        Path | None, Option(metavar="FILE", help="A copy of the server's certificate. No other is then accepted.")
    ] = None,
    insecure: Annotated[
        bool, Option("--insecure", help="Use plain HTTP beyond loopback: others can read the token and the inputs.")
    ] = False,
    flags: ModelFlags = NO_FLAGS,
    threads: options.Threads = None,
    json: options.Json = False,
    trace_units: options.TraceUnits = None,
    deadline_ms: options.DeadlineMs = None,
    when_refused: Annotated[
        str | None, Option(metavar="NAME", help="What is too late for the server: finish, the default, or drop.")
    ] = None,
    frame_rate_hz: Annotated[float | None, Option(help="Take the inputs at this rate, as a stream.")] = None,
    backlog: Annotated[
        int | None, Option(metavar="N", help="Run a stream, with up to N inputs under way. Default: 4.")
    ] = None,
    devices: options.Devices = None,
    arrivals: options.Arrivals = None,
    shared_uplink: options.SharedUplink = False,
    seconds: Annotated[
        float | None, Option(min=0.1, max=3600, metavar="S", help="With --devices: play them this long. Default: 30.")
    ] = None,
) -> None:
    """Run the head here and the tail on a server. It shows predicted beside measured time."""
    from splitplan.client.connection import Endpoint
    from splitplan.runtime.bundle import Bundle, is_bundle

    endpoint = Endpoint(server, token, certificate, insecure)
    bundled = is_bundle(model)
    stored: Any = _load_plan(plan) if plan else None
    for_a_fleet = stored is not None and not hasattr(stored, "users")
    plays = devices is not None or (for_a_fleet and user is None)
    links = {"uplink_mbps": uplink_mbps, "trace": trace, "trace_units": trace_units}
    streams = {"frame_rate_hz": frame_rate_hz, "deadline_ms": deadline_ms, "arrivals": arrivals}
    refuse_unless(plays, "needs --devices", arrivals=arrivals, shared_uplink=shared_uplink, seconds=seconds)
    refuse_unless(
        not plays,
        "is for one device, not for --devices",
        user=user,
        save=save,
        when_refused=when_refused,
        backlog=backlog,
    )
    if (cut and plan) or not (plays or ((cut or plan or bundled) and (plan is None) == (user is None))):
        raise InputError("give either --cut NAME, or --plan PLAN with --user ID")
    if inputs and data:
        raise InputError("give either --data or --inputs")
    if save and when_refused == "drop":
        raise InputError("--save needs an output for every input, so none can be dropped")
    planned_model: str | None = None
    fleet: Any = None
    own = {
        "slowdown": None if slowdown == 1 else slowdown,
        "max_accuracy_drop": max_accuracy_drop,
        "encoding": encoding,
    }
    if plays and plan:
        refuse_unless(False, f"is settled by {plan}", **links, **streams, **own, shared_uplink=shared_uplink)
        planned_model, fleet = stored.model if for_a_fleet else None, planned_fleet(plan, stored, devices)
    elif devices is not None:
        fleet = devices_from(devices, **links, **streams, **own, cut=None if cut == "auto" else cut)
    elif plan and user is not None:
        with located(plan):
            planned_model, cut, planned_encoding, planned_deadline_ms = _planned(stored, user)
        encoding, deadline_ms = encoding or planned_encoding, deadline_ms or planned_deadline_ms

    settle_threads(on_every_core=threads is None and not plays)

    from profiler.inputs.arrays import check_suffix, gathered, write_arrays
    from splitcore.profile import Profile
    from splitplan.client.client import AUTO, BACKLOG, FINISH, Client, device_of
    from splitplan.client.warm_up import predict_way
    from splitplan.commands.run_inputs import RunnableBundle, inputs_to_run, paced, without_random_answers
    from splitplan.reports.run_text import outputs_of, run_record, stream_record

    if save:
        check_suffix(save)
    # A bad trace should not have to wait for the model.
    recorded = options.load_trace(trace, trace_units if trace or not plays else None)
    with terminal.stdout_kept_clean(), ExitStack() as stack:
        subject: Any
        if bundled:
            options.refuse_for_a_bundle(**vars(flags), bottleneck=bottleneck)
            subject = source = Bundle(model, threads)
            runnable: Any = RunnableBundle(subject)
            listed = Profile.load(profile) if profile else None
        else:
            from profiler.measurement.timing import using_threads
            from splitplan.commands.model_inputs import RunnableSubject, load_bottlenecks, load_profile_of

            stack.enter_context(using_threads(threads))
            subject = flags.load(model, data)
            listed = load_profile_of(subject, profile)
            source, runnable = subject.splitter(bottlenecks=load_bottlenecks(bottleneck)), RunnableSubject(subject)
        if planned_model not in (None, subject.name):
            raise InputError(
                f"{plan}: {'the fleet' if plays else f'user {user!r}'} runs {planned_model}, not {subject.name}"
            )
        images, total, calls = inputs_to_run(runnable, data, inputs, count, class_order, saves=save is not None)
        if fleet:
            from splitplan.client.load_test import Bench
            from splitplan.commands.fleet_trial import SECONDS, show_trial, try_fleet

            bench = Bench(device_of(source, listed), list(calls), endpoint, timeout)
            record = try_fleet(bench, subject.name, fleet, shared_uplink, cut == AUTO, seconds or SECONDS)
        else:
            link: dict[str, Any] = {"timeout_s": timeout, "uplink_mbps": uplink_mbps, "trace": recorded}
            link |= {"token": token, "certificate": certificate, "insecure": insecure}
            link |= {"max_accuracy_drop": max_accuracy_drop, "profile": listed, "frame_rate_hz": frame_rate_hz}
            link |= {"encoding": encoding, "deadline_ms": deadline_ms, "when_refused": when_refused or FINISH}
            client = stack.enter_context(Client(source, cut or AUTO, server, slowdown=slowdown, **link))
            predicted = None if client.chooses else predict_way(client.ways[0], client.rtt_ms, client.paced_mbps)
            is_stream = frame_rate_hz is not None or backlog is not None
            frames = paced(calls, frame_rate_hz)
            answered = (
                client.stream(frames, BACKLOG if backlog is None else backlog)
                if is_stream
                else (client.infer(*x.args, **x.kwargs) for x in frames)
            )
            answers = _gathered(answered, "Images" if images else "Inputs", total)
    if fleet:
        show_trial(record, json)
        return
    if save:
        write_arrays(save, gathered([outputs_of(subject, answer) for answer in answers]))
    record = run_record(subject, images, predicted, answers) | stream_record(answers, deadline_ms)
    record = without_random_answers(record, runnable, images, inputs)
    _show(record, answers, subject.weights, is_stream or deadline_ms is not None, json)
    terminal.wrote(save)


def _gathered(answered: Iterable[Answer], stage: str, total: int) -> list[Answer]:
    answers = []
    with terminal.progress() as progress:
        progress(stage, 0, total)
        for answer in answered:
            answers.append(answer)
            progress(stage, len(answers), total)
    return answers


def _show(record: dict[str, Any], answers: list[Answer], weights: str | None, timely: bool, json: bool) -> None:
    from splitplan.reports.run_text import answers_grid, stream_line, times_grid

    if reasons := [answer.fallback for answer in answers if answer.fallback not in (None, *NO_FAILURES)]:
        terminal.note(f"warning: {len(reasons)} of {len(answers)} finished on the device ({reasons[0]})")
    if json:
        terminal.show_json(record)
    else:
        sent = f"{fmean(answer.sent_bytes for answer in answers):,.0f} bytes sent"
        mean = f"{fmean(answer.latency_ms for answer in answers):,.1f} ms and {sent} on average"
        terminal.show(f"{record['model']} (weights: {weights}), cut {record['cut']}: {mean}")
        if timely:
            terminal.show(stream_line(record))
        terminal.show_table(answers_grid(record))
        terminal.show_table(times_grid(record), after_table=True)


def _load_plan(path: Path) -> "Plan | FleetPlan":
    from optimizer.fleets.schema import FleetPlan
    from optimizer.plans.schema import Plan
    from splitcore.files.documents import read_json

    keys = read_json(path)
    with located(path):
        return FleetPlan.parse(keys) if "fleet" in keys and "users" not in keys else Plan.parse(keys)


def _planned(stored: Any, user: str) -> tuple[str | None, str, str | None, float | None]:
    """The user's model, cut and encoding; and in a fleet, whose advice counts on it, its deadline."""
    if hasattr(stored, "users"):
        planned = stored.user(user)
        return planned.model, planned.cut, planned.encoding or stored.encodings.get(planned.model or ""), None
    device = stored.device(user)
    return stored.model, device.cut, device.encoding, device.deadline_ms
