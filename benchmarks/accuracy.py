"""Top-1 at each cut and encoding, for a small network trained here on part of CIFAR-10's test set."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import torch
from torch import nn

from benchmarks.common import SHARED, SPLITPLAN, conclude, print_table
from profiler.encodings.codec import ENCODINGS
from profiler.encodings.normalization import NORMALIZATIONS
from profiler.inputs.cifar import find_cifar, read_cifar
from splitcore.profile import Profile
from splitplan.commands.options import DATA_FOLDER

_HELD_OUT, _EPOCHS, _BATCH = 2000, 8, 100


def small_network() -> nn.Module:
    layers = nn.Sequential()
    for number, (before, width) in enumerate([(3, 16), (16, 32), (32, 64)], 1):
        block = nn.Conv2d(before, width, 3, padding=1), nn.BatchNorm2d(width), nn.ReLU(), nn.MaxPool2d(2)
        for name, module in zip(("conv", "norm", "relu", "pool"), block, strict=True):
            layers.add_module(f"{name}{number}", module)
    layers.add_module("flatten", nn.Flatten())
    layers.add_module("classify", nn.Linear(64 * 4 * 4, 10))
    return layers


def _train(images: torch.Tensor, labels: torch.Tensor) -> nn.Module:
    torch.manual_seed(0)
    model = small_network()
    adam = torch.optim.AdamW(model.parameters(), weight_decay=0.05)
    schedule = torch.optim.lr_scheduler.OneCycleLR(adam, 3e-3, total_steps=_EPOCHS * len(images) // _BATCH)
    for epoch in range(_EPOCHS):
        for batch in torch.randperm(len(images)).split(_BATCH):
            adam.zero_grad()
            shown = images[batch].flip(3) if epoch % 2 else images[batch]
            nn.functional.cross_entropy(model(shown), labels[batch]).backward()
            adam.step()
            schedule.step()
    return model.eval()


def main() -> None:
    data = find_cifar(SHARED / "cifar10") or find_cifar(DATA_FOLDER)
    if data is None:
        print("Skipped: it needs CIFAR-10; run `make data`.")
        return
    pixels, classes, _ = read_cifar(data)
    images, labels = NORMALIZATIONS["cifar10"].to_floats(torch.from_numpy(np.array(pixels))), torch.from_numpy(classes)
    model = _train(images[_HELD_OUT:], labels[_HELD_OUT:])  # the profiler scores the first images
    direct = (model(images[:_HELD_OUT]).argmax(1) == labels[:_HELD_OUT]).double().mean().item()
    profiles = []
    with tempfile.TemporaryDirectory() as folder:
        torch.save(model.state_dict(), weights := Path(folder, "weights.pt"))
        for encoding in ENCODINGS:
            flags = f"--encoding {encoding} --accuracy-images {_HELD_OUT} --no-timing".split()
            files = ["--weights", str(weights), "--data", str(data), "--out", f"{folder}/p.json"]
            command = [*SPLITPLAN, "profile", "benchmarks.accuracy:small_network", *flags, *files]
            subprocess.run(command, check=True, capture_output=True)
            profiles.append(Profile.load(f"{folder}/p.json"))
    rows = [
        [f"`{cuts[0].name}`", *(cell for cut in cuts for cell in (f"{cut.upload_bytes:,}", f"{cut.accuracy:.2%}"))]
        for cuts in zip(*(profile.cuts for profile in profiles), strict=True)
    ]
    print_table(["Cut", *(f"{encoding} {what}" for encoding in ENCODINGS for what in ("bytes", "top-1"))], rows)
    print(f"Unsplit, in one batch outside the profiler: {direct:.2%}\n")
    conclude({"the profile's unsplit accuracy is the direct one": abs((profiles[0].accuracy or 0) - direct) < 1e-3})


if __name__ == "__main__":
    main()
