from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from optimizer.solvers import DEFAULT
from profiler.inputs.sources import is_video
from splitcore.errors import located
from splitplan import terminal
from splitplan.commands import options
from splitplan.commands.leakage import LeakageFlags
from splitplan.commands.local_server import LocalServer
from splitplan.commands.options import ModelFlags, Topic
from splitplan.commands.outputs import reserve
from splitplan.precompile import Compiler
from splitplan.runtime.openmp import settle_threads

if TYPE_CHECKING:
    from profiler.halves.splitter import Splitter
    from profiler.loading.subject import Subject
    from splitcore.profile import Profile
    from splitplan.runtime.bundle import Bundle

_ACCURACY_IMAGES, _ACCURACY_FRAMES = 1000, 250  # the frames are one interval between key frames


@dataclass(frozen=True)
class EncodingFlags:
    encoding: Annotated[str, Topic.SPLIT.option("NAME", "Every cut's default encoding: float32, float16 or int8.")] = (
        "float32"
    )
    encodings: Annotated[
        list[str] | None, Topic.SPLIT.option("NAMES", "Other encodings to measure: all, or as in webp-90,h264-30.")
    ] = None
    encoded_cut: Annotated[
        list[str] | None, Topic.SPLIT.option("NAME", "Measure --encodings and --leakage only at this cut. Repeatable.")
    ] = None
    bottleneck: options.Bottlenecks = None
    frame_rate_hz: Annotated[
        float | None, Topic.DEVICE.option("HZ", "Of a video, take only this many frames for each second.")
    ] = None
    skip_unchanged: Annotated[
        float | None, Topic.DEVICE.option("SHARE", "Measure skipping at this threshold, with each encoding too.")
    ] = None
    video_encoder: options.VideoEncoder = "libx264"


@dataclass(frozen=True)
class MeasurementFlags:
    timing: Annotated[
        bool, Topic.MEASUREMENT.switch("--timing/--no-timing", "Time the model and its layers on this host.")
    ] = True
    device: Annotated[str, Topic.MEASUREMENT.option("NAME", "Where to time it: cpu, cuda or mps.")] = "cpu"
    engine: options.Engine = None
    threads: options.Threads = None
    batches: Annotated[
        int | None,
        Topic.MEASUREMENT.option(
            "N", "Also time the tails in batches of up to N, as `serve` runs them.", min=1, max=1024
        ),
    ] = None
    accuracy_images: Annotated[
        int | None,
        Topic.MEASUREMENT.option(
            "N", "Measure accuracy on N images. Default: 1000 with --weights or --encodings; 250 frames.", min=0
        ),
    ] = None
    quality: options.Quality = None
    class_order: options.ClassOrder = None


