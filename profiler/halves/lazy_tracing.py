"""Halves are traced for other sizes only when they meet one, from a copy of the model without its weights.

So they use the first of these that still exists: their splitter's trace, the user's model, or an outline of it.
"""

import copy
import io
import pickle
import sys
import threading
import weakref
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from itertools import chain
from pathlib import Path
from types import FunctionType
from typing import Any, NamedTuple

import torch
from torch import nn

from profiler.calls.example import describe_failure, evaluating
from profiler.codec_table import Scheme
from profiler.graph.capture import Weights
from profiler.graph.network import Network
from profiler.halves.dynamic_shapes import Flexible, resizable_halves
from profiler.halves.modules import Later
from splitcore.errors import InputError

_SAMPLED_VALUES = 1024
_BUILT_IN_FOLDER = Path(__file__).parents[2] / "models"

_TRACING = threading.RLock()  # torch.export changes the model and torch's own settings while it runs
_REMEDY = "keep the model, or call `head.prepare` with other sizes before letting it go or saving a half"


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


def traced_again(model: nn.Module, fixed: Network) -> Flexible:
    if fixed.captured.branch:
        raise InputError(f"control flow depends on the data at {fixed.captured.branch}")
    with evaluating(model):
        return Flexible(model, fixed.captured.example, fixed.captured.weights, fixed.encoding, fixed.image)


class Source:
    """What all the halves of one splitter are traced again from."""

    def __init__(self, model: nn.Module, fixed: Network, flexible: Later[Flexible]) -> None:
        self._example, self._crossing = fixed.captured.example, (fixed.encoding, fixed.image)
        self._flexible: Any = weakref.ref(flexible)
        self._model: Any = weakref.ref(model)
        self._outline: Outline | bytes | None = None
        if fixed.captured.branch:
            flexible.get()  # it fails at once, and lets the model go
        elif not fixed.captured.reads_values:  # or else stand-ins might take another way through the code
            with suppress(Exception):  # not every model can be copied
                self._outline = Outline(model)
        self._kept = None if self._outline else flexible

    def flexible(self, weights: Weights) -> tuple[Flexible, Weights]:
        """With the stand-ins that it has for weights that are gone."""
        if later := self._flexible():
            return later.need(), {}
        model, stand_ins = self._model(), Weights()
        if model is None:
            model, stand_ins = self._opened_outline().filled(weights)
        with evaluating(model):
            flexible = Flexible(model, self._example, weights | stand_ins, *self._crossing)
        if stand_ins and flexible.network.captured.reads_values:
            raise InputError(f"at other sizes the code asks for values, which only the whole model has; {_REMEDY}")
        return flexible, stand_ins

    def portable(self) -> "Source | None":
        """A copy that can be pickled, and opened without the user's own code; if there can be one."""
        outline = self._outline.portable_bytes() if isinstance(self._outline, Outline) else self._outline
        if outline is None:
            return None
        copy = object.__new__(Source)
        vars(copy).update(vars(self), _outline=outline, _flexible=_gone, _model=_gone)
        return copy

    def _opened_outline(self) -> Outline:
        try:
            return self._outline if isinstance(self._outline, Outline) else pickle.loads(self._outline or b"")
        except Exception as error:
            raise InputError(f"other sizes need the model's library ({describe_failure(error)}); {_REMEDY}") from None


class _LaterHalf(Later[Any]):
    """One trace settles both halves, if both are still there. Neither keeps the other alive."""

    def __init__(self, source: Source, cut: str, scheme: Scheme | None, place: int, weights: Weights) -> None:
        self.place, self.weights = place, weights
        self.other: Any = _gone
        super().__init__(partial(_trace, source, cut, scheme))

    def get(self) -> Any:
        if not self.settled:
            with _TRACING:
                make: Any = self._make
                if make:  # or else another thread was first
                    make([half for half in (self, self.other()) if half and not half.settled])
        return self._value

    def __getstate__(self) -> dict[str, Any]:
        make: Any = self._make
        if make and (source := make.args[0].portable()):
            return vars(self) | {"_make": partial(_trace, source, *make.args[1:]), "other": _gone}
        return super().__getstate__() | {"other": _gone}


def later_halves(
    source: Source, cut: str, scheme: Scheme | None, fixed: Network, bodies: Sequence[nn.Module]
) -> tuple[Later[Any], Later[Any]]:
    """For the head and the tail, which have these `bodies` at the example's sizes."""
    weights = fixed.captured.weights
    head, tail = (_LaterHalf(source, cut, scheme, place, _held(weights, body)) for place, body in enumerate(bodies))
    head.other, tail.other = weakref.ref(tail), weakref.ref(head)
    return head, tail


def _trace(source: Source, cut: str, scheme: Scheme | None, halves: list[_LaterHalf]) -> None:
    try:
        flexible, stand_ins = source.flexible({name: x for half in halves for name, x in half.weights.items()})
        flexible.check(*resizable_halves(flexible, cut, scheme, plain=True))
        pair = resizable_halves(flexible, cut, scheme)
        if any(_held(stand_ins, made) for half in halves if (made := pair[half.place])):
            raise InputError(f"at other sizes it needs weights that only the whole model has; {_REMEDY}")
        for half in halves:
            half.settle(pair[half.place])
    except InputError as error:
        for half in halves:
            half.settle(None, str(error))


def _held(weights: Weights, body: nn.Module) -> Weights:
    held = {id(tensor) for tensor in (*body.parameters(), *body.buffers())}
    return {name: weight for name, weight in weights.items() if id(weight) in held}


def _gone() -> None:
    """In place of a weak reference."""
