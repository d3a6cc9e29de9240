from contextlib import ExitStack
from pathlib import Path
from statistics import fmean
from typing import Annotated, Any

from typer import Argument, Option

from splitcore.errors import InputError, located
from splitplan import terminal
from splitplan.commands import options
from splitplan.commands.model_flags import NO_FLAGS, ModelFlags, with_model_flags
from splitplan.runtime.spinning import settle_threads


@with_model_flags()
def run(
    model: Annotated[str, Argument(help="A bundle's folder, or a MODEL as for `profile`.")],
    server: Annotated[str, Option(metavar="HOST:PORT", help="Or an https:// address.")],
    cut: Annotated[
        str | None, Option(metavar="NAME", help="A cut of the model's profile, or auto: the default for a bundle.")
    ] = None,
    plan: Annotated[Path | None, Option(metavar="FILE", help="Take the cut from this plan, with --user.")] = None,
    user: Annotated[str | None, Option(metavar="ID", help="A user of the plan.")] = None,
    data: options.Data = options.DATA_FOLDER,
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
    flags: ModelFlags = NO_FLAGS,
    threads: options.Threads = None,
    json: options.Json = False,
    trace_units: options.TraceUnits = None,
) -> None:
    """Run the head here and the tail on a server. It shows predicted beside measured time."""
    from splitplan.runtime.bundles.reading import Bundle, is_bundle

    bundled = is_bundle(model)
    if (cut and plan) or not (cut or plan or bundled) or (plan is None) != (user is None):
        raise InputError("give either --cut NAME, or --plan PLAN with --user ID")
    if inputs and data != options.DATA_FOLDER:
        raise InputError("give either --data or --inputs")
    planned_model = None
    if plan and user is not None:
        planned_model, cut, planned_encoding = _planned(plan, user)
        encoding = encoding or planned_encoding

    settle_threads(on_every_core=threads is None)

    from profiler.inputs.arrays import check_suffix, gathered, write_arrays
    from splitcore.profile import Profile
    from splitplan.commands.inputs.runs import RunnableBundle, inputs_to_run
    from splitplan.reports.models.run_text import answers_grid, outputs_of, run_record, times_grid
    from splitplan.runtime.device_side.answers import OUTRUN
    from splitplan.runtime.device_side.client import AUTO, Client
    from splitplan.runtime.device_side.prediction import predict_way

    if save:
        check_suffix(save)
    recorded = options.load_trace(trace, trace_units)  # a bad one should not have to wait for the model
    with terminal.stdout_kept_clean(), ExitStack() as stack:
        subject: Any
        if bundled:
            options.refuse_for_a_bundle(**vars(flags), bottleneck=bottleneck)
            subject = source = Bundle(model, threads)
            runnable: Any = RunnableBundle(subject)
        else:
            from profiler.measuring.timing import using_threads
            from splitplan.commands.inputs.models import RunnableSubject, load_bottlenecks

            stack.enter_context(using_threads(threads))
            subject = flags.load(model)
            source, runnable = subject.splitter(bottlenecks=load_bottlenecks(bottleneck)), RunnableSubject(subject)
        if planned_model not in (None, subject.name):
            raise InputError(f"{plan}: user {user!r} runs {planned_model}, not {subject.name}")
        images, total, calls = inputs_to_run(runnable, data, inputs, count, class_order)
        link: dict[str, Any] = {"timeout_s": timeout, "uplink_mbps": uplink_mbps, "trace": recorded, "token": token}
        link |= {"max_accuracy_drop": max_accuracy_drop, "profile": profile and Profile.load(profile)}
        client = stack.enter_context(Client(source, cut or AUTO, server, encoding=encoding, slowdown=slowdown, **link))
        predicted = None if client.chooses else predict_way(client.ways[0], client.rtt_ms, client.paced_mbps)
        progress, answers = stack.enter_context(terminal.progress()), []
        for index, (args, kwargs) in enumerate(calls):
            progress("Images" if images else "Inputs", index, total)
            answers.append(client.infer(*args, **kwargs))
    if save:
        write_arrays(save, gathered([outputs_of(subject, answer) for answer in answers]))
    record = run_record(subject, images, predicted, answers)
    if reasons := [answer.fallback for answer in answers if answer.fallback not in (None, OUTRUN)]:
        terminal.note(f"warning: {len(reasons)} of {total} finished on the device ({reasons[0]})")
    if json:
        terminal.show_json(record)
    else:
        sent = f"{fmean(answer.sent_bytes for answer in answers):,.0f} bytes sent"
        mean = f"{fmean(answer.latency_ms for answer in answers):,.1f} ms and {sent} on average"
        terminal.show(f"{subject.name} (weights: {subject.weights}), cut {record['cut']}: {mean}")
        terminal.show_table(answers_grid(record))
        terminal.show_table(times_grid(record), after_table=True)
    terminal.wrote(save)


def _planned(plan: Path, user: str) -> tuple[str | None, str, str | None]:
    """The user's model, cut and encoding."""
    from optimizer.plans.schema import Plan

    stored = Plan.load(plan)
    with located(plan):
        planned = stored.user(user)
    return planned.model, planned.cut, planned.encoding or stored.encodings.get(planned.model or "")
