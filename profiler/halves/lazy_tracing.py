"""Halves are traced for other sizes only when they meet one, from a copy of the model without its weights.

So they use the first of these that still exists: their splitter's trace, the user's model, or that copy.
"""

import copy
import io
import pickle
import sys
import threading
import weakref
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from itertools import chain
from pathlib import Path
from types import FunctionType
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import nn

from profiler.calls.example import describe_failure, evaluating
from profiler.graph.capture import Weights
from profiler.graph.network import TracedNetwork
from profiler.halves.dynamic_shapes import DynamicTrace, resizable_halves
from profiler.halves.payloads import CutCodec
from splitcore.errors import InputError

T = TypeVar("T")

_SAMPLED_VALUES = 1024
_BUILT_IN_FOLDER = Path(__file__).parents[2] / "models"

_TRACING = threading.RLock()  # torch.export changes the model and torch's own settings while it runs
_NOT_TRACED = "it was traced for the example's sizes alone"
_REMEDY = "keep the model, or call `head.prepare` with other sizes before letting it go or saving a half"


class Lazy(Generic[T]):
    """A value that takes seconds to make, and that most callers never need. Failing to make it is remembered too."""

    def __init__(self, make: Callable[[], T] | None = None) -> None:
        self._make, self.failure = make, _NOT_TRACED
        self._value: T | None = None

    @property
    def settled(self) -> bool:
        return self._make is None

    def get(self) -> T | None:
        if make := self._make:
            try:
                self.settle(make())
            except InputError as error:
                self.settle(None, str(error))
        return self._value

    def settle(self, value: T | None, failure: str = _NOT_TRACED) -> None:
        self._value, self.failure, self._make = value, failure, None

    def need(self) -> T:
        if (value := self.get()) is None:
            raise InputError(self.failure)
        return value

    def __getstate__(self) -> dict[str, Any]:
        self.get()
        return vars(self)


class _MissingWeight(NamedTuple):
    """Where a weight was, and enough about it to make one that the model can run with."""

    names: list[str]  # several if it is tied
    placeholder: torch.Tensor
    device: torch.device
    lowest: float
    highest: float

    @classmethod
    def of(cls, names: list[str], weight: torch.Tensor) -> "_MissingWeight":
        lowest, highest = weight.detach().flatten()[:_SAMPLED_VALUES].float().aminmax()
        return cls(
            names, _like(weight, torch.empty_like(weight, device="meta")), weight.device, lowest.item(), highest.item()
        )

    def stand_in(self, generator: torch.Generator) -> torch.Tensor:
        noise = torch.rand(self.placeholder.shape, generator=generator) * (self.highest - self.lowest) + self.lowest
        return _like(self.placeholder, noise.to(self.device, self.placeholder.dtype))


class WeightlessModel:
    """A copy of a model, with its weights on the meta device."""

    def __init__(self, model: nn.Module) -> None:
        names: dict[torch.Tensor, list[str]] = {}
        held = chain(model.named_parameters(remove_duplicate=False), model.named_buffers(remove_duplicate=False))
        for name, weight in held:
            if weight.is_floating_point() and weight.layout == torch.strided and weight.numel():
                names.setdefault(weight, []).append(name)
        absent = {id(weight): _MissingWeight.of(its, weight) for weight, its in names.items()}
        self._absent = list(absent.values())
        self._skeleton = copy.deepcopy(model, {key: missing.placeholder for key, missing in absent.items()})

    def filled(self, weights: Weights) -> tuple[nn.Module, Weights]:
        """A model with those weights, and the stand-ins that it has for the others."""
        generator, stand_ins, fillings = torch.Generator().manual_seed(0), Weights(), {}
        for missing in self._absent:
            found = next((weights[name] for name in missing.names if name in weights), None)
            if found is None:
                stand_ins |= dict.fromkeys(missing.names, found := missing.stand_in(generator))
            fillings[id(missing.placeholder)] = found
        return copy.deepcopy(self._skeleton, fillings), stand_ins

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


