"""The head and the tail as users call them, and the tail of a model that branches on its data.

The tail of a model that branches on its data: the model's own code, picked up at the fork.
Python cannot be entered halfway, so the code runs from its start. Until the fork, every call on data is skipped and
gives an unwritten tensor of the right shape. At the fork, those that are still needed get their values.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Generic, TypeVar

import torch
from torch import nn
from torch.utils import _pytree as pytree

from profiler.calls.caches import is_cache, split_cache
from profiler.calls.example import Example, tensors_in
from profiler.calls.tokenizer_output import as_in_example
from profiler.codec_table import packed, unpacked, wire_parts
from profiler.encodings.codecs import Codec, Part
from profiler.encodings.packing import Packing
from profiler.graph.branches import QUESTIONS, Call, Following, Fork, Layout, Origin, storage
from profiler.halves import payloads
from profiler.halves.dynamic_shapes import ResizableHead, ResizableTail
from profiler.halves.kv_cache import HeadCaches, KeptCache, TailCaches, with_kept_cache
from splitcore.errors import InputError

T = TypeVar("T")

_NOT_TRACED = "it was traced for the example's sizes alone"


class Positional(nn.Module):
    """A model as a function from its input tensors to a tuple that holds its result."""

    def __init__(self, model: nn.Module, example: Example) -> None:
        super().__init__()
        self.model, self.example = model, example

    def forward(self, *tensors: torch.Tensor) -> tuple[Any, ...]:
        return (self.example.holding(tensors).run(self.model),)


class Resumed(nn.Module):
    """`to_fork` computes, from the tensors that cross, those that the fork is handed."""

    def __init__(self, to_fork: nn.Module, whole: Positional, fork: Fork) -> None:
        super().__init__()
        self.to_fork, self.whole, self.fork = to_fork, whole, fork

    def forward(self, *crossing: torch.Tensor) -> tuple[Any, ...]:
        handed = dict(zip(self.fork.handed, self.to_fork(*crossing), strict=True))
        device = crossing[0].device if crossing else None
        given = self.whole.example.copy().holding(_unwritten(layout, device) for layout in self.fork.inputs)
        with torch.no_grad(), _Skipping(self.fork, given.tensors, handed) as skipping:
            result = self.whole.model(*given.args, **given.kwargs)
        skipping.check_written(result)
        return (result,)


class _Skipping(Following):
    def __init__(self, fork: Fork, inputs: list[torch.Tensor], handed: dict[Origin, torch.Tensor]) -> None:
        super().__init__(inputs)
        self._fork, self._handed, self._past_fork = fork, handed, False
        self._unwritten: dict[Origin, torch.Tensor] = {(None, index): tensor for index, tensor in enumerate(inputs)}

    def handle(self, call: Call, run: "partial[Any]", read: list[torch.Tensor]) -> Any:
        if not self._past_fork and call == self._fork.call:
            self._past_fork = True
            for origin, value in self._handed.items():
                del self.origins[storage(self._unwritten[origin].copy_(value))]
        if self._past_fork:
            result = run()
            if tensors_in(result) or call.name in (*QUESTIONS, "__setitem__", "numpy", "__array__"):
                self.check_written(read, call)
            return result
        return self._skip(call, run, read) if call.on_data else run()

    def _skip(self, call: Call, run: "partial[Any]", read: list[torch.Tensor]) -> Any:
        if (step := self._fork.steps.get(call)) is None:
            if call.name not in QUESTIONS and not tensors_in(result := run()):  # a hook that only looks, say
                return result
            raise InputError(f"the model takes another path than when it was split, at {call.file}, line {call.line}")
        if step.fresh is not None:
            device = read[0].device if read else None
            result = pytree.tree_unflatten([_unwritten(layout, device) for layout in step.layouts], step.fresh)
        elif step.returns is not None:
            result = tensors_in((run.args, run.keywords))[step.returns]
        else:
            result = None if call.name == "__setitem__" else run()
        noted = self.note(call, run, result, step.fresh is not None)
        self._unwritten |= {origin: tensor for origin, tensor in noted.items() if origin in self._handed}
        return result

    def check_written(self, tensors: Any, call: Call | None = None) -> None:
        if self.origins_of(tensors):
            where = f"at {call.file}, line {call.line}" if call else "in its result"
            raise InputError(
                f"on this input the model uses, {where}, a tensor that this cut does not send, because the example's "
                "branch had no use for it. Split with an example that takes this branch, or cut at 'input'"
            )


def _unwritten(layout: Layout, device: torch.device | None) -> torch.Tensor:
    return torch.empty_strided(layout.shape, layout.stride, dtype=layout.dtype, device=device)


class Later(Generic[T]):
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


class Head(nn.Module):
    """Takes the model's inputs; returns the tuple of tensors that cross the cut."""

    def __init__(
        self,
        body: nn.Module,
        example: Example,
        codecs: list[Codec] | None,
        resizable: Later[ResizableHead] | None = None,
        cache_leaves: Sequence[int] | None = None,
        packing: Packing | None = None,
    ) -> None:
        """`cache_leaves` is None unless the model takes or returns a cache."""
        super().__init__()
        self.body, self.codecs, self.resizable, self.cache_leaves = body, codecs, resizable or Later(), cache_leaves
        self.packing = packing
        self.parts = [Part(tuple(tensor.shape), tensor.dtype) for tensor in example.tensors]
        self.caches = None if cache_leaves is None else HeadCaches(self._cache_in(example))
        example = self._without_cache(example)
        self.keywords, self.settings = list(example.kwargs), _settings(example)

    def forward(self, *args: Any, **kwargs: Any) -> tuple[Any, ...]:
        given = Example(*as_in_example(args, kwargs, self.keywords))
        cache = self._cache_in(given) if self.caches else None
        tensors = self._tensors(self._without_cache(given))
        if self.caches and self.keeps_cache:
            payload, step = self.caches.step(self.resizable.need(), tensors, cache)
            if self.codecs is None:
                return _with_cache(payload, self.cache_leaves, self.caches.latest(step.sequence))
            return (*packed(self.packing, payload), *step.parts)
        if self.caches:
            reason = "its kind of cache cannot be traced as growing" if self.resizable.get() else self.resizable.failure
            self.caches.only_the_examples_step(cache, reason)
        if fault := payloads.mismatch("the head", tensors, self.parts):
            payload = _resized(self.resizable, tensors, fault)
        else:
            payload = self.body(*tensors)
            payload = payload if self.codecs is None else payloads.encode(self.codecs, payload)
        # At the last cut these are the model's results, and stay on the device.
        return _with_cache(payload, self.cache_leaves, None) if self.codecs is None else packed(self.packing, payload)

    @property
    def keeps_cache(self) -> bool:
        return bool(self.caches and (half := self.resizable.get()) and half.sizes.past)

    def prepare(self, *args: Any, **kwargs: Any) -> bool:
        """Trace for other sizes now, if these inputs have them. Returns whether they do."""
        tensors = self._tensors(self._without_cache(Example(*as_in_example(args, kwargs, self.keywords))))
        if other := payloads.mismatch("the head", tensors, self.parts) is not None:
            self.resizable.get()
        return other

    def _tensors(self, given: Example) -> list[torch.Tensor]:
        if given.kwargs.keys() != set(self.keywords):
            raise InputError(f"the head takes the keyword inputs {self.keywords}, as in the example it was split with")
        given = Example(given.args, {name: given.kwargs[name] for name in self.keywords})
        if _settings(given) != self.settings:
            raise InputError(f"the head was split with the fixed arguments {self.settings}; split again for others")
        if fault := payloads.mismatch("the head", given.tensors, self.parts, sizes=False):
            raise InputError(fault)
        return given.tensors

    def _without_cache(self, given: Example) -> Example:
        return Example(given.args, split_cache(given.kwargs)[0]) if self.caches else given

    @staticmethod
    def _cache_in(given: Example) -> Any:
        elsewhere = (leaf for leaf in given.leaves if is_cache(leaf) or isinstance(leaf, KeptCache))
        return next(elsewhere, split_cache(given.kwargs)[1])


