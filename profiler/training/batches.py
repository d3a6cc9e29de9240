"""Training batches as a function of the step alone, so that a resumed run goes on as if it had never stopped."""

import time
from collections.abc import Iterator

import numpy as np
import torch
from torch.nn import functional

from splitcore.progress import Progress


def batch_indices(step: int, size: int, count: int, seed: int) -> np.ndarray:
    """Each epoch is a new order of the `count` images; those that do not fill a batch sit it out."""
    epoch, place = divmod(step, max(count // size, 1))
    return np.random.default_rng([seed, epoch]).permutation(count)[place * size : (place + 1) * size]


def flipped_and_shifted(images: torch.Tensor, step: int, seed: int, shift_px: int = 2) -> torch.Tensor:
    """Mirror half of the float images [batch, channels, height, width], and move each by a few pixels."""
    random = np.random.default_rng([seed, step, 1])
    height, width = images.shape[2:]
    shift_px = min(shift_px, height - 1, width - 1)
    padded = functional.pad(images, (shift_px,) * 4, mode="reflect")
    corners = random.integers(0, 2 * shift_px + 1, (len(images), 2))
    moved = torch.stack([each[:, y : y + height, x : x + width] for each, (y, x) in zip(padded, corners, strict=True)])
    mirrored = torch.from_numpy(random.random(len(images)) < 0.5)
    return torch.where(mirrored.view(-1, 1, 1, 1), moved.flip(3), moved)


def within(allowed_s: float, steps: range, stage: str, progress: Progress) -> Iterator[int]:
    """The first two steps, and as many more as there is time for."""
    deadline_s = time.monotonic() + allowed_s
    for done, step in enumerate(steps):
        if done >= 2 and time.monotonic() > deadline_s:
            return
        progress(stage, done, len(steps))
        yield step


def fast_arithmetic() -> torch.autocast:
    """bfloat16 where the processor has it; emulated, it is far slower than float32."""
    features = torch.cpu.get_capabilities()
    native = any(features.get(name) for name in ("avx512_bf16", "amx_bf16", "bf16"))
    return torch.autocast("cpu", torch.bfloat16, enabled=native)
