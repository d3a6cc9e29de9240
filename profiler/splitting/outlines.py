"""A copy of a model without its weights, from which one half can be traced again once the other half is gone."""

import copy
import io
import pickle
import sys
from itertools import chain
from pathlib import Path
from types import FunctionType
from typing import Any, NamedTuple

import torch
from torch import nn

from profiler.graph.capture import Weights

_SAMPLED_VALUES = 1024
_BUILT_IN_FOLDER = Path(__file__).parents[2] / "models"


class _Gap(NamedTuple):
    """Where a weight was, and enough about it to make one that the model can run with."""

    names: list[str]  # several if it is tied
    placeholder: torch.Tensor
    device: torch.device
    lowest: float
    highest: float

    @classmethod
    def of(cls, names: list[str], weight: torch.Tensor) -> "_Gap":
        lowest, highest = weight.detach().flatten()[:_SAMPLED_VALUES].float().aminmax()
        return cls(
            names, _like(weight, torch.empty_like(weight, device="meta")), weight.device, lowest.item(), highest.item()
        )

    def stand_in(self, generator: torch.Generator) -> torch.Tensor:
        noise = torch.rand(self.placeholder.shape, generator=generator) * (self.highest - self.lowest) + self.lowest
        return _like(self.placeholder, noise.to(self.device, self.placeholder.dtype))


class Outline:
    def __init__(self, model: nn.Module) -> None:
        names: dict[torch.Tensor, list[str]] = {}
        held = chain(model.named_parameters(remove_duplicate=False), model.named_buffers(remove_duplicate=False))
        for name, weight in held:
            if weight.is_floating_point() and weight.layout == torch.strided and weight.numel():
                names.setdefault(weight, []).append(name)
        gaps = {id(weight): _Gap.of(its, weight) for weight, its in names.items()}
        self._gaps = list(gaps.values())
        self._hollow = copy.deepcopy(model, {key: gap.placeholder for key, gap in gaps.items()})

    def filled(self, weights: Weights) -> tuple[nn.Module, Weights]:
        """A model with those weights, and the stand-ins that it has for the others."""
        generator, stand_ins, fillings = torch.Generator().manual_seed(0), Weights(), {}
        for gap in self._gaps:
            found = next((weights[name] for name in gap.names if name in weights), None)
            if found is None:
                stand_ins |= dict.fromkeys(gap.names, found := gap.stand_in(generator))
            fillings[id(gap.placeholder)] = found
        return copy.deepcopy(self._hollow, fillings), stand_ins

    def portable_bytes(self) -> bytes | None:
        """Its pickle, or None if that would need code that is not in an installed package."""
        try:
            _InstalledOnly(file := io.BytesIO()).dump(self)
        except Exception:  # or it holds something that cannot be pickled
            return None
        return file.getvalue()


class _InstalledOnly(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, type | FunctionType) and value.__module__ != __name__:
            package = value.__module__.partition(".")[0]
            folders = Path(getattr(sys.modules[package], "__file__", None) or "").parents
            is_installed = any(each.name in ("site-packages", "dist-packages") for each in folders)
            if not (is_installed or package in sys.stdlib_module_names or _BUILT_IN_FOLDER in folders):
                raise pickle.PicklingError(package)
        return NotImplemented


def _like(weight: torch.Tensor, values: torch.Tensor) -> torch.Tensor:
    return nn.Parameter(values, weight.requires_grad) if isinstance(weight, nn.Parameter) else values
