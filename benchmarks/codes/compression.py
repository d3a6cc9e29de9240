"""Bytes at equal top-1 for trained models, on all of CIFAR-10's test set.

It measures what is not in results/compression/ yet, and then draws docs/compression.png.
"""

from pathlib import Path

from benchmarks.codes.curves import LEARNED, Curves, draw, with_interval
from benchmarks.codes.trials import Case
from benchmarks.common import ROOT, SHARED, conclude, print_table
from profiler.inputs.cifar import find_cifar
from splitplan.commands.options import DATA_FOLDER

FOLDER, TRAINED = ROOT / "results" / "compression", ROOT / "data" / "trained"
RESNETS = SHARED / "resnet-cifar"
DROP = 0.01

_PICTURES = "webp-85 webp-90 webp-93 webp-96 jpeg-95"


def cases(data: Path) -> list[Case]:
    shipped = {cut: TRAINED / f"nin-{cut}.safetensors" for cut in ("input", "pool2")}
    codecs, weights = {"input": _PICTURES, "pool2": ""}, {"weights": str(TRAINED / "nin.safetensors")}
    found = [Case("nin", "nin", data, FOLDER, codecs, shipped, weights)]
    for name, steps in ("resnet20", 4000), ("resnet56", 1000):
        if public := next(RESNETS.glob(f"{name}-*.th"), None):
            learned = {"input": f"--steps {steps} --error 0.015 --error 0.025 --error 0.04 --error 0.075"}
            flags = {"weights": str(public), "normalization": "imagenet"}
            codecs = {"input": _PICTURES, "layer2": ""}
            found.append(
                Case(name, f"{RESNETS}/net.py:{name}", data, FOLDER, codecs, learned | {"layer2": "--steps 300"}, flags)
            )
    return found


def main() -> None:
    data = next((each for each in (SHARED / "cifar10", DATA_FOLDER) if find_cifar(each)), None)
    if data is None:
        print("Skipped: it needs CIFAR-10; run `make data`.")
        return
    rows, targets, drawn = [], {}, {}
    for case in cases(data):
        drawn[case.name] = curves = Curves(case.trials(), "top-1")
        inner, facts = list(case.learned)[-1], case.bottlenecks["input"].description
        webp, learned, inside = (
            curves.cell(x, DROP) for x in [("input", "webp"), ("input", LEARNED), (inner, LEARNED)]
        )
        ratio = with_interval(curves.learned_over_codecs(DROP))
        rows.append([f"`{case.name}`", f"{curves.unsplit[0]:.2%}", webp, learned, ratio, f"{inside} at `{inner}`"])
        if case.name == "resnet20":
            targets["ResNet-20 loses at most a point in 400 bytes"] = (
                curves.needed_bytes(("input", LEARNED), DROP)[0] <= 400
            )
            is_light = facts.encoder_macs <= 0.05 * facts.model_macs and facts.trained_s <= 3600
            targets["with 5% of its MACs, in an hour of one core"] = is_light
    print_table(["Model", "Unsplit", "WebP", "Learned", "Learned over WebP", "Learned, inside"], rows)
    draw(drawn, {"top-1": 0.05}, ROOT / "docs" / "compression.png")
    conclude(targets)


if __name__ == "__main__":
    main()
