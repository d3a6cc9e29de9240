from pathlib import Path
from typing import Annotated

from typer import Option

from splitplan import terminal
from splitplan.commands import model_options, options


def profile(
    model: model_options.Model,
    data: options.Data = options.DATA_FOLDER,
    weights: model_options.Weights = None,
    weights_key: model_options.WeightsKey = None,
    transform_input: model_options.TransformInput = None,
    cached_tokens: model_options.CachedTokens = None,
    input_shape: options.InputShapes = None,
    normalization: options.Normalization = None,
    encoding: options.Encoding = "float32",
    timing: Annotated[bool, Option(help="Time the model and its layers on this host.")] = True,
    device: Annotated[str, Option(metavar="NAME", help="Where to time it: cpu, cuda or mps.")] = "cpu",
    threads: options.Threads = None,
    accuracy_images: Annotated[
        int | None, Option(min=0, metavar="N", help="Measure top-1 on N images. Default: 1000 with --weights, else 0.")
    ] = None,
    class_order: model_options.ClassOrder = None,
    out: Annotated[Path | None, Option(metavar="FILE", help="Default: data/profiles/MODEL.json.")] = None,
    report: options.Report = None,
    json: options.Json = False,
) -> None:
    """Count, size and time a model's layers, and find its cuts."""
    from profiler.loading.subject import load_model
    from splitcore.profile import default_path
    from splitplan.model_inputs import ACCURACY_IMAGES, profile_subject
    from splitplan.reports.profile_text import layer_grid, profile_lines

    with terminal.stdout_kept_clean():
        subject = load_model(
            model,
            weights,
            input_shape or (),
            normalization,
            weights_key=weights_key,
            transform_input=transform_input,
            cached_tokens=cached_tokens,
        )
        count = ACCURACY_IMAGES * bool(weights) if accuracy_images is None else accuracy_images
        result = profile_subject(
            subject, data, count, class_order, encoding=encoding, timing=timing, device=device, threads=threads
        )
    result.save(out := out or default_path(result.model))
    if json:
        terminal.show_json(result.model_dump())
    else:
        terminal.show_table(layer_grid(result))
        terminal.show("\n".join(profile_lines(result)))
    if report:
        from splitplan.reports.profile_page import write_profile_page

        write_profile_page(report, result)
    terminal.wrote(out, report)
