from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from splitcore.errors import InputError
from splitplan import terminal
from splitplan.commands import options
from splitplan.commands.options import ModelFlags, Topic
from splitplan.commands.outputs import default_output, resumable
from splitplan.reports.grid import Grid, figure

if TYPE_CHECKING:
    from profiler.bottlenecks.bottleneck import Bottleneck

_MEASURED_IMAGES, _FRAMES = 1000, 2000


def compress(
    model: options.Model,
    *,
    cut: Annotated[str, Topic.SPLIT.option("NAME", "A cut of the model's profile.")] = "input",
    data: Annotated[str, Topic.INPUTS.option("SOURCE", "CIFAR-10 in any form, a folder of images, or a video.")] = str(
        options.DATA_FOLDER
    ),
    flags: Annotated[ModelFlags, {"cached_tokens", "returns"}],
    minutes: Annotated[float, Topic.TRAINING.option("N", "The time budget, over all resumed runs.")] = 10,
    steps: Annotated[
        int | None, Topic.TRAINING.option("N", "Stop after N batches, for a repeatable run.", min=0)
    ] = None,
    error: Annotated[
        list[float] | None,
        Topic.TRAINING.option(
            "SHARE", "A size with this relative error. Repeatable. Default: 0.022, 0.04, 0.075, 0.14."
        ),
    ] = None,
    most_bytes: Annotated[
        list[int] | None, Topic.TRAINING.option("N", "Add a size of about N bytes on average. Repeatable.", "--bytes")
    ] = None,
    seed: options.TrainingSeed = 0,
    quality: options.Quality = None,
    threads: options.Threads = None,
    out: Annotated[
        Path | None, Topic.OUTPUT.option("FILE", "The bottleneck. Default: results/MODEL-CUT.safetensors.")
    ] = None,
    json: options.Json = False,
) -> None:
    """Train a learned codec for a cut, in several sizes. If it is interrupted, the same command resumes it."""
    from profiler import compression
    from profiler.inputs.clips import spread_over
    from profiler.inputs.images import load_testing_images, load_training_images
    from profiler.inputs.sources import is_video
    from profiler.loading.factories import function_named
    from profiler.loading.subject import ImageInputs
    from splitcore.profile import UNTRAINED, result_stem

    with terminal.stdout_kept_clean():
        subject = flags.load(model, data)
        if subject.weights == UNTRAINED:
            raise InputError(f"{subject.name} is untrained, so there is nothing to preserve; pass --weights")
        if subject.image is None:
            raise InputError(f"the first input of {subject.name} is not an image; call profiler.compress from Python")
        out = out or default_output(result_stem(subject.name, subject.origin, cut))
        if is_video(data):
            with terminal.progress() as progress:
                inputs, testing = subject.frames(spread_over(data, _FRAMES), _FRAMES, progress), None
        else:
            inputs, testing = ImageInputs(subject, load_training_images(Path(data))), load_testing_images(Path(data))
        unseen = ImageInputs(subject, testing, _MEASURED_IMAGES) if testing else None
        with resumable(out) as checkpoint, terminal.progress() as progress:
            bottleneck = compression.compress(
                subject.model,
                subject.example,
                cut,
                inputs,
                name=subject.name,
                image=subject.image,
                minutes=minutes,
                steps=steps,
                errors=error or compression.ERRORS,
                most_bytes=most_bytes or (),
                seed=seed,
                checkpoint=checkpoint,
                threads=threads,
                progress=progress,
                unseen=unseen,
                quality=function_named(quality),
            )
            bottleneck.save(out)
    if json:
        terminal.show_json({"bottleneck": str(out), "names": bottleneck.names, **bottleneck.description.model_dump()})
    else:
        _show(bottleneck, out)
    terminal.wrote(out)


def _show(bottleneck: "Bottleneck", out: Path) -> None:
    facts = bottleneck.description
    share = f", {facts.encoder_macs / facts.model_macs:.1%} of the model's" if facts.model_macs else ""
    terminal.show(f"{facts.model}, cut {facts.cut}: {facts.steps:,} steps in {facts.trained_s / 60:.1f} min")
    terminal.show(f"The encoder takes {facts.encoder_macs:,} MACs{share}. On {facts.held_out:,} held-out images:")
    rows = [
        [name, f"{size.upload_bytes:,.0f}", f"{size.error:.3f}", figure(size.agreement, ".1%")]
        for name, size in zip(bottleneck.names, facts.sizes, strict=True)
    ]
    terminal.show_table(Grid(["Encoding", "Bytes", "Error", facts.measure[:1].upper() + facts.measure[1:]], rows))
    if facts.measured_on:
        where = "test images" if facts.unseen else "of those, which flatter it if the model was trained on them"
        terminal.show(f"The last column is against the unsplit model, on {facts.measured_on:,} {where}.")
    terminal.show(f"To measure and offer them, add --bottleneck {out} to `splitplan profile`.")
