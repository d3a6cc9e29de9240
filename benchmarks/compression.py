"""Bytes against accuracy for four trained models, on all of CIFAR-10's test set.

It runs each command whose result is not in results/compression/ yet, and then draws docs/compression.png.
"""

import subprocess
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from benchmarks.common import ROOT, SHARED, SPLITPLAN, conclude, print_table
from profiler.bottlenecks.bottleneck import Bottleneck
from profiler.inputs.cifar import find_cifar
from splitcore.crossings import keeps_accuracy
from splitcore.profile import Cut, Encoding, Profile
from splitplan.commands.options import DATA_FOLDER
from splitplan.reports.drawing import legend, panels, save, styled
from splitplan.reports.profile_plots import draw_tradeoff

FOLDER = ROOT / "results" / "compression"
RESNETS = SHARED / "resnet-cifar"
ENCODINGS = "webp-lossless,webp-95,webp-90,webp-80,jpeg-95,int8-zstd,int4-zstd,int2-zstd"
DROP = 0.01


class Model(NamedTuple):
    name: str
    inner_cut: str
    input_steps: int
    inner_steps: int


MODELS = (
    Model("nin", "pool2", 1200, 300),
    Model("vgg16", "features.23", 1200, 300),
    Model("resnet20", "layer2", 4000, 1000),
    Model("resnet56", "layer2", 1200, 300),
)


def _make(out: Path, data: Path, *arguments: object) -> Path:
    if not out.exists():
        words = *arguments, "--data", data, "--threads", 1, "--out", out
        subprocess.run([*SPLITPLAN, *map(str, words)], check=True)
    return out


def _measured(model: Model, data: Path) -> Profile:
    if public := next(RESNETS.glob(f"{model.name}-*.th"), None):
        given: Sequence[object] = f"{RESNETS}/net.py:{model.name}", "--weights", public, "--normalization", "imagenet"
    else:
        given = model.name, "--weights", _make(FOLDER / f"{model.name}.safetensors", data, "train", model.name)
    flags: list[object] = ["--encodings", ENCODINGS, "--accuracy-images", 10_000]
    for cut, *budget in (("input", model.input_steps, "--bytes", 400), (model.inner_cut, model.inner_steps)):
        learning = "compress", *given, "--cut", cut, "--minutes", 120, "--steps", *budget
        flags += [
            "--bottleneck",
            _make(FOLDER / f"{model.name}-{cut}.safetensors", data, *learning),
            "--encoded-cut",
            cut,
        ]
    return Profile.load(_make(FOLDER / f"{model.name}.json", data, "profile", *given, *flags))


def _smallest(profile: Profile, cut: Cut, learned: bool) -> Encoding | None:
    ways = [
        way for way in cut.encodings if way.name.startswith("learned") == learned and keeps_accuracy(profile, way, DROP)
    ]
    return min(ways, key=lambda way: way.upload_bytes, default=None)


def _cell(way: Encoding | None) -> str:
    if way is None:
        return "none"
    return f"{way.upload_bytes:,.0f} at {way.accuracy:.2%}" + f" (`{way.name}`)" * (not way.name.startswith("learned"))


def main() -> None:
    data = next((each for each in (SHARED / "cifar10", DATA_FOLDER) if find_cifar(each)), None)
    if data is None:
        print("Skipped: it needs CIFAR-10; run `make data`.")
        return
    profiles = {x.name: _measured(x, data) for x in MODELS if RESNETS.is_dir() or not x.name.startswith("resnet")}
    rows, targets = [], {}
    for name, profile in profiles.items():
        first, inner = (cut for cut in profile.cuts if cut.encodings)
        facts = Bottleneck.load(FOLDER / f"{name}-input.safetensors").description
        best = [_smallest(profile, cut, learned) for cut in (first, inner) for learned in (False, True)]
        shares = facts.encoder_macs / facts.model_macs, inner.device_flops / profile.cuts[-1].device_flops
        cells = list(map(_cell, best))
        rows.append(
            [f"`{name}`", f"{profile.accuracy:.2%}", *cells[:2], f"{shares[0]:.1%}", *cells[2:], f"{shares[1]:.0%}"]
        )
        if name == "resnet20":
            targets["ResNet-20 loses at most a point in 400 bytes"] = bool(best[1] and best[1].upload_bytes <= 400)
            targets["with 5% of its MACs, in 30 minutes"] = shares[0] <= 0.05 and facts.trained_s <= 1800
        elif not name.startswith("resnet"):
            targets[f"{name} reaches 85%"] = (profile.accuracy or 0) >= 0.85
    headers = [
        "Model",
        "Unsplit",
        "Input, codec",
        "Input, learned",
        "Its MACs",
        "Inside, codec",
        "Inside, learned",
        "Its head",
    ]
    print_table(headers, rows)
    with styled():
        figure, axes = panels(len(profiles), columns=2, size=(5.6, 3.4))
        entries = {}
        for panel, (name, profile) in zip(axes, profiles.items(), strict=True):
            entries |= draw_tradeoff(panel, profile)
            panel.set_title(name)
        legend(figure, entries)
        save(figure, ROOT / "docs" / "compression.png")
    conclude(targets)


if __name__ == "__main__":
    main()
