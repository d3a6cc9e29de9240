"""A small encoder and a wider decoder for one tensor. All sizes share them, and differ in their rounding steps."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Annotated, Literal

import torch
from pydantic import Field
from torch import nn
from torch.nn import functional

from profiler.encodings.tables import MOST_SYMBOL as MOST_SYMBOL
from splitcore.files.records import Record

_ROUND_UP_FROM = 0.6  # a wider step at zero saves more bits than it adds error
_CARE_STEP, _MOST_CARE = 0.25, 8  # of the log of a position's gain; in steps
_CORRECTION = 0.05  # the scale of what the decoder adds, against that of the tensor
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


def _joined(values: torch.Tensor, patch: tuple[int, int]) -> torch.Tensor:
    (batch, _, height, width), (rows, columns) = values.shape, patch
    values = values.reshape(batch, -1, rows, columns, height, width)
    return values.permute(0, 1, 4, 2, 5, 3).reshape(batch, -1, height * rows, width * columns)


def _in_float32() -> AbstractContextManager[object]:
    """Training may use bfloat16, which is coarser than the code's rounding."""
    return torch.autocast("cpu", enabled=False) if torch.is_autocast_enabled("cpu") else nullcontext()


def rounded(code: torch.Tensor) -> torch.Tensor:
    """Gradients pass as if nothing had been done."""
    whole = code.sign() * (code.abs() + (1 - _ROUND_UP_FROM)).floor().clamp(max=MOST_SYMBOL)
    return code + (whole - code).detach() if code.requires_grad else whole


class Autoencoder(nn.Module):
    """A fixed linear transform, which `profiler.training.linear_start` finds, with a learned branch at each end."""

    spread: torch.Tensor
    unit: torch.Tensor

    def __init__(self, design: Design) -> None:
        super().__init__()
        self.design = design
        values = design.channels * design.patch[0] * design.patch[1]
        latents, narrow, wide = design.latents, design.encoder_width, design.decoder_width

        def mixing(before: int, after: int) -> nn.Conv2d:
            return nn.Conv2d(before, after, design.kernel, padding=(design.kernel[0] // 2, design.kernel[1] // 2))

        self.analysis = nn.Conv2d(values, latents, 1).requires_grad_(False)
        self.synthesis = nn.Conv2d(latents, values, 1).requires_grad_(False)
        self.register_buffer("spread", torch.ones(latents, 1, 1))  # brings the code to the branches' scale
        self.register_buffer("unit", torch.ones(()))  # the spread of the tensor's values
        self.log_gain = nn.Parameter(torch.zeros(2, design.sizes, latents, 1, 1))  # before rounding, and after
        self.encoder_in, self.encoder_out = mixing(latents, narrow), nn.Conv2d(narrow + latents, latents, 1)
        self.care_out = nn.Conv2d(narrow + latents, 1, 1)
        self._cell = (max(design.patch[0] // 4, 1), max(design.patch[1] // 4, 1))  # the decoder works on a finer grid
        fine = design.channels * self._cell[0] * self._cell[1]
        self.decoder_in, self.size_bias = mixing(fine, wide), nn.Parameter(torch.zeros(design.sizes, wide, 1, 1))
        self.blocks = nn.ModuleList(
            nn.Sequential(nn.GELU(), mixing(wide, wide), nn.GELU(), nn.Conv2d(wide, wide, 1)) for _ in range(2)
        )
        self.decoder_out = mixing(wide, fine)
        for last in (
            self.encoder_out,
            self.care_out,
            self.decoder_out,
        ):  # training starts from the linear transform alone
            for parameter in last.parameters():
                nn.init.zeros_(parameter)

    def encode(self, values: torch.Tensor, size: int | torch.Tensor) -> torch.Tensor:
        """From a map to its code, before rounding. `size` may have an entry for each sample.

        The first channel says how much care each position is worth, which sets the rounding step of the others.
        """
        with _in_float32():
            code = self.analysis(patches(values, self.design.patch))
        scaled = code / self.spread
        hidden = functional.gelu(self.encoder_in(scaled))
        code = code + self.encoder_out(torch.cat([hidden, scaled], 1))
        care = (
            self.care_out(torch.cat([hidden, (scaled.abs() + 0.2).log() + 0.5], 1))
            .float()
            .clamp(-_MOST_CARE, _MOST_CARE)
        )
        return torch.cat([care, code * (self.log_gain[0, size] + _CARE_STEP * rounded(care)).exp()], 1)

    def decode(self, symbols: torch.Tensor, size: int | torch.Tensor, height: int, width: int) -> torch.Tensor:
        care = symbols[:, :1].clamp(-_MOST_CARE, _MOST_CARE)
        code = symbols[:, 1:] * (-self.log_gain[1, size] - _CARE_STEP * care).exp()
        with _in_float32():
            linear = _joined(self.synthesis(code), self.design.patch)
        hidden = self.decoder_in(patches(linear, self._cell) / self.unit)
        hidden = hidden + self.size_bias[size].to(hidden.dtype)
        for block in self.blocks:
            hidden = hidden + block(hidden)
        values = (linear + _joined(self.decoder_out(hidden), self._cell) * (_CORRECTION * self.unit))[
            ..., :height, :width
        ]
        return values.relu() if self.design.non_negative else values