def profile(
    model: options.Model,
    *,
    data: options.Images = None,
    flags: ModelFlags,
    coding: EncodingFlags,
    measure: MeasurementFlags,
    attack: LeakageFlags,
    out: Annotated[Path | None, Topic.OUTPUT.option("FILE", "The profile. Default: data/profiles/MODEL.json.")] = None,
    report: options.Report = None,
    json: options.Json = False,
) -> None:
    """Count, size and time a model's layers, and find its cuts.

    Given a bundle's folder, it times the bundle's heads on this device.
    """
    batches, threads = measure.batches, measure.threads
    if not measure.timing:
        options.refuse("is for timing; drop --no-timing", batches=batches, engine=measure.engine)
    if is_video(data):
        options.refuse("needs unrelated pictures, so give it a folder and no video", leakage=attack.leakage or None)
    else:
        options.refuse(
            "needs a video as --data", frame_rate_hz=coding.frame_rate_hz, skip_unchanged=coding.skip_unchanged
        )
    server = (
        LocalServer(model, flags, batch=batches, threads=threads, data=data, device=measure.device) if batches else None
    )
    settle_threads(on_every_core=threads is None)  # as for `serve` and `run`, so that its times hold there

    from splitcore.engines import ONNXRUNTIME
    from splitcore.profile import default_path, origin_of
    from splitplan.runtime.bundle import Bundle, is_bundle, timed_profile

    if is_bundle(model):
        given = {"encodings": coding.encodings, "bottleneck": coding.bottleneck, "data": data}
        engine = None if measure.engine == ONNXRUNTIME else measure.engine
        options.refuse(options.NOT_FOR_A_BUNDLE, flags, attack, engine=engine, **given)
        bundle = Bundle(model, threads)
        out = out or reserve(default_path(f"{bundle.name}-device", origin_of(model)))
        result = timed_profile(bundle, threads, coding.video_encoder)
        if server:
            _add_batches(bundle, result, server, out)
    else:
        with Compiler() as compiler, terminal.stdout_kept_clean():
            if out is None and measure.timing:  # a profile in the usual place is about to be planned with
                compiler.start([DEFAULT])
            subject = flags.load(model, data)
            out = out or reserve(default_path(subject.name, subject.origin))
            is_trained = bool(flags.weights or (model.startswith("hf:") and subject.image and data is not None))
            add_leakage = attack.prepare(
                subject, Path(data) if data else None, coding.encoded_cut, coding.bottleneck, threads
            )
            result = _measure(subject, data, is_trained, coding, measure, compiler)
            add_leakage(result, out)
            if server:
                _add_batches(subject.splitter(), result, server, out)
    result.save(out)
    _show(result, json)
    if report:
        from splitplan.reports.profile_page import write_profile_page

        write_profile_page(report, result)
    terminal.wrote(out, report, attack.leakage_page)


def _measure(
    subject: "Subject",
    data: str | None,
    is_trained: bool,
    coding: EncodingFlags,
    measure: MeasurementFlags,
    compiler: Compiler,
) -> "Profile":
    from profiler.loading.factories import function_named
    from splitplan.commands.model_inputs import load_bottlenecks, profile_subject

    names = [name.strip() for listed in coding.encodings or () for name in listed.split(",") if name.strip()]
    usual_count = _ACCURACY_IMAGES if is_trained or names or coding.bottleneck else 0
    usual_count = _ACCURACY_FRAMES if is_video(data) else usual_count
    return profile_subject(
        subject,
        data,
        usual_count if measure.accuracy_images is None else measure.accuracy_images,
        measure.class_order,
        encoding=coding.encoding,
        encodings=names,
        encoded_cuts=coding.encoded_cut or None,
        bottlenecks=load_bottlenecks(coding.bottleneck),
        quality=function_named(measure.quality),
        timing=measure.timing,
        device=measure.device,
        engine=measure.engine,
        threads=measure.threads,
        before_timing=compiler.pause,
        frame_rate_hz=coding.frame_rate_hz,
        skip_unchanged=coding.skip_unchanged,
        video_encoder=coding.video_encoder,
    )


def _add_batches(source: "Splitter | Bundle", result: "Profile", server: LocalServer, out: Path) -> None:
    from splitplan.client.batch_timing import time_batches

    result.save(out)  # worth having even if the server fails
    with located(f"{out} is written, but no batches were timed"), terminal.progress() as progress:
        progress("Starting a server", 0, 1)
        with server.running(result.host.engine if result.host else None) as address:
            time_batches(source, result, address, server.token, progress)


def _show(result: "Profile", json: bool) -> None:
    from splitplan.reports.profile_text import (
        batch_grid,
        cut_grid,
        encoding_grid,
        layer_grid,
        leakage_grid,
        profile_lines,
        skipping_grid,
    )

    if json:
        terminal.show_json(result.model_dump())
        return
    terminal.show_table(layer_grid(result) if result.layers else cut_grid(result))
    for grid in (encoding_grid(result), skipping_grid(result), leakage_grid(result), batch_grid(result)):
        if grid.rows:
            terminal.show_table(grid, after_table=True)
    terminal.show("\n".join(profile_lines(result)))
