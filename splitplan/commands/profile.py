from pathlib import Path
from typing import Annotated, Any

from typer import Option

from optimizer.solvers import DEFAULT
from splitplan import terminal
from splitplan.commands import options
from splitplan.compiling_ahead import Compiler
from splitplan.runtime.spinning import settle_threads


def profile(
    model: options.Model,
    data: options.Data = options.DATA_FOLDER,
    weights: options.Weights = None,
    weights_key: options.WeightsKey = None,
    transform_input: options.TransformInput = None,
    cached_tokens: options.CachedTokens = None,
    input_shape: options.InputShapes = None,
    normalization: options.Normalization = None,
    encoding: Annotated[
        str, Option(metavar="NAME", help="Every cut's own encoding: float32, float16 or int8.")
    ] = "float32",
    encodings: Annotated[
        list[str] | None, Option(metavar="NAMES", help="Others to measure and offer: all, or as in webp-90,int4-zstd.")
    ] = None,
    encoded_cut: Annotated[
        list[str] | None, Option(metavar="NAME", help="Measure --encodings only at this cut. Repeatable.")
    ] = None,
    bottleneck: options.Bottlenecks = None,
    timing: Annotated[bool, Option(help="Time the model and its layers on this host.")] = True,
    device: Annotated[str, Option(metavar="NAME", help="Where to time it: cpu, cuda or mps.")] = "cpu",
    threads: options.Threads = None,
    accuracy_images: Annotated[
        int | None,
        Option(min=0, metavar="N", help="Measure top-1 on N images. Default: 1000 with --weights or --encodings."),
    ] = None,
    class_order: options.ClassOrder = None,
    out: Annotated[Path | None, Option(metavar="FILE", help="Default: data/profiles/MODEL.json.")] = None,
    report: options.Report = None,
    json: options.Json = False,
) -> None:
    """Count, size and time a model's layers, and find its cuts."""
    settle_threads(on_every_core=threads is None)  # as for `serve` and `run`, so that its times hold there

    from splitcore.profile import default_path
    from splitplan.reports.profile_text import cut_grid, encoding_grid, layer_grid, profile_lines
    from splitplan.runtime.bundles.reading import Bundle, is_bundle

    if is_bundle(model):
        from splitplan.runtime.bundles.timing import timed_profile

        built_in = {"weights": weights, "input_shape": input_shape, "normalization": normalization}
        options.refuse_for_a_bundle(**built_in, encodings=encodings, bottleneck=bottleneck)
        result = timed_profile(Bundle(model, threads), threads)
        out = out or default_path(f"{result.model}-device")
    else:
        with Compiler() as compiler, terminal.stdout_kept_clean():
            if out is None and timing:  # a profile in the usual place is about to be planned with
                compiler.start([DEFAULT])
            from profiler.loading.subject import load_model
            from splitplan.model_inputs import ACCURACY_IMAGES, load_bottlenecks, profile_subject

            subject = load_model(
                model,
                weights,
                input_shape or (),
                normalization,
                weights_key=weights_key,
                transform_input=transform_input,
                cached_tokens=cached_tokens,
            )
            names = [name.strip() for listed in encodings or () for name in listed.split(",") if name.strip()]
            count = (
                ACCURACY_IMAGES * bool(weights or names or bottleneck) if accuracy_images is None else accuracy_images
            )
            others: dict[str, Any] = {
                "encodings": names,
                "encoded_cuts": encoded_cut or None,
                "bottlenecks": load_bottlenecks(bottleneck),
            }
            host: dict[str, Any] = {
                "timing": timing,
                "device": device,
                "threads": threads,
                "before_timing": compiler.hold,
            }
            result = profile_subject(subject, data, count, class_order, encoding=encoding, **others, **host)
    result.save(out := out or default_path(result.model))
    if json:
        terminal.show_json(result.model_dump())
    else:
        terminal.show_table(layer_grid(result) if result.layers else cut_grid(result))
        if (grid := encoding_grid(result)).rows:
            terminal.show_table(grid)
        terminal.show("\n".join(profile_lines(result)))
    if report:
        from splitplan.reports.profile_page import write_profile_page

        write_profile_page(report, result)
    terminal.wrote(out, report)
