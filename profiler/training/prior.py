"""A stand-in for the entropy coder, through which gradients pass."""

import math

import torch
from torch import nn
from torch.nn import functional

from profiler.bottlenecks.autoencoder import MOST_SYMBOL, Autoencoder, in_float32, rounded
from profiler.encodings.neighbours import CARE_STEP, MOST_PREDICTED, OFFSETS, is_predicted
from profiler.encodings.tables import groups

_KEPT, _RIDGE = 0.98, 300  # of the earlier batches' moments at each step; in their units


class Prior(nn.Module):
    """A logistic for each symbol, with the mean and the context that the coder's tables will have."""

    moments: torch.Tensor  # of the neighbours, with themselves and with what they predict

    def __init__(self, coder: Autoencoder) -> None:
        super().__init__()
        log_scale = (0.5 * (coder.spread**2 - 0.99).sqrt()).log() + coder.log_gain[0].detach()
        log_scale = torch.cat([torch.zeros_like(log_scale[:, :1]), log_scale], 1)
        self.log_scales = nn.Parameter(torch.stack([log_scale, torch.full_like(log_scale, -3.0)]))
        self._predicted = count = min(log_scale.shape[1], MOST_PREDICTED)
        self.register_buffer("moments", torch.zeros(len(OFFSETS) * count, (len(OFFSETS) + 1) * count).double())

    def bits(self, code: torch.Tensor, size: torch.Tensor) -> torch.Tensor:
        if is_predicted(code.shape):
            code = torch.cat([self._unpredicted(code[:, : self._predicted]), code[:, self._predicted :]], 1)
        noisy = (code + torch.rand_like(code) - 0.5).abs()
        spans = groups(code.shape[1])
        busy = [torch.zeros_like(code[:, :1]), *(code[:, span].abs().mean(1, True) for span in spans[:-1])]
        context = torch.cat([each.expand_as(code[:, span]) for each, span in zip(busy, spans, strict=True)], 1)
        base, slope = self.log_scales[:, size].exp()
        scale = 0.03 + base + slope * context
        # The mass of the step around the value, in a form that stays exact far out in the tail.
        nats = functional.softplus((noisy - 0.5) / scale) + functional.softplus(-(noisy + 0.5) / scale)
        return (nats - (-torch.expm1(-1 / scale)).log()).flatten(1).sum(1) / math.log(2)

    def _unpredicted(self, code: torch.Tensor) -> torch.Tensor:
        """What `Neighbours` would leave, with weights that fit the earlier batches."""
        (care, others), (height, width), known = (code[:, :1], code[:, 1:]), code.shape[2:], len(self.moments)
        steps = torch.cat([torch.ones_like(care), (-CARE_STEP * rounded(care)).exp().expand_as(others)], 1)
        padded = functional.pad(code * steps, (1, 0, 1, 0)).movedim(1, -1)
        around = torch.cat([padded[:, 1 - up :, 1 - back :][:, :height, :width] for up, back in OFFSETS], -1)
        weights = torch.linalg.solve(self.moments[:, :known] + _RIDGE * torch.eye(known), self.moments[:, known:])
        rows = torch.cat([around, padded[:, 1:, 1:]], -1).detach().flatten(0, 2).double()
        rows = rows.nan_to_num().clamp(-MOST_SYMBOL, MOST_SYMBOL)  # one odd batch must not ruin the run
        self.moments.mul_(_KEPT).add_(rows[:, :known].T @ rows)
        with in_float32():
            return code - (around @ weights.float()).movedim(-1, 1) / steps
