from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from splitcore.errors import InputError
from splitplan import terminal
from splitplan.commands import options
from splitplan.commands.options import NO_FLAGS, ModelFlags, with_model_flags
from splitplan.commands.outputs import reserve
from splitplan.reports.grid import Grid

if TYPE_CHECKING:
    from splitplan.runtime.bundle import Bundle


@with_model_flags()
def export(
    model: options.Model,
    cut: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="A cut of the model's profile. With --bundle, one more to include."),
    ] = None,
    file_format: Annotated[str, Option("--format", metavar="NAME", help="pt2 or onnx.")] = "pt2",
    flags: ModelFlags = NO_FLAGS,
    encoding: options.Encoding = "float32",
    bottleneck: options.Bottlenecks = None,
    out: Annotated[Path | None, Option(metavar="DIR", help="Default: results/MODEL-CUT.")] = None,
    bundle: Annotated[
        Path | None, Option(metavar="DIR", help="Write all the heads worth using, for a device without torch.")
    ] = None,
    profile: options.ProfileFile = None,
    max_accuracy_drop: Annotated[
        float, Option(min=0, max=1, metavar="SHARE", help="Leave out of the bundle the encodings that lose more.")
    ] = 0.05,
    tail: Annotated[bool, Option(help="Include the bundle's tail, so that the device can finish alone.")] = True,
    json: options.Json = False,
    data: options.Photos = None,
) -> None:
    """Save a model's two halves as files, or its heads as a bundle."""
    if not (cut or bundle):
        raise InputError("give --cut NAME for the two halves, or --bundle DIR")
    if bundle and out:
        raise InputError("give either --out or --bundle")
    if not bundle and (profile or not tail):
        raise InputError("--profile and --no-tail are for --bundle")
    from profiler.encodings.packing import PACKING_FILE
    from profiler.halves import export as exporting
    from profiler.loading.subject import UNTRAINED
    from splitcore.profile import result_stem
    from splitplan.commands.model_inputs import load_bottlenecks, load_profile_of

    with terminal.stdout_kept_clean():
        subject = flags.load(model, data)
        bottlenecks, cuts = load_bottlenecks(bottleneck), cut or []
        if bundle:
            from splitplan.runtime.bundle_writer import write_bundle

            with terminal.progress() as progress:
                written = write_bundle(
                    subject.splitter(encoding, bottlenecks),
                    bundle,
                    name=subject.name,
                    profile=load_profile_of(subject, profile),
                    max_accuracy_drop=max_accuracy_drop,
                    cuts=cuts,
                    tail=tail,
                    framing=subject.framing,
                    weights=subject.weights,
                    progress=progress,
                    classes=subject.classes,
                )
        else:
            folder = out or options.RESULTS_FOLDER / result_stem(subject.name, subject.origin, cuts[-1])
            for name in (f"head.{file_format}", f"tail.{file_format}", PACKING_FILE):
                reserve(folder / name)
            settings: dict[str, Any] = {
                "encoding": encoding,
                "image": subject.image or False,
                "bottlenecks": bottlenecks,
            }
            paths = exporting.export(
                subject.model, subject.example, cuts[-1], folder, file_format=file_format, **settings
            )
    if subject.weights == UNTRAINED:
        terminal.note("The weights are untrained; pass --weights for halves that give useful answers.")
    if bundle:
        _show_bundle(written, bundle, json)
        return
    files = dict(zip(("head", "tail"), paths, strict=True))
    files |= {"packing": folder / PACKING_FILE} if (folder / PACKING_FILE).exists() else {}
    if json:
        terminal.show_json({role: str(path) for role, path in files.items()})
    else:
        terminal.show("\n".join(f"{path} ({path.stat().st_size:,} bytes)" for path in files.values()))


def _show_bundle(bundle: "Bundle", folder: Path, json: bool) -> None:
    ways = {cut.name: [each.encoding for each in cut.codings] for cut in bundle.manifest.cuts if cut.codings}
    size_bytes = sum((folder / name).stat().st_size for name in bundle.manifest.checksums)
    if json:
        terminal.show_json({"bundle": str(folder), "bytes": size_bytes, "cuts": ways, "tail": bundle.manifest.has_tail})
    else:
        terminal.show(f"{folder} ({size_bytes:,} bytes), {'with' if bundle.manifest.has_tail else 'without'} the tail")
        terminal.show_table(Grid(["Cut", "Encodings"], [[cut, ", ".join(names)] for cut, names in ways.items()], 2))
