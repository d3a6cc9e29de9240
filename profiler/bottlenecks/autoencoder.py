"""A small encoder and a wider decoder for one tensor; and the autoencoder of format 1, which is only read."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Annotated, Literal

import torch
from pydantic import Field
from torch import nn
from torch.nn import functional

from profiler.encodings.entropy_coding import IMPORTANCE_STEP, MOST_IMPORTANCE, MOST_SYMBOL
from splitcore.files.records import Record

_ROUND_UP_FROM = 0.6  # a wider step at zero saves more bits than it adds error
_CORRECTION = 0.05  # the scale of what the decoder adds to the tensor, against its own
_IMPORTANCE_SCALE, _SHRINK_SCALE = 2, 0.3  # of those outputs of the encoder's branch, so that all learn at one rate
_BLOCKS = 2
_Width = Annotated[int, Field(ge=1, le=2**16)]


class Design(Record):
    """The sizes of an autoencoder. It sees any tensor as a map [batch, channels, height, width]."""

    channel_dim: Literal[1, -1]  # of the tensor
    channels: _Width
    patch: tuple[_Width, _Width]  # what one position of the code stands for
    kernel: tuple[Literal[1, 3], Literal[1, 3]]
    latents: _Width  # the code's channels
    encoder_width: _Width
    decoder_width: _Width
    sizes: _Width
    non_negative: bool  # as after a ReLU


class Autoencoder(nn.Module):
    """A fixed linear transform, which `profiler.training.initialization` finds, with a learned branch at each end."""

    spread: torch.Tensor
    unit: torch.Tensor

    def __init__(self, design: Design) -> None:
        super().__init__()
        self.design = design
        values, latents = design.channels * design.patch[0] * design.patch[1], design.latents
        self.analysis = nn.Conv2d(values, latents, 1).requires_grad_(False)
        self.synthesis = nn.Conv2d(latents, values, 1).requires_grad_(False)
        self.register_buffer("spread", torch.ones(latents, 1, 1))  # brings the code to the branches' scale
        self.register_buffer("unit", torch.ones(()))  # the spread of the tensor's values
        self.log_gain = nn.Parameter(torch.zeros(2, design.sizes, latents, 1, 1))  # before rounding, and after
        self.size_bias = nn.Parameter(torch.zeros(design.sizes, design.decoder_width, 1, 1))
        self._add_branches(design)

    def _add_branches(self, design: Design) -> None:
        latents, values = design.latents, self.synthesis.out_channels
        self.encoder = Branch(2 * latents, design.encoder_width, 1 + 2 * latents, design.kernel)
        self.decoder = Branch(1 + 2 * latents, design.decoder_width, latents + values, design.kernel)

    def encode(self, values: torch.Tensor, size: int | torch.Tensor) -> torch.Tensor:
        """From a map to its code, before rounding. `size` may have an entry for each sample.

        The first channel is an importance map, which sets the rounding step of the others at each position.
        """
        with in_float32():
            code = self.analysis(patches(values, self.design.patch))
        importance, shift, shrink = self.encoder(self._features(code)).split([1, *[self.design.latents] * 2], 1)
        importance = (_IMPORTANCE_SCALE * importance).clamp(-MOST_IMPORTANCE, MOST_IMPORTANCE)
        code = code * (1 + _SHRINK_SCALE * shrink) + shift
        return torch.cat([importance, code * (self.log_gain[0, size] + IMPORTANCE_STEP * rounded(importance)).exp()], 1)

    def decode(self, symbols: torch.Tensor, size: int | torch.Tensor, height: int, width: int) -> torch.Tensor:
        """The branch mends the code, and adds what lies outside it."""
        importance, code = symbols[:, :1].clamp(-MOST_IMPORTANCE, MOST_IMPORTANCE), symbols[:, 1:]
        found = self.decoder([importance / _IMPORTANCE_SCALE, *self._features(code)], self.size_bias[size])
        shift, rest = found.split([self.design.latents, self.synthesis.out_channels], 1)
        with in_float32():
            values = self.synthesis((code + shift) * (-self.log_gain[1, size] - IMPORTANCE_STEP * importance).exp())
        values = joined(values + rest * (_CORRECTION * self.unit), self.design.patch)[..., :height, :width]
        return values.relu() if self.design.non_negative else values

    def _features(self, code: torch.Tensor) -> list[torch.Tensor]:
        """The magnitudes say how busy a patch is, which a small network is slow to find from signed values."""
        return [code / self.spread, (code.abs() + 0.5).log()]


class Format1Autoencoder(Autoencoder):
    """Its encoder has one hidden layer, and its decoder works on the rebuilt tensor, on a grid four times as fine."""

    def _add_branches(self, design: Design) -> None:
        latents, narrow, wide, kernel = design.latents, design.encoder_width, design.decoder_width, design.kernel
        self.encoder_in, self.encoder_out = mixing(latents, narrow, kernel), nn.Conv2d(narrow + latents, latents, 1)
        self.care_out = nn.Conv2d(narrow + latents, 1, 1)  # the importance map, under its stored name
        self._cell = (max(design.patch[0] // 4, 1), max(design.patch[1] // 4, 1))
        fine = design.channels * self._cell[0] * self._cell[1]
        self.decoder_in, self.decoder_out = mixing(fine, wide, kernel), mixing(wide, fine, kernel)
        self.blocks = nn.ModuleList(residual_block(wide, kernel) for _ in range(2))

    def encode(self, values: torch.Tensor, size: int | torch.Tensor) -> torch.Tensor:
        with in_float32():
            code = self.analysis(patches(values, self.design.patch))
        scaled = code / self.spread
        hidden = functional.gelu(self.encoder_in(scaled))
        code = code + self.encoder_out(torch.cat([hidden, scaled], 1))
        importance = self.care_out(torch.cat([hidden, (scaled.abs() + 0.2).log() + 0.5], 1))
        importance = importance.float().clamp(-MOST_IMPORTANCE, MOST_IMPORTANCE)
        return torch.cat([importance, code * (self.log_gain[0, size] + IMPORTANCE_STEP * rounded(importance)).exp()], 1)

    def decode(self, symbols: torch.Tensor, size: int | torch.Tensor, height: int, width: int) -> torch.Tensor:
        importance = symbols[:, :1].clamp(-MOST_IMPORTANCE, MOST_IMPORTANCE)
        code = symbols[:, 1:] * (-self.log_gain[1, size] - IMPORTANCE_STEP * importance).exp()
        with in_float32():
            linear = joined(self.synthesis(code), self.design.patch)
        hidden = self.decoder_in(patches(linear, self._cell) / self.unit)
        hidden = hidden + self.size_bias[size].to(hidden.dtype)
        for block in self.blocks:
            hidden = hidden + block(hidden)
        values = linear + joined(self.decoder_out(hidden), self._cell) * (_CORRECTION * self.unit)
        values = values[..., :height, :width]
        return values.relu() if self.design.non_negative else values


class Branch(nn.Module):
    """A small residual network on the code's grid. It starts at zero, so training starts from the linear code."""

    def __init__(self, inputs: int, width: int, outputs: int, kernel: tuple[int, int]) -> None:
        super().__init__()
        self.first, self.last_out = nn.Conv2d(inputs, width, 1), nn.Conv2d(width, outputs, 1)
        self.blocks = nn.ModuleList(residual_block(width, kernel) for _ in range(_BLOCKS))
        for parameter in self.last_out.parameters():
            nn.init.zeros_(parameter)

    def forward(self, features: list[torch.Tensor], bias: torch.Tensor | None = None) -> torch.Tensor:
        hidden = self.first(torch.cat(features, 1))
        hidden = hidden if bias is None else hidden + bias.to(hidden.dtype)
        for block in self.blocks:
            hidden = hidden + block(hidden)
        return self.last_out(hidden).float()


