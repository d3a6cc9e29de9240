"""One vector for a sequence of tokens, by the steps that sentence-transformers has for that."""

from dataclasses import dataclass

import torch
from torch import nn
from torch.nn import functional

from profiler.calling.padding import last_real
from splitcore.errors import InputError

MODES = "cls", "max", "mean", "mean_sqrt_len_tokens", "weightedmean", "lasttoken"
ATTRIBUTE = "sentence_pooling"  # of a model whose folder states one


@dataclass(frozen=True)
class Dense:
    """Its tensors are no weights of the model, whose counts and fingerprint stay the same unless it is pooled."""

    weight: torch.Tensor
    bias: torch.Tensor | None
    activation: nn.Module

    def __call__(self, vectors: torch.Tensor) -> torch.Tensor:
        bias = None if self.bias is None else self.bias.to(vectors)
        return self.activation.forward(functional.linear(vectors, self.weight.to(vectors), bias))


@dataclass(frozen=True)
class Normalize:
    def __call__(self, vectors: torch.Tensor) -> torch.Tensor:
        return functional.normalize(vectors, dim=-1)


@dataclass(frozen=True)
class Pooling:
    modes: tuple[str, ...] = ("mean",)  # their vectors are joined
    steps: tuple[Dense | Normalize, ...] = ()
    obstacle: str | None = None  # why what the folder states cannot be followed

    def __call__(self, states: torch.Tensor, real: torch.Tensor | None) -> torch.Tensor:
        """From [batch, tokens, width], and the tokens that are no padding."""
        if self.obstacle:
            raise InputError(f"its sentence-transformers pooling cannot be followed: {self.obstacle}; give a function")
        parts = [_pooled(mode, states, real) for mode in self.modes]
        vectors = torch.cat(parts, -1) if len(parts) > 1 else parts[0]
        for step in self.steps:
            vectors = step(vectors)
        return vectors


def _pooled(mode: str, states: torch.Tensor, real: torch.Tensor | None) -> torch.Tensor:
    if mode == "lasttoken":
        return last_real(states, real)[:, 0]
    if real is None:
        if mode == "mean":
            return states.mean(1)
        real = torch.arange(states.shape[1], device=states.device)[None] >= 0
    if mode == "max":
        return states.masked_fill(~real[..., None], torch.finfo(states.dtype).min).amax(1)
    positions = real.long().cumsum(1) * real  # from 1 at the first real token
    weights = {"cls": positions == 1, "weightedmean": positions}.get(mode, real)
    total, count = (states * weights[..., None]).sum(1), weights.sum(1, keepdim=True).clamp(min=1)
    return total / (count.sqrt().to(total.dtype) if mode == "mean_sqrt_len_tokens" else count)