def traced_again(model: nn.Module, fixed: TracedNetwork) -> DynamicTrace:
    if fixed.captured.branch:
        raise InputError(f"control flow depends on the data at {fixed.captured.branch}")
    with evaluating(model):
        return DynamicTrace(model, fixed.captured.example, fixed.captured.weights, fixed.encoding, fixed.image)


class TraceSource:
    """What all the halves of one splitter are traced again from."""

    def __init__(self, model: nn.Module, fixed: TracedNetwork, dynamic: Lazy[DynamicTrace]) -> None:
        self._example, self._codec_settings = fixed.captured.example, (fixed.encoding, fixed.image)
        self._dynamic: Any = weakref.ref(dynamic)
        self._model: Any = weakref.ref(model)
        self._weightless: WeightlessModel | bytes | None = None
        if fixed.captured.branch:
            dynamic.get()  # it fails at once, and lets the model go
        elif not fixed.captured.reads_values:  # or else stand-ins might take another branch
            with suppress(Exception):  # not every model can be copied
                self._weightless = WeightlessModel(model)
        self._kept = None if self._weightless else dynamic

    def dynamic(self, weights: Weights) -> tuple[DynamicTrace, Weights]:
        """With the stand-ins that it has for weights that are gone."""
        if lazy := self._dynamic():
            return lazy.need(), {}
        model, stand_ins = self._model(), Weights()
        if model is None:
            model, stand_ins = self._opened_weightless().filled(weights)
        with evaluating(model):
            dynamic = DynamicTrace(model, self._example, weights | stand_ins, *self._codec_settings)
        if stand_ins and dynamic.network.captured.reads_values:
            raise InputError(f"at other sizes the code asks for values, which only the whole model has; {_REMEDY}")
        return dynamic, stand_ins

    def portable(self) -> "TraceSource | None":
        """A copy that can be pickled, and opened without the user's own code; if there can be one."""
        weightless = (
            self._weightless.portable_bytes() if isinstance(self._weightless, WeightlessModel) else self._weightless
        )
        if weightless is None:
            return None
        copy = object.__new__(TraceSource)
        vars(copy).update(vars(self), _weightless=weightless, _dynamic=_gone, _model=_gone)
        return copy

    def _opened_weightless(self) -> WeightlessModel:
        try:
            return (
                self._weightless
                if isinstance(self._weightless, WeightlessModel)
                else pickle.loads(self._weightless or b"")
            )
        except Exception as error:
            raise InputError(f"other sizes need the model's library ({describe_failure(error)}); {_REMEDY}") from None


class _LazyHalf(Lazy[Any]):
    """One trace settles both halves, if both are still there. Neither keeps the other alive."""

    def __init__(self, source: TraceSource, cut: str, cut_codec: CutCodec | None, place: int, weights: Weights) -> None:
        self.place, self.weights = place, weights
        self.other: Any = _gone
        super().__init__(partial(_trace, source, cut, cut_codec))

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


def lazy_halves(
    source: TraceSource, cut: str, cut_codec: CutCodec | None, fixed: TracedNetwork, bodies: Sequence[nn.Module]
) -> tuple[Lazy[Any], Lazy[Any]]:
    """For the head and the tail, which have these `bodies` at the example's sizes."""
    weights = fixed.captured.weights
    head, tail = (_LazyHalf(source, cut, cut_codec, place, _held(weights, body)) for place, body in enumerate(bodies))
    head.other, tail.other = weakref.ref(tail), weakref.ref(head)
    return head, tail


def _trace(source: TraceSource, cut: str, cut_codec: CutCodec | None, halves: list[_LazyHalf]) -> None:
    try:
        dynamic, stand_ins = source.dynamic({name: x for half in halves for name, x in half.weights.items()})
        dynamic.check(*resizable_halves(dynamic, cut, cut_codec, plain=True))
        pair = resizable_halves(dynamic, cut, cut_codec)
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
