"""The head and the tail as users call them."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import nn
from torch.utils import _pytree as pytree

from profiler.calls.caches import is_cache, split_cache
from profiler.calls.example import Example
from profiler.calls.tokenizer_output import as_in_example
from profiler.encodings.codecs import Codec, Part
from profiler.encodings.packing import Packing
from profiler.halves import payloads
from profiler.halves.dynamic_shapes import ResizableHead, ResizableTail
from profiler.halves.kv_cache import HeadCaches, KeptCache, TailCaches, with_kept_cache
from profiler.halves.lazy_tracing import Lazy
from profiler.halves.payloads import packed, unpacked, wire_parts
from splitcore.errors import InputError


class Head(nn.Module):
    """Takes the model's inputs; returns the tuple of tensors that cross the cut."""

    def __init__(
        self,
        body: nn.Module,
        example: Example,
        codecs: list[Codec] | None,
        resizable: Lazy[ResizableHead] | None = None,
        cache_leaves: Sequence[int] | None = None,
        packing: Packing | None = None,
    ) -> None:
        """`cache_leaves` is None unless the model takes or returns a cache."""
        super().__init__()
        self.body, self.codecs, self.resizable, self.cache_leaves = body, codecs, resizable or Lazy(), cache_leaves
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
        return given.without_cache() if self.caches else given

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
        resizable: Lazy[ResizableTail] | None = None,
        cache_leaves: Sequence[int] | None = None,
        packing: Packing | None = None,
    ) -> None:
        super().__init__()
        self.body, self.out_spec, self.codecs = body, out_spec, codecs
        self.resizable, self.cache_leaves = resizable or Lazy(), cache_leaves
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


def _resized(half: Lazy[Any], tensors: Sequence[torch.Tensor], fault: str) -> tuple[Any, ...]:
    try:
        return half.need()(tensors)[0]
    except InputError as error:
        raise InputError(f"{fault}: {error}") from None


def _with_cache(results: Sequence[Any], leaves: Sequence[int] | None, kept: KeptCache | None) -> tuple[Any, ...]:
    if leaves is None:
        return tuple(results)
    replaced = (kept or KeptCache(None) if index in leaves else result for index, result in enumerate(results))
    return with_kept_cache(tuple(replaced), kept)  # a model's own code returns the real one
