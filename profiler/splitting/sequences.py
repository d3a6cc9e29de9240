"""The caches that each half keeps between the steps of a sequence. Only a sequence's number crosses the cut."""

import secrets
from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar
from weakref import WeakKeyDictionary

import torch
from torch.utils import _pytree as pytree

from profiler.calling.caches import LENGTH_DIM, cache_tensors, is_cache
from profiler.splitting import payloads
from profiler.splitting.resizable import Cache, ResizableHead, ResizableTail
from splitcore.errors import InputError

T = TypeVar("T")

KEPT_SEQUENCES = 16


@dataclass(frozen=True)
class KeptCache:
    """What a tail returns in place of the cache. Give it to the head to go on with that sequence."""

    sequence: int | None  # None if the halves keep no cache


class Step(NamedTuple):
    """The last part of a payload, where the halves keep a cache."""

    sequence: int
    past: int  # tokens before this step
    from_example: int  # 1 if those are the example's, of which each half has its part

    @classmethod
    def of(cls, payload: Sequence[torch.Tensor]) -> "Step":
        payloads.check_tensors("for the sequence's number, the tail", payload[-1:], [payloads.numbers_part(3)])
        return cls(*payload[-1].shape[1:])


def with_kept_cache(result: Any, sequence: int | None) -> Any:
    return pytree.tree_map_only(is_cache, lambda _: KeptCache(sequence), result, is_leaf=is_cache)


class Recent(OrderedDict[int, T]):
    """By sequence. The one that has waited longest is dropped."""

    def keep(self, sequence: int, value: T) -> None:
        self[sequence] = value
        self.move_to_end(sequence)
        if len(self) > KEPT_SEQUENCES:
            self.popitem(last=False)

    def of(self, sequence: int) -> T:
        if sequence not in self:
            raise InputError(
                f"this half has no cache for that sequence; it keeps the last {KEPT_SEQUENCES} that it ran"
            )
        return self[sequence]


class HeadCaches:
    def __init__(self, example_cache: Any) -> None:
        self._example = _filled(example_cache)
        self._kept: Recent[Cache] = Recent()
        self._met: WeakKeyDictionary[Any, int | None] = WeakKeyDictionary()  # the model would grow these in place

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_met": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state | {"_met": WeakKeyDictionary()})

    def step(self, head: ResizableHead, tensors: list[torch.Tensor], given: Any) -> tuple[tuple[Any, ...], Step]:
        sequence = self._sequence(given)
        from_example = sequence is None and bool(_filled(given))
        if from_example and not self._is_the_examples(given):
            raise InputError(
                "a cache never crosses the cut, so the halves know only the example's and those that they filled. "
                "Run the prompt through them, and pass on the cache that the tail returns"
            )
        cache = head.example_cache if from_example else None if sequence is None else self._kept.of(sequence)
        step = Step(sequence or 1 + secrets.randbits(40), cache[0].shape[LENGTH_DIM] if cache else 0, from_example)
        payload, cache = head(tensors, cache)
        self._kept.keep(step.sequence, cache)
        if is_cache(given):
            self._met[given] = step.sequence
        return payload, step

    def only_the_examples_step(self, given: Any, reason: str) -> None:
        """For halves that have the example's cache built in."""
        if isinstance(given, KeptCache) or (is_cache(given) and given in self._met):
            raise InputError(f"these halves keep no cache, so they cannot go on with a sequence: {reason}")
        if not self._is_the_examples(given):
            raise InputError(f"these halves take only the example's cache: {reason}")
        if is_cache(given):
            self._met[given] = None

    def _sequence(self, given: Any) -> int | None:
        if isinstance(given, KeptCache):
            return given.sequence or -1
        if given is not None and not is_cache(given):
            raise InputError(f"the cache should be what the tail returned, not a {type(given).__name__}")
        return None if given is None else self._met.get(given)

    def _is_the_examples(self, given: Any) -> bool:
        found = _filled(given)
        return len(found) == len(self._example) and all(map(torch.equal, found, self._example))


class TailCaches:
    def __init__(self) -> None:
        self._kept: Recent[Cache] = Recent()

    def step(self, tail: ResizableTail, payload: Sequence[torch.Tensor]) -> tuple[tuple[Any, ...], Step]:
        step = Step.of(payload)
        cache = tail.example_cache if step.from_example else self._kept.of(step.sequence) if step.past else None
        if (held := cache[0].shape[LENGTH_DIM] if cache else 0) != step.past:
            raise InputError(
                f"the head has {step.past} tokens of this sequence, the tail {held}; each needs every step"
            )
        results, cache = tail(payload[:-1], cache)
        self._kept.keep(step.sequence, cache)
        return results, step


def _filled(cache: Any) -> list[torch.Tensor]:
    return [tensor for tensor in cache_tensors(cache) if tensor.dim() and tensor.numel()]
