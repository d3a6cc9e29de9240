from pathlib import Path
from typing import Annotated, Any

from typer import Option

from splitcore.errors import InputError, located
from splitplan import terminal
from splitplan.commands import options


def run(
    model: options.Model,
    server: Annotated[str, Option(metavar="HOST:PORT", help="Or an https:// address.")],
    cut: Annotated[str | None, Option(metavar="NAME", help="A cut of the model's profile.")] = None,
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
        str | None, Option(metavar="NAME", help="float32, float16 or int8. Default: the plan's, or float32.")
    ] = None,
    uplink_mbps: Annotated[float | None, Option(help="Pace the upload to this rate.")] = None,
    slowdown: Annotated[float, Option(help="Stretch the device's computing by this factor.")] = 1,
    timeout: Annotated[float, Option(metavar="SECONDS", help="For each answer, even without the server.")] = 10,
    token: options.Token = None,
    weights: options.Weights = None,
    weights_key: options.WeightsKey = None,
    transform_input: options.TransformInput = None,
    cached_tokens: options.CachedTokens = None,
    input_shape: options.InputShapes = None,
    normalization: options.Normalization = None,
    threads: options.Threads = None,
    json: options.Json = False,
) -> None:
    """Run the head here and the tail on a server; show predicted beside measured time."""
    if (cut is None) == (plan is None) or (plan is None) != (user is None):
        raise InputError("give either --cut NAME, or --plan PLAN with --user ID")
    if inputs and data != options.DATA_FOLDER:
        raise InputError("give either --data or --inputs")
    planned = None
    if plan and user is not None:
        from optimizer.plans.schema import Plan

        stored = Plan.load(plan)
        with located(plan):
            planned = stored.user(user)
        cut, encoding = planned.cut, encoding or stored.encodings.get(planned.model or "")

    from profiler.inputs.arrays import check_suffix, write_arrays
    from profiler.loading.samples import arrays_from
    from profiler.loading.subject import load_model
    from profiler.measuring.timing import using_threads
    from splitplan.model_inputs import inputs_to_run
    from splitplan.reports.run_text import answers_grid, run_record, times_grid
    from splitplan.runtime.client import Client
    from splitplan.runtime.prediction import predict

    if save:
        check_suffix(save)
    with terminal.stdout_kept_clean(), using_threads(threads):
        subject = load_model(
            model,
            weights,
            input_shape or (),
            normalization,
            weights_key=weights_key,
            transform_input=transform_input,
            cached_tokens=cached_tokens,
        )
        if planned and planned.model not in (None, subject.name):
            raise InputError(f"{plan}: user {user!r} runs {planned.model}, not {subject.name}")
        images, total, examples = inputs_to_run(subject, data, inputs, count, class_order)
        splitter = subject.splitter(encoding or "float32")
        link: dict[str, Any] = {"timeout_s": timeout, "uplink_mbps": uplink_mbps, "slowdown": slowdown}
        with Client(splitter, str(cut), server, token=token, **link) as client, terminal.progress() as progress:
            predicted = predict(splitter, str(cut), client, uplink_mbps, slowdown)
            answers = []
            for index, example in enumerate(examples):
                progress("Images" if images else "Inputs", index, total)
                answers.append(example.run(client.infer))
    if save:
        write_arrays(save, arrays_from([answer.output for answer in answers]))
    record = run_record(subject, images, predicted, answers)
    if reasons := [answer.fallback for answer in answers if answer.fallback]:
        terminal.note(f"warning: {len(reasons)} of {total} finished on the device ({reasons[0]})")
    if json:
        terminal.show_json(record)
    else:
        terminal.show(f"{subject.name} (weights: {subject.weights}), cut {cut}: {predicted.upload_bytes:,} bytes each")
        terminal.show_table(answers_grid(record))
        terminal.show_table(times_grid(record))
    terminal.wrote(save)