def as_map(tensor: torch.Tensor, channel_dim: int) -> torch.Tensor:
    """A sequence becomes a map one row high, and a video's frames go one below another."""
    moved = tensor.movedim(channel_dim, 1)
    return moved.reshape(*moved.shape[:2], -1, moved.shape[-1] if moved.dim() > 2 else 1)


def from_map(values: torch.Tensor, shape: Sequence[int], channel_dim: int) -> torch.Tensor:
    if channel_dim == 1:
        return values.reshape(*shape)
    return values.reshape(shape[0], shape[-1], *shape[1:-1]).movedim(1, -1)


def patches(values: torch.Tensor, patch: tuple[int, int]) -> torch.Tensor:
    """Move each patch's values into the channels. The last row and column are repeated to fill their patches."""
    (batch, channels, height, width), (rows, columns) = values.shape, patch
    if height % rows or width % columns:
        values = functional.pad(values, (0, -width % columns, 0, -height % rows), mode="replicate")
    values = values.reshape(batch, channels, values.shape[2] // rows, rows, values.shape[3] // columns, columns)
    return values.permute(0, 2, 4, 1, 3, 5).flatten(3).permute(0, 3, 1, 2)


def joined(values: torch.Tensor, patch: tuple[int, int]) -> torch.Tensor:
    (batch, _, height, width), (rows, columns) = values.shape, patch
    values = values.reshape(batch, -1, rows, columns, height, width)
    return values.permute(0, 1, 4, 2, 5, 3).reshape(batch, -1, height * rows, width * columns)


def in_float32() -> AbstractContextManager[object]:
    """Training may use bfloat16, which is coarser than the code's rounding."""
    return torch.autocast("cpu", enabled=False) if torch.is_autocast_enabled("cpu") else nullcontext()


def rounded(code: torch.Tensor, most: int = MOST_SYMBOL) -> torch.Tensor:
    """Gradients pass as if nothing had been done."""
    whole = code.sign() * (code.abs() + (1 - _ROUND_UP_FROM)).floor().clamp(max=most)
    return code + (whole - code).detach() if code.requires_grad else whole


def mixing(before: int, after: int, kernel: tuple[int, int]) -> nn.Conv2d:
    return nn.Conv2d(before, after, kernel, padding=(kernel[0] // 2, kernel[1] // 2))


def residual_block(width: int, kernel: tuple[int, int]) -> nn.Module:
    return nn.Sequential(nn.GELU(), mixing(width, width, kernel), nn.GELU(), nn.Conv2d(width, width, 1))


def encoder_macs(values: int, latents: int, width: int, kernel: tuple[int, int]) -> int:
    """For one position of the code."""
    return values * latents + width * (4 * latents + 1) + _BLOCKS * width**2 * (kernel[0] * kernel[1] + 1)
