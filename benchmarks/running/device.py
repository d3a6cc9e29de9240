"""The install for a device, in a new environment, and how soon a bundle answers there. It downloads packages."""

import subprocess
import tempfile
import time
import venv
from pathlib import Path
from statistics import median

import numpy as np
import torch

import profiler
from benchmarks.common import REPEATS, ROOT, command_s, conclude, print_table, server, spread
from profiler.inputs.images import synthetic_images

MODELS = "nin", "torchvision:resnet18"


def _answers_s(command: list[str], wanted: torch.Tensor, saved: Path) -> list[float]:
    """From start to exit, for one answer, which must be the whole model's."""
    times_s = []
    for _ in range(REPEATS):
        began_s = time.perf_counter()
        subprocess.run([*command, "--count", "1", "--save", saved], cwd=saved.parent, check=True, capture_output=True)
        times_s.append(time.perf_counter() - began_s)
        torch.testing.assert_close(torch.tensor(np.load(saved)["output"]), wanted, rtol=1e-3, atol=1e-3)
    return times_s


@torch.no_grad()
def main() -> None:
    rows, slowest_s = [], 0.0
    with tempfile.TemporaryDirectory() as name:
        venv.create(environment := Path(name, "env"), symlinks=True, with_pip=True)
        empty_bytes = _size_bytes(environment)
        subprocess.run([environment / "bin" / "pip", "install", "--quiet", "--no-compile", ROOT / "device"], check=True)
        heavy = [each for each in ("torch", "numba", "scipy") if any(environment.glob(f"lib/*/site-packages/{each}"))]
        for model in MODELS:
            subject = profiler.load_model(model)
            example = subject.with_image(synthetic_images(subject.image_shape, 1), 0)
            wanted = example.run(subject.model.eval())
            # `run --save` takes only stated weights and inputs.
            torch.save(subject.model.state_dict(), weights := f"{name}/weights.pt")
            np.savez(inputs := f"{name}/inputs.npz", input_0=example.tensors[0].numpy())
            command_s("export", model, "--weights", weights, "--bundle", bundle := f"{name}/bundle")
            with server(model, "--weights", weights) as address:
                run = f"{environment}/bin/splitplan", "run", bundle
                command = [*run, "--inputs", inputs, "--server", address, "--cut"]
                found = [_answers_s([*command, cut], wanted, Path(name, "out.npz")) for cut in ("input", "auto")]
            found.append(_answers_s([*command, "input"], wanted, Path(name, "out.npz")))
            slowest_s = max(slowest_s, *map(median, found))
            rows.append([f"`{model}`", f"{_size_bytes(Path(bundle)) / 1e6:.1f}", *(spread(x, ".1f") for x in found)])
        added_mb = (_size_bytes(environment) - empty_bytes) / 1e6
    print_table(["Model", "Bundle, MB", "`--cut input`, s", "`--cut auto`, s", "With no server, s"], rows)
    print(f"The install adds {added_mb:.0f} MB to an empty environment's {empty_bytes / 1e6:.0f}, once it has run.\n")
    conclude(
        {"no torch, Numba or SciPy": not heavy, "at most 200 MB": added_mb <= 200, "an answer in 6 s": slowest_s <= 6}
    )


def _size_bytes(folder: Path) -> int:
    return sum(file.stat().st_size for file in folder.rglob("*") if file.is_file() and not file.is_symlink())


if __name__ == "__main__":
    main()
