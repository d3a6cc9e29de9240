"""The autoencoder in a bottleneck of format 1. It is only read and run."""

import torch
from torch import nn
from torch.nn import functional

from profiler.bottlenecks.autoencoder import (
    Autoencoder,
    Design,
    in_float32,
    joined,
    mixing,
    patches,
    residual_block,
    rounded,
)
from profiler.encodings.neighbours import CARE_STEP, MOST_CARE

_CORRECTION = 0.05  # the scale of what the decoder adds, against that of the tensor


class Format1Autoencoder(Autoencoder):
    """Its encoder has one hidden layer, and its decoder works on the rebuilt tensor, on a grid four times as fine."""

    def _add_branches(self, design: Design) -> None:
        latents, narrow, wide, kernel = design.latents, design.encoder_width, design.decoder_width, design.kernel
        self.encoder_in, self.encoder_out = mixing(latents, narrow, kernel), nn.Conv2d(narrow + latents, latents, 1)
        self.care_out = nn.Conv2d(narrow + latents, 1, 1)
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
        care = self.care_out(torch.cat([hidden, (scaled.abs() + 0.2).log() + 0.5], 1))
        care = care.float().clamp(-MOST_CARE, MOST_CARE)
        return torch.cat([care, code * (self.log_gain[0, size] + CARE_STEP * rounded(care)).exp()], 1)

    def decode(self, symbols: torch.Tensor, size: int | torch.Tensor, height: int, width: int) -> torch.Tensor:
        care = symbols[:, :1].clamp(-MOST_CARE, MOST_CARE)
        code = symbols[:, 1:] * (-self.log_gain[1, size] - CARE_STEP * care).exp()
        with in_float32():
            linear = joined(self.synthesis(code), self.design.patch)
        hidden = self.decoder_in(patches(linear, self._cell) / self.unit)
        hidden = hidden + self.size_bias[size].to(hidden.dtype)
        for block in self.blocks:
            hidden = hidden + block(hidden)
        values = linear + joined(self.decoder_out(hidden), self._cell) * (_CORRECTION * self.unit)
        values = values[..., :height, :width]
        return values.relu() if self.design.non_negative else values
