"""Pretrained models at their real size: bytes at equal accuracy, and where each way wins. It downloads the models.

It measures what is not in results/pretrained/ yet, and then draws docs/pretrained.png.
"""

import os
from pathlib import Path

from benchmarks.codes.curves import Curves, draw, with_interval
from benchmarks.codes.trials import Case
from benchmarks.codes.winning import winning_table
from benchmarks.common import ROOT, SHARED, conclude, print_table

PHOTOS = Path(os.environ.get("PHOTOS", SHARED / "photos"))  # with train/, a labelled test/, and scenes/
FOLDER = ROOT / "results" / "pretrained"

_PICTURES = (
    "avif-30 avif-40 avif-50 avif-60 avif-70 avif-80 webp-30 webp-65 webp-85 webp-95 jpeg-20 jpeg-40 jpeg-85 jpeg-95"
)
_SCENES = "avif-20 avif-40 avif-65 webp-10 webp-40 webp-80 jpeg-20 jpeg-70"
_LEVELS = "int2-zstd int4-zstd"
_LOSSES = {"top-1": (0.01, 0.02, 0.04), "agreement": (0.05, 0.1), "box F1": (0.1, 0.15, 0.2)}
_TIMED_LOSS = {"top-1": 0.02, "box F1": 0.15}
_MOST_RATIO = 0.8


def _resnet(name: str, input_steps: int, inner_steps: int) -> Case:
    """`input_steps` take 30 minutes on two AMD EPYC cores with no bfloat16. By steps, any machine learns the same."""
    inner = dict.fromkeys(("layer2", "layer3"), f"--steps {inner_steps}")
    learned = {"input": f"--steps {input_steps} --bytes 3000", **inner}
    codecs = {"input": _PICTURES, **dict.fromkeys(inner, _LEVELS)}
    return Case(name, f"timm:{name}.a1_in1k", PHOTOS, FOLDER, codecs, learned, {"weights": "pretrained"})


RESNETS = [_resnet("resnet18", 3300, 500), _resnet("resnet50", 1750, 250)]
_STAGES = [f"model.backbone.model.layer{stage}" for stage in (2, 4)]
DETR = Case(
    "detr",
    "hf:facebook/detr-resnet-50",
    PHOTOS / "scenes",
    FOLDER,
    {"input": _SCENES} | dict.fromkeys(_STAGES, _LEVELS),
    flags={"resize": "stretch"},
)


def _print_bytes(case: Case, by_measure: list[Curves]) -> None:
    columns = [(curves, loss) for curves in by_measure for loss in _LOSSES[curves.measure]]
    rows = [
        [f"`{cut}`, {name}", *(curves.cell((cut, name), loss) for curves, loss in columns)]
        for cut, name in by_measure[0].families
    ]
    if case.learned:
        rows.append(["Learned over the best codec", *(with_interval(x.learned_over_codecs(at)) for x, at in columns)])
    first = f"{case.name}, {by_measure[0].unsplit[0]:.1%} unsplit"
    print_table([first, *(f"{curves.measure} less {100 * loss:g}" for curves, loss in columns)], rows)


def main() -> None:
    if not PHOTOS.is_dir():
        print("Skipped: it needs PHOTOS, a folder with train/, test/ and scenes/.")
        return
    drawn, targets = {}, {}
    for case in [*RESNETS, DETR]:
        trials = case.trials()
        curves, *_ = by_measure = [Curves(trials, measure) for measure in trials[0].tallies]
        _print_bytes(case, by_measure)
        print_table(*winning_table(case, curves, loss := _TIMED_LOSS[curves.measure]))
        drawn[case.name] = curves
        if case.learned:
            target = f"{case.name}'s learned input takes {_MOST_RATIO} of the best codec's bytes, {loss:.0%} down"
            targets[target] = 0 < curves.learned_over_codecs(loss)[0] <= _MOST_RATIO
    draw(drawn, {"top-1": 0.1, "box F1": 0.35}, ROOT / "docs" / "pretrained.png")
    conclude(targets)


if __name__ == "__main__":
    main()
