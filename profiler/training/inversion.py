"""A decoder from a feature map back to the picture, and its training within a time budget."""

import math
import time
from collections.abc import Iterator

import numpy as np
import torch
from torch import nn
from torch.nn import functional

from profiler.training.checkpoints import batch_indices, fast_arithmetic

_WIDTHS = {1: 24, 2: 32, 4: 48, 8: 64}  # channels, by the pixels that a cell spans
_WIDEST, _BLOCKS = 96, 2
_MOST_PATCH_PX = 32  # that the linear path makes of one cell
_STAGES_SIDE_PX = 56  # finer maps take too long, so the last layer makes several pixels of each cell
_CROP_CELLS, _CROP_PX, _STEP_PIXELS, _FEWEST_SAMPLES, _MOST_SAMPLES = 16, 96, 2**13, 4, 32
_FEWEST_CELLS = 6  # of a crop's side
_RATE, _WARM_UP_STEPS = 0.004, 20
_STATISTICS_SAMPLES, _MOST_DEVIATIONS = 256, 30
_WINDOW_PX, _C1, _C2 = 5, 0.01**2, 0.03**2


def cpu_s() -> float:
    """The clock of the budgets. On a busy machine an attack takes longer, and is no weaker."""
    return time.thread_time()


class _Block(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first, self.second = nn.Conv2d(width, width, 3, padding=1), nn.Conv2d(width, width, 3, padding=1)

    def forward(self, values: torch.Tensor) -> torch.Tensor:
        return values + self.second(functional.relu(self.first(values)))


class Decoder(nn.Module):
    """Residual blocks that double the resolution in stages, beside a linear path. Pixels are from 0 to 1."""

    def __init__(self, maps: torch.Tensor, picture_shape: torch.Size) -> None:
        """`maps` are a fair sample of its inputs."""
        super().__init__()
        (colours, *self._size), (channels, rows, columns) = picture_shape, maps.shape[1:]
        ratio = max(self._size[0] / rows, self._size[1] / columns)
        self.stride = stride = int(ratio) if ratio.is_integer() else 2 ** round(math.log2(ratio))
        self._cells = [math.ceil(side / stride) for side in self._size]
        self._mean = maps.mean(0) if len(maps) >= _STATISTICS_SAMPLES else maps.mean((0, 2, 3))[:, None, None]
        deviations = (maps - self._mean).square().mean((0, 2, 3), dtype=torch.float64).sqrt().float()[:, None, None]
        self._scale = torch.where(deviations > 0, 1 / deviations, 0)
        width, kernel = _WIDTHS.get(stride, _WIDEST), 3 if stride < 8 else 1
        layers = [nn.Conv2d(channels, width, kernel, padding="same"), *(_Block(width) for _ in range(_BLOCKS))]
        while stride % 2 == 0 and stride > 2 and 2 * self._size[0] / stride <= _STAGES_SIDE_PX:
            narrower = _WIDTHS.get(stride := stride // 2, _WIDEST) * 2 // 3
            layers += [nn.Conv2d(width, 4 * narrower, 1), nn.PixelShuffle(2), _Block(width := narrower)]
        self.body = nn.Sequential(*layers)
        self.last = nn.Sequential(nn.Conv2d(width, colours * stride**2, 3, padding=1), nn.PixelShuffle(stride))
        patch = min(self.stride, _MOST_PATCH_PX)
        self.linear = nn.Sequential(nn.Conv2d(channels, colours * patch**2, 1), nn.PixelShuffle(patch))
        for parameter in (*self.last.parameters(), *self.linear.parameters()):
            nn.init.zeros_(parameter)
        self.to(memory_format=torch.channels_last)

    def prepared(self, maps: torch.Tensor) -> torch.Tensor:
        """Standardised, and with the cells put back that a convolution without padding has lost."""
        standard = ((maps - self._mean) * self._scale).clamp(-_MOST_DEVIATIONS, _MOST_DEVIATIONS)
        return _centred(standard, *self._cells).half()

    def forward(self, prepared: torch.Tensor) -> torch.Tensor:
        values = prepared.float().contiguous(memory_format=torch.channels_last)
        detail, linear = self.last(self.body(values)).float(), self.linear(values).float()
        if linear.shape != detail.shape:
            linear = functional.interpolate(linear, detail.shape[2:], mode="bilinear")
        return 0.5 + (detail + linear) / 4

    @torch.no_grad()
    def rebuild(self, maps: torch.Tensor) -> torch.Tensor:
        """As uint8."""
        return (255 * _centred(self(self.prepared(maps)), *self._size).clamp(0, 1)).round().to(torch.uint8)


def _centred(maps: torch.Tensor, height: int, width: int) -> torch.Tensor:
    """Padded or cropped to this size. Each undoes the other."""
    rows, columns = height - maps.shape[2], width - maps.shape[3]
    top, left = int(rows / 2), int(columns / 2)
    return functional.pad(maps, (left, columns - left, top, rows - top)) if rows or columns else maps


def train(decoder: Decoder, maps: torch.Tensor, pictures: torch.Tensor, seconds: float) -> Iterator[float]:
    """From `prepared` maps to uint8 pictures, on crops. Each step yields the share of the time that is spent."""
    stride, (rows, columns) = decoder.stride, maps.shape[2:]
    pictures = _centred(pictures, rows * stride, columns * stride)
    high, wide = (min(cells, _CROP_CELLS, max(_CROP_PX // stride, _FEWEST_CELLS)) for cells in (rows, columns))
    size = min(max(_STEP_PIXELS // (high * wide * stride**2), _FEWEST_SAMPLES), _MOST_SAMPLES)
    adam = torch.optim.Adam(decoder.parameters(), betas=(0.9, 0.99), fused=True)
    random, began_s, step = np.random.default_rng(0), cpu_s(), 0
    while (spent_s := cpu_s() - began_s) < seconds:
        chosen, step = batch_indices(step, size, len(maps), 0), step + 1
        corners = zip(chosen, *(random.integers(0, x + 1, size) for x in (rows - high, columns - wide)), strict=False)
        given, wanted = [], []
        for index, y, x in corners:
            given.append(maps[index, :, y : y + high, x : x + wide])
            wanted.append(pictures[index, :, y * stride : (y + high) * stride, x * stride : (x + wide) * stride])
        batch = torch.stack(given)  # here, since autocast to bfloat16 refuses to stack float16
        decoder.zero_grad()
        with torch.enable_grad():
            with fast_arithmetic():
                found = decoder(batch)
            _loss(found, torch.stack(wanted) / 255).backward()
        if not nn.utils.clip_grad_norm_(decoder.parameters(), 1.0).isfinite():
            continue  # one odd batch must not ruin the run
        adam.param_groups[0]["lr"] = _RATE * min(step / _WARM_UP_STEPS, 1 - spent_s / seconds)
        adam.step()
        yield spent_s / seconds


def _loss(found: torch.Tensor, wanted: torch.Tensor) -> torch.Tensor:
    """An attacker aims at the measure, so beside the absolute error this has SSIM on tiles, which is quick."""
    found, wanted = found.contiguous(), wanted.contiguous()
    terms = torch.cat([found, wanted, found * found + wanted * wanted, found * wanted], 1)
    one, other, squares, product = functional.avg_pool2d(terms, _WINDOW_PX, ceil_mode=True).chunk(4, 1)
    means, joint = one * one + other * other, one * other
    similarity = (2 * joint + _C1) / (means + _C1) * (2 * (product - joint) + _C2) / (squares - means + _C2)
    return (found - wanted).abs().mean() + (1 - similarity.mean()) / 2
