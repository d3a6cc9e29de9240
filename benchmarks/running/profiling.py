"""How long `splitplan profile` takes, and whether its counts are torchvision's published ones."""

import tempfile
from statistics import median

from torchvision.models import get_model_weights

from benchmarks.common import REPEATS, command_s, conclude, print_table, spread
from profiler.loading.builtin import BUILT_IN
from splitcore.profile import Profile

_TORCHVISION = ("alexnet", "resnet18", "mobilenet_v2", "googlenet", "densenet121", "vgg16", "vit_b_16")
_LIMITS_S = {"resnet18": 35, "densenet121": 50, "vit_b_16": 55}


def _timed_profile(model: str) -> tuple[float, Profile]:
    with tempfile.TemporaryDirectory() as folder:
        seconds, profile = command_s("profile", model, "--out", f"{folder}/p.json"), Profile.load(f"{folder}/p.json")
    assert profile.macs and profile.fvcore and profile.timing
    return seconds, profile


def main() -> None:
    rows, targets = [], {}
    for model in (*BUILT_IN, *(f"torchvision:{name}" for name in _TORCHVISION)):
        seconds, profiles = zip(*(_timed_profile(model) for _ in range(REPEATS)), strict=True)
        profile, timings = profiles[0], [each.timing for each in profiles]
        counts = f"{profile.macs:,}", f"{(profile.fvcore.macs or 0) / profile.macs:.1%}", str(len(profile.cuts))
        whole_ms = spread([timing.model_ms for timing in timings], ".1f")
        layers = spread([timing.layer_sum_ms / timing.model_ms for timing in timings], ".0%")
        rows.append([f"`{model}`", *counts, whole_ms, layers, spread(seconds, ".0f")])
        if (name := model.removeprefix("torchvision:")) != model:
            published = get_model_weights(name).DEFAULT.meta["_ops"]
            targets[f"{name} rounds to {published} GMACs"] = round(profile.macs / 1e9, 3) == published
            if name in _LIMITS_S:
                targets[f"{name} in {_LIMITS_S[name]} s"] = median(seconds) <= _LIMITS_S[name]
    print_table(["Model", "MACs", "fvcore finds", "Cuts", "Inference, ms", "Layers' sum", "Profiling, s"], rows)
    conclude(targets)


if __name__ == "__main__":
    main()
