from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from profiler.codec_registry import rate_factor_of
from splitcore.errors import InputError
from splitplan import terminal
from splitplan.commands import options
from splitplan.commands.options import ModelFlags, Topic
from splitplan.commands.outputs import reserve
from splitplan.reports.grid import Grid

if TYPE_CHECKING:
    from profiler.bottlenecks.bottleneck import Bottleneck
    from profiler.halves.splitter import Splitter
    from profiler.loading.subject import Subject
    from splitplan.runtime.bundle import Bundle


@dataclass(frozen=True)
class BundleFlags:
    profile: Annotated[
        Path | None, Topic.BUNDLE.option("FILE", "Take the measured encodings and leakages from this profile.")
    ] = None
    max_accuracy_drop: Annotated[
        float, Topic.BUNDLE.option("SHARE", "Leave out the encodings that lose more.", min=0, max=1)
    ] = 0.05
    max_leakage: options.MaxLeakage = None
    keep_input_private: options.KeepInputPrivate = False
    tail: Annotated[
        bool, Topic.BUNDLE.switch("--tail/--no-tail", "Include the tail, so that the device can finish alone.")
    ] = True


def export(
    model: options.Model,
    *,
    cut: Annotated[
        list[str] | None,
        Topic.SPLIT.option("NAME", "A cut of the model's profile. With --bundle, one more to include."),
    ] = None,
    encoding: Annotated[
        str, Topic.SPLIT.option("NAME", "How tensors are sent: float32, float16, int8, webp-90, ...")
    ] = "float32",
    bottleneck: options.Bottlenecks = None,
    flags: ModelFlags,
    data: options.Photos = None,
    file_format: Annotated[str, Topic.OUTPUT.option("NAME", "Of the two halves: pt2 or onnx.", "--format")] = "pt2",
    out: Annotated[Path | None, Topic.OUTPUT.option("DIR", "For the two halves. Default: results/MODEL-CUT.")] = None,
    bundle: Annotated[
        Path | None, Topic.BUNDLE.option("DIR", "Write every head worth using, for a device without torch.")
    ] = None,
    contents: BundleFlags,
    json: options.Json = False,
) -> None:
    """Save a model's two halves as files, or its heads as a bundle."""
    if not (cut or bundle):
        raise InputError("give --cut NAME for the two halves, or --bundle DIR")
    if bundle and out:
        raise InputError("give either --out or --bundle")
    is_private = contents.keep_input_private or contents.max_leakage is not None
    if not bundle and not contents.tail:
        raise InputError("--no-tail is for --bundle")
    if not bundle and contents.profile and not is_private:
        raise InputError("--profile is for --bundle, --max-leakage or --keep-input-private")
    from splitcore.profile import UNTRAINED, result_stem
    from splitplan.commands.model_inputs import load_bottlenecks

    with terminal.stdout_kept_clean():
        subject = flags.load(model, data)
        bottlenecks, cuts = load_bottlenecks(bottleneck), cut or []
        if bundle:
            written = _write_bundle(subject, subject.splitter(encoding, bottlenecks), cuts, contents, bundle)
        else:
            if is_private:
                _check_leakage(subject, subject.splitter(encoding, bottlenecks), cuts[-1], contents)
            folder = out or options.RESULTS_FOLDER / result_stem(subject.name, subject.origin, cuts[-1])
            files = _write_halves(subject, cuts[-1], encoding, bottlenecks, file_format, folder)
    if subject.weights == UNTRAINED:
        terminal.note("The weights are untrained; pass --weights for halves that give useful answers.")
    if bundle:
        _show_bundle(written, bundle, json)
    elif json:
        terminal.show_json({role: str(path) for role, path in files.items()})
    else:
        terminal.show("\n".join(f"{path} ({path.stat().st_size:,} bytes)" for path in files.values()))


def _check_leakage(subject: "Subject", splitter: "Splitter", cut: str, contents: BundleFlags) -> None:
    from splitcore.split_option import OptionLimits
    from splitplan.commands.model_inputs import load_profile_of
    from splitplan.runtime.torch_halves import TorchBackend

    backend = TorchBackend(splitter, load_profile_of(subject, contents.profile))
    encoding = backend.halves(cut, None).encoding
    OptionLimits.of(contents).check_named_cut(backend.profile(), backend.listed_as(cut), encoding)


def _write_halves(
    subject: "Subject", cut: str, encoding: str, bottlenecks: "list[Bottleneck]", file_format: str, folder: Path
) -> dict[str, Path]:
    """Returns the files by their role."""
    from profiler.encodings.packing import PACKING_FILE
    from profiler.halves import export as halves

    for name in (f"head.{file_format}", f"tail.{file_format}", PACKING_FILE):
        reserve(folder / name)
    settings: dict[str, Any] = {"encoding": encoding, "image": subject.image or False, "bottlenecks": bottlenecks}
    head, tail = halves.export(subject.model, subject.example, cut, folder, file_format=file_format, **settings)
    packing = folder / PACKING_FILE
    return {"head": head, "tail": tail} | ({"packing": packing} if packing.exists() else {})


def _write_bundle(
    subject: "Subject", splitter: "Splitter", cuts: list[str], contents: BundleFlags, folder: Path
) -> "Bundle":
    from splitplan.commands.model_inputs import load_profile_of
    from splitplan.runtime.bundle_writer import write_bundle

    with terminal.progress() as progress:
        return write_bundle(
            splitter,
            folder,
            name=subject.name,
            profile=load_profile_of(subject, contents.profile),
            max_accuracy_drop=contents.max_accuracy_drop,
            keep_input_private=contents.keep_input_private,
            max_leakage=contents.max_leakage,
            cuts=cuts,
            tail=contents.tail,
            framing=subject.framing,
            weights=subject.weights,
            progress=progress,
            classes=subject.classes,
        )


def _show_bundle(bundle: "Bundle", folder: Path, json: bool) -> None:
    encodings = {cut.name: [each.encoding for each in cut.codings] for cut in bundle.manifest.cuts if cut.codings}
    for cut in (cut for cut in bundle.profile.cuts if cut.name in encodings):  # a video encoding needs no graph
        encodings[cut.name] += [each.name for each in cut.encodings if rate_factor_of(each.name)]
    size_bytes = sum((folder / name).stat().st_size for name in bundle.manifest.checksums)
    if json:
        terminal.show_json(
            {"bundle": str(folder), "bytes": size_bytes, "cuts": encodings, "tail": bundle.manifest.has_tail}
        )
    else:
        terminal.show(f"{folder} ({size_bytes:,} bytes), {'with' if bundle.manifest.has_tail else 'without'} the tail")
        terminal.show_table(
            Grid(["Cut", "Encodings"], [[cut, ", ".join(names)] for cut, names in encodings.items()], 2)
        )
