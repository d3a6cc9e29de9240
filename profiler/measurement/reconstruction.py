"""The pictures on which an attack learns and is scored, and how near its reconstructions come to them."""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from skimage.metrics import structural_similarity

from profiler.calls.samples import SampleTensors
from profiler.halves.splitter import Splitter
from profiler.measurement.batching import Samples
from splitcore.errors import InputError
from splitcore.profile import Leakage

FEWEST_PICTURES = 100
SHOWN = 8

_FEWEST_TESTED, _MOST_TESTED, _TESTED_PIXELS = 20, 500, 5_000_000
_KEPT_BYTES = 2**29  # of pictures, which spares decoding each photo again for each cut
_AVERAGED = 256  # pictures, for the mean one
_SSIM_WINDOW_PX = 11
_MOST_PSNR_DB = 100.0  # for an exact copy, since JSON has no infinity
_STANDARD_ERRORS = 3


class Reconstruction(NamedTuple):
    """The scores over all the test pictures, and the first few as they were rebuilt."""

    leakage: Leakage
    pictures: np.ndarray  # uint8 [pictures, channels, height, width]


class Pictures:
    """Those to learn from, each read when it is first needed, and those to score on."""

    def __init__(self, splitter: Splitter, inputs: Sequence[Any], unseen: Sequence[Any] | None) -> None:
        image, first = splitter.network.image, splitter.example.tensors[0]
        if image is None or first.shape[1] not in (1, 3) or min(first.shape[2:]) < _SSIM_WINDOW_PX:
            raise InputError(
                f"leakage is measured on pictures of at least {_SSIM_WINDOW_PX} pixels a side, and the model's first "
                "input is no such picture. If it is one, state its normalization"
            )
        if len(first) > 1 or first.device.type != "cpu":
            raise InputError("leakage is measured on the CPU, with an example that is a batch of one")
        self._image, given = image, SampleTensors(inputs, splitter.example)
        most = min(max(_TESTED_PIXELS // first[0, 0].numel(), _FEWEST_TESTED), _MOST_TESTED)
        others = SampleTensors(() if unseen is None else unseen, splitter.example)
        if len(given) < FEWEST_PICTURES:
            raise InputError(f"leakage needs at least {FEWEST_PICTURES} pictures to learn from, found {len(given)}")
        if len(others) >= _FEWEST_TESTED:
            self.count, self.tested = len(given), [others[index] for index in range(min(len(others), most))]
        else:
            self.count = len(given) - min(len(given) // 5, most)
            self.tested = [given[index] for index in range(self.count, len(given))]
        self.originals = self.pixels(self.tested)
        self._seen = {each.numpy().tobytes() for each in self.originals}
        self._order = np.random.default_rng(0).permutation(self.count).tolist()  # a folder may be sorted by class
        self._read = lru_cache(_KEPT_BYTES // sum(each.nbytes for each in self.tested[0]))(lambda index: given[index])
        if not (sampled := next(self.batches(_AVERAGED))) or len(self._seen) < _FEWEST_TESTED // 2:
            raise InputError("leakage needs different pictures to learn from and to score on, and these are copies")
        mean = self.pixels(sampled).float().mean(0).round().to(torch.uint8)
        self.guess = self._scored(mean.expand_as(self.originals))[0]

    def pixels(self, samples: Samples) -> torch.Tensor:
        return self._image.to_pixels(torch.cat([sample[0] for sample in samples]))

    def batches(self, size: int) -> Iterator[Samples]:
        """To learn from. A copy of a test picture is left out."""
        for start in range(0, self.count, size):
            samples = list(map(self._read, self._order[start : start + size]))
            yield [
                x for x, y in zip(samples, self.pixels(samples), strict=True) if y.numpy().tobytes() not in self._seen
            ]

    def score(self, rebuilt: torch.Tensor) -> Reconstruction:
        """What fits another picture as well as its own was not learned from what is sent, and counts as a guess."""
        found, similarities = self._scored(rebuilt)
        gains = similarities - self._scored(rebuilt.roll(1, 0))[1]
        is_informed = gains.mean() > _STANDARD_ERRORS * gains.std() / math.sqrt(len(gains))
        return found if is_informed and found.leakage.ssim > self.guess.leakage.ssim else self.guess

    def _scored(self, rebuilt: torch.Tensor) -> tuple[Reconstruction, np.ndarray]:
        found, wanted = rebuilt.numpy(), self.originals.numpy()
        wang: dict[str, Any] = {"gaussian_weights": True, "use_sample_covariance": False, "data_range": 255}
        ssim = np.array([structural_similarity(*x, channel_axis=0, **wang) for x in zip(found, wanted, strict=True)])
        errors = ((rebuilt.float() - self.originals) / 255).square().mean((1, 2, 3))
        psnr_db = float((-10 * errors.log10()).clamp(max=_MOST_PSNR_DB).mean())
        leakage = Leakage(ssim=round(float(ssim.mean()), 4), psnr_db=round(psnr_db, 2))
        return Reconstruction(leakage, found[:SHOWN].copy()), ssim
