"""How long `splitplan profile` takes, and whether its counts are torchvision's published ones."""

import subprocess
import tempfile
import time

from torchvision.models import get_model_weights

from benchmarks.common import SPLITPLAN, conclude, print_table
from profiler.loading.builtin import BUILT_IN
from splitcore.profile import Profile

_TORCHVISION = ("alexnet", "resnet18", "mobilenet_v2", "googlenet", "densenet121", "vgg16", "vit_b_16")
_LIMITS_S = {"resnet18": 20, "densenet121": 90, "vit_b_16": 90}


def main() -> None:
    rows, targets = [], {}
    for model in (*BUILT_IN, *(f"torchvision:{name}" for name in _TORCHVISION)):
        with tempfile.TemporaryDirectory() as folder:
            began_s = time.perf_counter()
            subprocess.run([*SPLITPLAN, "profile", model, "--out", f"{folder}/p.json"], check=True, capture_output=True)
            seconds, profile = time.perf_counter() - began_s, Profile.load(f"{folder}/p.json")
        assert profile.macs and profile.fvcore and profile.timing
        second = f"{(profile.fvcore.macs or 0) / profile.macs:.1%}"
        times = f"{profile.timing.model_ms:.1f}", f"{profile.timing.layer_sum_ms / profile.timing.model_ms:.0%}"
        rows.append([f"`{model}`", f"{profile.macs:,}", second, str(len(profile.cuts)), *times, f"{seconds:.0f}"])
        if (name := model.removeprefix("torchvision:")) != model:
            published = get_model_weights(name).DEFAULT.meta["_ops"]
            targets[f"{name} rounds to {published} GMACs"] = round(profile.macs / 1e9, 3) == published
            if name in _LIMITS_S:
                targets[f"{name} in {_LIMITS_S[name]} s"] = seconds <= _LIMITS_S[name]
    print_table(["Model", "MACs", "fvcore finds", "Cuts", "Inference, ms", "Layers' sum", "Profiling, s"], rows)
    conclude(targets)


if __name__ == "__main__":
    main()
