"""Bytes against accuracy for four trained models, on all of CIFAR-10's test set.

It runs each command whose result is not in results/compression/ yet, and then draws docs/compression.png.
"""

import subprocess
from collections.abc import Sequence
from pathlib import Path

from benchmarks.common import ROOT, SHARED, SPLITPLAN, conclude, print_table
from profiler.bottlenecks.bottleneck import Bottleneck
from profiler.inputs.cifar import find_cifar
from splitcore.crossings import keeps_accuracy
from splitcore.profile import Cut, Encoding, Profile
from splitplan.commands.options import DATA_FOLDER
from splitplan.reports.drawing import legend, panels, save, styled
from splitplan.reports.models.profile_plots import draw_tradeoff

FOLDER = ROOT / "results" / "compression"
RESNETS = SHARED / "resnet-cifar"
ENCODINGS = "webp-lossless,webp-95,webp-90,webp-80,jpeg-95,int8-zstd,int4-zstd,int2-zstd"
DROP = 0.01
DEVICE_GFLOPS, EDGE_GFLOPS = 1, 10  # a scenario's defaults


MODELS: dict[str, dict[str, str]] = {  # for each cut, the flags of `compress`
    "nin": {"input": "--steps 1200 --bytes 400", "pool2": "--steps 300"},
    "vgg16": {"input": "--steps 1200 --bytes 400", "features.23": "--steps 300"},
    "resnet20": {"input": "--steps 9000 --bytes 390", "layer2": "--steps 1000"},
    "resnet56": {"input": "--steps 1200 --bytes 400", "layer2": "--steps 300"},
}


def _make(out: Path, data: Path, *arguments: object) -> Path:
    if not out.exists():
        words = *arguments, "--data", data, "--threads", 1, "--out", out
        subprocess.run([*SPLITPLAN, *map(str, words)], check=True)
    return out


def _measured(name: str, data: Path) -> Profile:
    if public := next(RESNETS.glob(f"{name}-*.th"), None):
        given: Sequence[object] = f"{RESNETS}/net.py:{name}", "--weights", public, "--normalization", "imagenet"
    else:
        given = name, "--weights", _make(FOLDER / f"{name}.safetensors", data, "train", name)
    flags: list[object] = ["--encodings", ENCODINGS, "--accuracy-images", 10_000]
    for cut, budget in MODELS[name].items():
        learning = "compress", *given, "--cut", cut, "--minutes", 120, *budget.split()
        flags += ["--encoded-cut", cut, "--bottleneck", _make(FOLDER / f"{name}-{cut}.safetensors", data, *learning)]
    return Profile.load(_make(FOLDER / f"{name}.json", data, "profile", *given, *flags))


def _smallest(profile: Profile, cut: Cut, learned: bool) -> Encoding | None:
    ways = [
        way for way in cut.encodings if way.name.startswith("learned") == learned and keeps_accuracy(profile, way, DROP)
    ]
    return min(ways, key=lambda way: way.upload_bytes, default=None)


def _cell(way: Encoding | None) -> str:
    if way is None:
        return "none"
    return f"{way.upload_bytes:,.0f} at {way.accuracy:.2%}" + f" (`{way.name}`)" * (not way.name.startswith("learned"))


def _wins_below(cut: Cut, inner: Encoding | None, at_input: Encoding | None) -> str:
    """The link rate under which the bytes that it saves are worth its further work on the device."""
    if not inner or not at_input or inner is at_input:
        return ""
    device_flops = cut.device_flops + inner.encode_flops - at_input.encode_flops
    edge_flops = inner.decode_flops - at_input.decode_flops - cut.device_flops
    more_s = (device_flops / DEVICE_GFLOPS + edge_flops / EDGE_GFLOPS) / 1e9
    return f"{8e-3 * (at_input.upload_bytes - inner.upload_bytes) / more_s:.0f} kbit/s"


def main() -> None:
    data = next((each for each in (SHARED / "cifar10", DATA_FOLDER) if find_cifar(each)), None)
    if data is None:
        print("Skipped: it needs CIFAR-10; run `make data`.")
        return
    profiles = {name: _measured(name, data) for name in MODELS if RESNETS.is_dir() or not name.startswith("resnet")}
    rows, targets, best = [], {}, {}
    for name, profile in profiles.items():
        for cut, where in zip((cut for cut in profile.cuts if cut.encodings), MODELS[name], strict=True):
            facts = Bottleneck.load(FOLDER / f"{name}-{where}.safetensors").description
            codec, learned = (_smallest(profile, cut, learned) for learned in (False, True))
            share = cut.device_flops / profile.cuts[-1].device_flops + facts.encoder_macs / facts.model_macs
            best[where] = learned
            cells = _cell(codec), _cell(learned), f"{share:.1%}", _wins_below(cut, learned, best["input"])
            rows.append([f"`{name}`", f"`{where}`", f"{profile.accuracy:.2%}", *cells])
            if (name, where) == ("resnet20", "input"):
                targets["ResNet-20 loses at most a point in 400 bytes"] = bool(learned and learned.upload_bytes <= 400)
                targets["with 5% of its MACs, in an hour of one core"] = share <= 0.05 and facts.trained_s <= 3600
        if not name.startswith("resnet"):
            targets[f"{name} reaches 85%"] = (profile.accuracy or 0) >= 0.85
    print_table(["Model", "Cut", "Unsplit", "Best codec", "Learned", "Device's share", "Wins below"], rows, 2)
    with styled():
        figure, axes = panels(len(profiles), columns=2, size=(5.6, 3.4))
        entries: dict[str, object] = {}
        for panel, (name, profile) in zip(axes, profiles.items(), strict=True):
            entries |= draw_tradeoff(panel, profile)
            panel.set_title(name)
        legend(figure, entries)
        save(figure, ROOT / "docs" / "compression.png")
    conclude(targets)


if __name__ == "__main__":
    main()
