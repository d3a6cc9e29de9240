from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from optimizer.solvers import DEFAULT
from splitcore.errors import InputError, located
from splitplan import terminal
from splitplan.commands import options
from splitplan.commands.local_server import OwnServer
from splitplan.commands.options import NO_FLAGS, ModelFlags, with_model_flags
from splitplan.commands.outputs import reserve
from splitplan.precompile import Compiler
from splitplan.runtime.openmp import settle_threads

if TYPE_CHECKING:
    from profiler.loading.subject import Subject
    from splitcore.profile import Profile


@with_model_flags()
def profile(
    model: options.Model,
    data: Annotated[
        Path | None, Option(metavar="DIR", help="CIFAR-10 in any form, or a folder of images. Default: data/cifar10.")
    ] = None,
    flags: ModelFlags = NO_FLAGS,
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
        Option(min=0, metavar="N", help="Measure on N images. Default: 1000 if trained, or with --encodings."),
    ] = None,
    class_order: options.ClassOrder = None,
    out: Annotated[Path | None, Option(metavar="FILE", help="Default: data/profiles/MODEL.json.")] = None,
    report: options.Report = None,
    json: options.Json = False,
    batches: Annotated[
        int | None,
        Option(min=1, max=1024, metavar="N", help="Also time the tails in batches of up to N, as `serve` runs them."),
    ] = None,
    quality: options.Quality = None,
) -> None:
    """Count, size and time a model's layers, and find its cuts."""
    if batches and (not timing or device != "cpu"):
        raise InputError("--batches times the tails as `serve` runs them, on the CPU; drop --no-timing or --device")
    server = OwnServer(model, flags, batches, threads, data) if batches else None
    settle_threads(on_every_core=threads is None)  # as for `serve` and `run`, so that its times hold there

    from splitcore.profile import default_path, origin_of
    from splitplan.reports.profile_text import batch_grid, cut_grid, encoding_grid, layer_grid, profile_lines
    from splitplan.runtime.bundle import Bundle, is_bundle

    if is_bundle(model):
        from splitplan.runtime.bundle import timed_profile

        options.refuse_for_a_bundle(
            **vars(flags), encodings=encodings, bottleneck=bottleneck, batches=batches, data=data
        )
        bundle = Bundle(model, threads)
        out = out or reserve(default_path(f"{bundle.name}-device", origin_of(model)))
        result = timed_profile(bundle, threads)
    else:
        with Compiler() as compiler, terminal.stdout_kept_clean():
            if out is None and timing:  # a profile in the usual place is about to be planned with
                compiler.start([DEFAULT])
            from profiler.loading.factories import function_named
            from splitplan.commands.model_inputs import ACCURACY_IMAGES, load_bottlenecks, profile_subject

            subject = flags.load(model, data)
            out = out or reserve(default_path(subject.name, subject.origin))
            names = [name.strip() for listed in encodings or () for name in listed.split(",") if name.strip()]
            trained_with_photos = model.startswith("hf:") and subject.image and data is not None
            count = (
                ACCURACY_IMAGES * bool(flags.weights or names or bottleneck or trained_with_photos)
                if accuracy_images is None
                else accuracy_images
            )
            others: dict[str, Any] = {
                "encodings": names,
                "encoded_cuts": encoded_cut or None,
                "bottlenecks": load_bottlenecks(bottleneck),
                "quality": function_named(quality),
            }
            host: dict[str, Any] = {
                "timing": timing,
                "device": device,
                "threads": threads,
                "before_timing": compiler.hold,
            }
            result = profile_subject(subject, data, count, class_order, encoding=encoding, **others, **host)
            if server:
                result.save(out)  # worth having even if the server fails
                with located(f"{out} is written, but no batches were timed"):
                    _add_batches(subject, result, server)
    result.save(out)
    if json:
        terminal.show_json(result.model_dump())
    else:
        terminal.show_table(layer_grid(result) if result.layers else cut_grid(result))
        for grid in (encoding_grid(result), batch_grid(result)):
            if grid.rows:
                terminal.show_table(grid, after_table=True)
        terminal.show("\n".join(profile_lines(result)))
    if report:
        from splitplan.reports.profile_page import write_profile_page

        write_profile_page(report, result)
    terminal.wrote(out, report)


def _add_batches(subject: "Subject", result: "Profile", server: OwnServer) -> None:
    from splitplan.client.batch_timing import time_batches

    with terminal.progress() as progress:
        progress("Starting a server", 0, 1)
        with server.running() as address:
            time_batches(subject.splitter(), result, address, server.token, progress)