class Tail(nn.Module):
    """Takes what the head returns; returns what the model returns."""

    def __init__(
        self,
        body: nn.Module,
        out_spec: Any,
        codecs: list[Codec] | None,
        resizable: Later[ResizableTail] | None = None,
        cache_leaves: Sequence[int] | None = None,
        packing: Packing | None = None,
    ) -> None:
        super().__init__()
        self.body, self.out_spec, self.codecs = body, out_spec, codecs
        self.resizable, self.cache_leaves = resizable or Later(), cache_leaves
        self.parts = [part for codec in codecs or [] for part in codec.parts]
        self.packing, self.sent_parts = packing, wire_parts(packing, self.parts)
        self.caches = None if cache_leaves is None else TailCaches()

    def forward(self, *payload: Any) -> Any:
        return self.from_unpacked(unpacked(self.packing, payload))

    def from_unpacked(self, payload: Sequence[Any]) -> Any:
        kept = None
        if self.codecs is None:
            return pytree.tree_unflatten(list(payload), self.out_spec)
        if self.caches and self.keeps_cache:
            results, kept = self.caches.step(self.resizable.need(), payload)
        elif fault := payloads.mismatch("the tail", payload, self.parts):
            results = _resized(self.resizable, payload, fault)
        else:
            results = self.body(*payloads.decode(self.codecs, payload))
        return pytree.tree_unflatten(list(_with_cache(results, self.cache_leaves, kept)), self.out_spec)

    @property
    def keeps_cache(self) -> bool:
        return bool(self.caches and (half := self.resizable.get()) and half.sizes.past)


def _settings(example: Example) -> list[Any]:
    return [leaf for leaf in example.leaves if not (isinstance(leaf, torch.Tensor | KeptCache) or is_cache(leaf))]


def _resized(half: Later[Any], tensors: Sequence[torch.Tensor], fault: str) -> tuple[Any, ...]:
    try:
        return half.need()(tensors)[0]
    except InputError as error:
        raise InputError(f"{fault}: {error}") from None


def _with_cache(results: Sequence[Any], leaves: Sequence[int] | None, kept: KeptCache | None) -> tuple[Any, ...]:
    if leaves is None:
        return tuple(results)
    replaced = (kept or KeptCache(None) if index in leaves else result for index, result in enumerate(results))
    return with_kept_cache(tuple(replaced), kept)  # a model's own code returns the real one
