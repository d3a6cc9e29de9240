"""Halves are traced for other sizes only when they meet one. Until then they must keep no weights alive but their own.

So they use the first of these that still exists: their splitter's trace, the user's model, or an outline of it.
"""

import pickle
import threading
import weakref
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from torch import nn

from profiler.bottlenecks.schemes import Scheme
from profiler.calling.failures import describe_failure
from profiler.calling.model_state import evaluating
from profiler.graph.capture import Weights
from profiler.graph.network import Network
from profiler.splitting.flexible import Flexible
from profiler.splitting.modules import Later
from profiler.splitting.outlines import Outline
from profiler.splitting.resizable import resizable_halves
from splitcore.errors import InputError

_TRACING = threading.RLock()  # torch.export changes the model and torch's own settings while it runs
_REMEDY = "keep the model, or call `head.prepare` with other sizes before letting it go or saving a half"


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
