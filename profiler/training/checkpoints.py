"""What lets a run resume: batches as a function of the step alone, and its state on disk."""

import io
import math
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.nn import functional

from splitcore.errors import InputError
from splitcore.files.atomic import replacing
from splitcore.progress import Progress

_INTERVAL_S = 30.0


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


class Checkpoint:
    """One file, which only a run with the same `settings` may take up. With no path, nothing is kept."""

    def __init__(self, path: Path | None, settings: dict[str, Any]) -> None:
        self._path, self._settings = path, settings
        self._saved_at_s = -math.inf  # the first step saves, so that a path that cannot be written is found at once

    def load(self) -> dict[str, Any] | None:
        if self._path is None or not self._path.exists():
            return None
        try:
            saved = torch.load(self._path, map_location="cpu", weights_only=True)
            settings, state = dict(saved["settings"]), dict(saved["state"])
        except Exception as error:  # a damaged file fails in any number of ways
            raise InputError(f"{self._path}: the checkpoint is damaged; delete it to start again") from error
        if changed := [key for key, value in self._settings.items() if settings.get(key) != value]:
            raise InputError(
                f"{self._path} holds an unfinished run that differs in its {' and '.join(changed)}; "
                "repeat that run to finish it, or delete the file to start again"
            )
        return state

    @property
    def due(self) -> bool:
        return time.monotonic() - self._saved_at_s >= _INTERVAL_S

    def save(self, state: dict[str, Any]) -> None:
        if self._path is not None:
            # In memory first, since torch's own writer reports a full disk as a fault of its own.
            torch.save({"settings": self._settings, "state": state}, data := io.BytesIO())
            with replacing(self._path) as scratch:
                scratch.write_bytes(data.getbuffer())
        self._saved_at_s = time.monotonic()
