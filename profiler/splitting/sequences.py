"""The caches that each half keeps between the steps of a sequence. Only a sequence's number crosses the cut."""

import secrets
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import torch
from torch.utils import _pytree as pytree

from profiler.calling.caches import LENGTH_DIM, cache_tensors, is_cache
from profiler.splitting import payloads
from profiler.splitting.kept_caches import KEPT_SEQUENCES as KEPT_SEQUENCES
from profiler.splitting.kept_caches import KeptCache as KeptCache
from profiler.splitting.kept_caches import Recent as Recent
from profiler.splitting.kept_caches import held_bytes
from profiler.splitting.resizable import Cache, ResizableHead, ResizableTail
from splitcore.errors import InputError

_FROM_PARENT = 2  # on the wire, in place of `from_example`


class Step(NamedTuple):
    """The end of a payload, where the halves keep a cache.

    A cache only grows, so an earlier state of a sequence is its first tokens. A step from such a state begins a new
    sequence, with that one as its `parent`.
    """

    sequence: int
    past: int  # tokens before this step
    from_example: int  # 1 if those are the example's, of which each half has its part
    parent: int = 0  # or else whose they are, if not this sequence's own

    @classmethod
    def of(cls, payload: Sequence[torch.Tensor]) -> "Step":
        payloads.check_tensors("for the sequence's number, the tail", payload[-1:], [payloads.numbers_part(3)])
        sequence, past, origin = payload[-1].shape[1:]
        if origin != _FROM_PARENT:
            return cls(sequence, past, origin)
        payloads.check_tensors("for the parent's number, the tail", payload[-2:-1], [payloads.numbers_part(1)])
        return cls(sequence, past, 0, payload[-2].shape[1])

    @property
    def source(self) -> int:
        """The sequence whose cache holds the past tokens."""
        return self.parent or self.sequence

    @property
    def parts(self) -> list[torch.Tensor]:
        """The parent has a tensor of its own: with two such numbers in one shape, the strides would overflow."""
        if not self.parent:
            return [payloads.numbers(self.sequence, self.past, self.from_example)]
        return [payloads.numbers(self.parent), payloads.numbers(self.sequence, self.past, _FROM_PARENT)]

    def data_in(self, payload: Sequence[torch.Tensor]) -> Sequence[torch.Tensor]:
        return payload[: -2 if self.parent else -1]


def with_kept_cache(result: Any, kept: KeptCache | None) -> Any:
    return pytree.tree_map_only(is_cache, lambda _: kept or KeptCache(None), result, is_leaf=is_cache)


class HeadCaches:
    def __init__(self, example_cache: Any) -> None:
        self._example = _filled(example_cache)
        self.kept: Recent[Cache] = Recent()
        # The model would grow a cache of the user's in place. Its stand-in is this attribute, which copies keep.
        self._mark = f"_splitplan_{secrets.token_hex(4)}"

    def step(self, head: ResizableHead, tensors: list[torch.Tensor], given: Any) -> tuple[tuple[Any, ...], Step]:
        stand_in, filled = self._stand_in(given), is_cache(given) and bool(_filled(given))
        if filled and not self._is_the_examples(given):
            raise InputError(
                "a cache never crosses the cut, so the halves know only the example's and those that they filled. "
                "Run the prompt through them, and pass on the cache that the tail returns"
            )
        if stand_in:
            cache, step = self._going_on(stand_in)
        else:
            cache = head.example_cache if filled else []
            step = Step(_new_sequence(), _tokens(cache), int(filled))
        payload, cache = head(tensors, cache or None)
        self.kept.keep(step.sequence, cache, held_bytes(cache))
        if stand_in:
            stand_in.grow(step.sequence, _tokens(cache))
        elif is_cache(given):
            setattr(given, self._mark, self.latest(step.sequence))
        return payload, step

    def latest(self, sequence: int) -> KeptCache:
        return KeptCache.at(sequence, _tokens(self.kept.of(sequence)))

    def only_the_examples_step(self, given: Any, reason: str) -> None:
        """For halves that have the example's cache built in."""
        if isinstance(given, KeptCache) or hasattr(given, self._mark):
            raise InputError(f"these halves keep no cache, so they cannot go on with a sequence: {reason}")
        if not self._is_the_examples(given):
            raise InputError(f"these halves take only the example's cache: {reason}")
        if is_cache(given):
            setattr(given, self._mark, KeptCache(None))

    def _stand_in(self, given: Any) -> KeptCache | None:
        if not (given is None or isinstance(given, KeptCache) or is_cache(given)):
            raise InputError(f"the cache should be what the tail returned, not a {type(given).__name__}")
        return given if isinstance(given, KeptCache) else getattr(given, self._mark, None)

    def _going_on(self, stand_in: KeptCache) -> tuple[Cache, Step]:
        cache = self.kept.of(sequence := stand_in.sequence or -1)
        if stand_in.tokens in (None, _tokens(cache)):
            return cache, Step(sequence, _tokens(cache), 0)
        past = stand_in.tokens or 0
        return _first_tokens(cache, past), Step(_new_sequence(), past, 0, sequence)

    def _is_the_examples(self, given: Any) -> bool:
        found = _filled(given)
        return len(found) == len(self._example) and all(map(torch.equal, found, self._example))


class TailCaches:
    """A server's tails share one `kept`, each under its own `name`."""

    def __init__(self, kept: Recent[tuple[Hashable, Cache]] | None = None, name: Hashable = None) -> None:
        self.kept, self._name = Recent() if kept is None else kept, name

    def step(self, tail: ResizableTail, payload: Sequence[torch.Tensor]) -> tuple[tuple[Any, ...], KeptCache]:
        step = Step.of(payload)
        cache = tail.example_cache if step.from_example else []
        if step.past and not step.from_example:
            owner, cache = self.kept.of(step.source)
            if owner != self._name:
                raise InputError("that sequence began at another cut")
            cache = _first_tokens(cache, step.past) if step.parent else cache
        if (held := _tokens(cache)) != step.past:
            raise InputError(
                f"the head has {step.past} tokens of this sequence, the tail {held}; each needs every step"
            )
        results, cache = tail(step.data_in(payload), cache or None)
        self.kept.keep(step.sequence, (self._name, cache), held_bytes(cache))
        return results, KeptCache.at(step.sequence, _tokens(cache))


def _new_sequence() -> int:
    return 1 + secrets.randbits(40)


def _tokens(cache: Cache) -> int:
    return cache[0].shape[LENGTH_DIM] if cache else 0


def _first_tokens(cache: Cache, tokens: int) -> Cache:
    if tokens > _tokens(cache):
        raise InputError(f"that copy has {tokens} tokens of its sequence, and this half only {_tokens(cache)}")
    return [tensor.narrow(LENGTH_DIM, 0, tokens) for tensor in cache]


def _filled(cache: Any) -> list[torch.Tensor]:
    return [tensor for tensor in cache_tensors(cache) if tensor.dim() and tensor.numel()]
