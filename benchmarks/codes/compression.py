"""Bytes at equal top-1 on all of CIFAR-10's test set: from the shipped profiles, and measured for a public ResNet.

It measures what is not in results/compression/ yet, and then draws docs/compression.png.
"""

from pathlib import Path

from benchmarks.codes.curves import LEARNED, Curves, draw, with_interval
from benchmarks.codes.trials import Case, mean_trials
from benchmarks.common import ROOT, SHARED, conclude, print_table
from profiler.inputs.cifar import find_cifar
from splitcore.profile import Profile
from splitplan.commands.options import DATA_FOLDER

FOLDER, TRAINED = ROOT / "results" / "compression", ROOT / "data" / "trained"
RESNETS = SHARED / "resnet-cifar"
DROP = 0.01

_CODECS = {"input": "webp-85 webp-90 webp-93 webp-96", "layer2": ""}
_LEARNED = {"input": "--steps 9000 --bytes 390", "layer2": "--steps 1000"}
_MOST_BYTES, _MOST_MAC_SHARE, _MOST_TRAINED_S = 400, 0.05, 3600


def public_resnet(data: Path, weights: Path) -> Case:
    flags = {"weights": str(weights), "normalization": "imagenet"}
    return Case("resnet20", f"{RESNETS}/net.py:resnet20", data, FOLDER, _CODECS, _LEARNED, flags)


def _row(name: str, curves: Curves) -> list[str]:
    inner = next(cut for cut, family in curves.families if family == LEARNED and cut != "input")
    webp, learned, inside = (curves.cell(x, DROP) for x in [("input", "webp"), ("input", LEARNED), (inner, LEARNED)])
    ratio = with_interval(curves.learned_over_codecs(DROP))
    return [f"`{name}`", f"{curves.unsplit[0]:.2%}", webp, learned, ratio, f"{inside} at `{inner}`"]


def main() -> None:
    data = next((each for each in (SHARED / "cifar10", DATA_FOLDER) if find_cifar(each)), None)
    weights = next(RESNETS.glob("resnet20-*.th"), None)
    if data is None or weights is None:
        print("Skipped: it needs CIFAR-10 from `make data`, and resnet-cifar/ in SPLITPLAN_SHARED.")
        return
    case = public_resnet(data, weights)
    trials = {name: mean_trials(Profile.load(TRAINED / f"{name}.json")) for name in ("nin", "vgg16")}
    models = {name: Curves(each, "top-1") for name, each in (trials | {case.name: case.trials()}).items()}
    headers = ["Model", "Unsplit", "WebP", "Learned", "Learned over WebP", "Learned, inside"]
    print_table(headers, [_row(name, curves) for name, curves in models.items()])
    draw(models, {"top-1": 0.05}, ROOT / "docs" / "compression.png")
    facts, sent_bytes = case.bottlenecks["input"].description, models[case.name].needed_bytes(("input", LEARNED), DROP)
    is_light = facts.encoder_macs <= _MOST_MAC_SHARE * facts.model_macs and facts.trained_s <= _MOST_TRAINED_S
    conclude(
        {
            f"ResNet-20 loses at most a point in {_MOST_BYTES} bytes": sent_bytes[0] <= _MOST_BYTES,
            f"with {_MOST_MAC_SHARE:.0%} of its MACs, in an hour of one core": is_light,
        }
    )


if __name__ == "__main__":
    main()
