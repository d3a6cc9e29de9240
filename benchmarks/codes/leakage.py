"""Latency against leakage, for ResNet-20 on CIFAR-10 and a pretrained ResNet-18 on photos. It downloads the second.

It measures what is not in results/leakage/ yet, and then draws docs/leakage.png.
"""

from pathlib import Path
from typing import NamedTuple

from matplotlib.axes import Axes

import optimizer
from benchmarks.codes.compression import RESNETS
from benchmarks.codes.pretrained import PHOTOS
from benchmarks.common import ROOT, SHARED, command_s, conclude, print_table
from profiler.codec_registry import LEARNED
from splitcore.profile import Profile
from splitcore.split_option import PRIVATE_SSIM, SplitOption
from splitplan.reports.figures import PALETTE, log_scale, panels, save, styled
from splitplan.reports.grid import figure

FOLDER = ROOT / "results" / "leakage"
LINK = optimizer.Conditions(uplink_mbps=10, rtt_ms=5, device_slowdown=10, max_accuracy_drop=1)

_LEAST_SSIM = {"conv1": 0.96, "layer1.2.add": 0.93, "layer2.2.add": 0.8}  # of ResNet-20


class Case(NamedTuple):
    name: str
    model: list[str]  # with its flags
    cuts: list[str]
    learned_cut: str
    steps: int  # of the bottleneck's training

    def profile(self) -> Profile:
        out, bottleneck = FOLDER / f"{self.name}.json", FOLDER / f"{self.name}.safetensors"
        if not bottleneck.exists():
            learning = "--cut", self.learned_cut, "--steps", str(self.steps), "--error", "0.075", "--threads", "1"
            command_s("compress", *self.model, *learning, "--out", str(bottleneck))
        if not out.exists():
            flags = ["--leakage", "--leakage-page", str(out.with_suffix(".html")), "--bottleneck", str(bottleneck)]
            flags += ["--threads", "1", "--engine", "torch", "--accuracy-images", "200", "--out", str(out)]
            command_s("profile", *self.model, *flags, *(f"--encoded-cut={cut}" for cut in ("input", *self.cuts)))
        return Profile.load(out).model_copy(update={"timing": None})  # both ends go by the layers' median times


def cases(weights: Path) -> list[Case]:
    small = [f"{RESNETS}/net.py:resnet20", "--weights", str(weights), "--normalization", "imagenet"]
    small += ["--data", str(SHARED / "cifar10")]
    large = ["timm:resnet18.a1_in1k", "--data", str(PHOTOS)]
    return [
        Case("ResNet-20", small, ["conv1", "layer1", "layer2", "layer3"], "layer2", 200),
        Case("ResNet-18", large, ["layer1", "layer3"], "layer3", 60),
    ]


def _is_learned(option: SplitOption) -> bool:
    return str(option.encoding).startswith(LEARNED)


def _draw(axes: Axes, title: str, profile: Profile, options: list[SplitOption]) -> None:
    kinds = {
        "Plain cut": [x for x in options if x.encoding and not _is_learned(x)],
        "Learned bottleneck": list(filter(_is_learned, options)),
        "All on the device": [x for x in options if not x.encoding],
    }
    for (label, own), colour, marker in zip(kinds.items(), PALETTE, "osD", strict=False):
        points = [(x.leakage or 0, x.latency_ms) for x in own]
        axes.scatter([x for x, _ in points], [y for _, y in points], color=colour, marker=marker, label=label)
        for option, point in zip(own, points, strict=True):
            if option.encoding:
                name = option.cut.removesuffix(".add")
                axes.annotate(name, point, (0, 6), textcoords="offset points", ha="center", fontsize=8)
    axes.axvline(PRIVATE_SSIM, color="black", linewidth=1, label="keep_input_private")
    if profile.attack:
        axes.axvline(profile.attack.mean_picture.ssim, color="grey", linestyle=":", label="The mean picture")
    axes.set(title=title, xlabel="Leakage (SSIM)", ylabel="Latency (ms)", xlim=(-0.05, 1.08))
    axes.margins(y=0.1)
    log_scale(axes, "y")


def _row(profile: Profile, option: SplitOption) -> list[str]:
    leakage = (option.codec or profile.cuts[profile.cut_index(option.cut)]).leakage
    name = f"`{option.cut}`" + ", learned" * _is_learned(option) if option.encoding else "All on the device"
    scores = [figure(option.leakage, ".3f"), figure(leakage.psnr_db if leakage else None, ".1f")]
    return [name, *scores, f"{option.upload_bytes:,}", figure(option.accuracy, ".1%"), figure(option.latency_ms)]


def main() -> None:
    if not (weights := next(RESNETS.glob("resnet20-*.th"), None)) or not PHOTOS.is_dir():
        print("Skipped: it needs cifar10/ and resnet-cifar/ in SPLITPLAN_SHARED, and PHOTOS with train/ and test/.")
        return
    profiles = {case.name: case.profile() for case in cases(weights)}
    with styled():
        drawing, all_axes = panels(len(profiles), size=(5.2, 4))
        for axes, (name, profile) in zip(all_axes, profiles.items(), strict=True):
            options = [x for x in optimizer.advise(profile, profile, LINK).ranking if x.leakage is not None]
            options.sort(key=lambda x: (profile.cut_index(x.cut), _is_learned(x)))
            print_table([name, "SSIM", "PSNR dB", "Bytes", "Top-1", "ms"], [_row(profile, x) for x in options])
            _draw(axes, name, profile, options)
        drawing.legend(*all_axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
        save(drawing, ROOT / "docs" / "leakage.png")
    found = {cut.name: cut.leakage.ssim for cut in profiles["ResNet-20"].cuts if cut.leakage}
    conclude({f"ResNet-20's {cut} gives back {x}": found.get(cut, 0) >= x for cut, x in _LEAST_SSIM.items()})


if __name__ == "__main__":
    main()
