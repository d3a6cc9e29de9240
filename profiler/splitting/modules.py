"""The head and the tail as users call them. Each runs the example's trace, or the flexible one for other sizes."""

from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

import torch
from torch import nn
from torch.utils import _pytree as pytree

from profiler.bottlenecks.schemes import packed, unpacked, wire_parts
from profiler.calling.caches import is_cache, split_cache
from profiler.calling.example import Example
from profiler.calling.tokenized import as_in_example
from profiler.encodings.codec import Codec, Part
from profiler.encodings.packing import Packing
from profiler.splitting import payloads
from profiler.splitting.resizable import ResizableHead, ResizableTail
from profiler.splitting.sequences import HeadCaches, KeptCache, TailCaches, with_kept_cache
from splitcore.errors import InputError

T = TypeVar("T")

_NOT_TRACED = "it was traced for the example's sizes alone"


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
