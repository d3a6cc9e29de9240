"""The best linear bottleneck, in closed form, as the start of training.

Gradients say how much an error in each direction of a patch moves the model's results. In the space where all
directions matter alike, the principal components with one rounding step for all are the best transform code.
"""

import math
from collections.abc import Sequence
from typing import Literal

import torch
from torch import fx

from profiler.bottlenecks.autoencoder import Autoencoder, Design, as_map, encoder_macs, patches

_MOST_PATCH_VALUES, _MOST_LATENTS = 1024, 256
_PATCH_SIDE = 8
_USEFUL_SHARE = 0.4  # of the noise. A component that is weaker on average still counts in a busy patch
_ENCODER_WIDTHS, _DECODER_WIDTH = range(8, 65, 8), 96


class Statistics:
    """The second moments of one tensor's patches, and of their gradients."""

    def __init__(self, node: fx.Node, shape: Sequence[int]) -> None:
        self._channel_dim = _channel_dim(node, shape)
        _, self._channels, *grid = as_map(torch.empty(shape, device="meta"), self._channel_dim).shape
        is_map = self._channel_dim == 1 or len(shape) > 3  # tokens are coded one by one
        side = _PATCH_SIDE if is_map else 1
        while side > 1 and self._channels * math.prod(min(side, size) for size in grid) > _MOST_PATCH_VALUES:
            side //= 2
        self._patch = min(side, grid[0]), min(side, grid[1])
        cells = [math.ceil(size / step) for size, step in zip(grid, self._patch, strict=True)]
        rows, columns = (3 if is_map and count > 2 else 1 for count in cells)
        self._kernel = rows, columns
        self._positions = shape[0] * math.prod(cells)
        values = self._channels * math.prod(self._patch)
        self._sum = torch.zeros(values).double()
        self._squares, self._gradients = torch.zeros(2, values, values).double()
        self._count, self._lowest = 0, math.inf

    def add(self, tensor: torch.Tensor, gradient: torch.Tensor) -> None:
        rows, slopes = (
            patches(as_map(each.detach(), self._channel_dim), self._patch).movedim(1, -1).flatten(0, 2).double()
            for each in (tensor, gradient)
        )
        self._sum += rows.sum(0)
        self._squares += rows.T @ rows
        self._gradients += slopes.T @ slopes
        self._count, self._lowest = self._count + len(rows), min(self._lowest, float(tensor.detach().min()))

    def autoencoder(self, errors: Sequence[float], most_macs: float) -> Autoencoder:
        """A size for each tolerated error, with an encoder of about `most_macs` at most."""
        mean = self._sum / self._count
        covariance = self._squares / self._count - mean.outer(mean)
        weights, axes = torch.linalg.eigh(self._gradients / self._count * self._positions)
        root = (weights.clamp(min=0) + 1e-3 * weights.mean() + 1e-30).sqrt()  # a few samples leave directions unseen
        variances, components = torch.linalg.eigh((axes * root).T @ covariance @ (axes * root))
        variances, components = variances.flip(0).clamp(min=1e-30), components.flip(1)
        noises = torch.tensor([_water_level(variances, error) for error in errors])
        useful = int((variances > _USEFUL_SHARE * noises.min()).sum())
        latents = min(8 * (useful // 8 + 1), len(variances), _MOST_LATENTS)
        step = (12 * noises.median()).sqrt()  # rounding adds a twelfth of its step squared
        analysis = (axes * root @ components[:, :latents]).T / step
        synthesis = axes / root @ components[:, :latents] * step
        coder = Autoencoder(self._design(latents, len(errors), most_macs))
        with torch.no_grad():
            coder.analysis.weight.copy_(analysis[:, :, None, None])
            coder.synthesis.weight.copy_(synthesis[:, :, None, None])
            coder.state_dict()["analysis.bias"].copy_(-analysis @ mean)
            coder.state_dict()["synthesis.bias"].copy_(mean)
            coder.spread.copy_((variances[:latents] / step**2 + 1).sqrt().view(-1, 1, 1))
            coder.unit.copy_(covariance.diagonal().mean().clamp(min=0).sqrt())
            coder.log_gain.copy_((noises.median() / noises).log().view(-1, 1, 1, 1) / 2)
        return coder

    def _design(self, latents: int, sizes: int, most_macs: float) -> Design:
        macs = {width: encoder_macs(len(self._sum), latents, width, self._kernel) for width in _ENCODER_WIDTHS}
        affordable = [width for width in macs if macs[width] * self._positions <= most_macs]
        return Design.parse(
            {
                "channel_dim": self._channel_dim,
                "channels": self._channels,
                "patch": self._patch,
                "kernel": self._kernel,
                "latents": latents,
                "encoder_width": max(affordable, default=_ENCODER_WIDTHS[0]),
                "decoder_width": _DECODER_WIDTH,
                "sizes": sizes,
                "non_negative": self._lowest >= 0,
            }
        )


def _water_level(variances: torch.Tensor, error: float) -> float:
    """The noise at which components, each losing that or its whole variance, lose `error` in all."""
    below = variances.sum() - variances.cumsum(0)
    levels = (min(error, 0.9 * float(variances.sum())) - below) / torch.arange(1, len(variances) + 1)
    return float(levels.max())


def _channel_dim(node: fx.Node, shape: Sequence[int]) -> Literal[1, -1]:
    """Sequences and some maps have their channels last. What a convolution or pooling touches has them first."""
    if any(word in str(each.target) for each in (node, *node.users) for word in ("conv", "pool")):
        return 1
    return -1 if len(shape) < 4 or shape[1] == shape[2] != shape[-1] else 1
