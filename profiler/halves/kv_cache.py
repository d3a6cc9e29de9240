"""The key-value caches that each half keeps between the steps of a sequence, and their limit in memory."""

import secrets
import weakref
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple, Self

import torch
from torch.utils import _pytree as pytree

from profiler.calls.caches import LENGTH_DIM, cache_tensors, is_cache
from profiler.halves import payloads
from profiler.halves.dynamic_shapes import Cache, ResizableHead, ResizableTail
from profiler.halves.lru_cache import EMPTY_BYTES, LruCache
from splitcore.errors import InputError

_FROM_PARENT = 2  # on the wire, in place of `from_example`


class _Use:
    """Shared by the stand-ins for one sequence, so it lives as long as any of them does."""

    ending: "weakref.finalize[Any, Any] | None" = None


class KeptCache:
    """What a tail returns in place of the cache. Give it to the head to go on with that sequence.

    As the model's own cache does, it grows with each step that it is given to, and a deep copy of it does not.
    """

    _latest: "weakref.WeakValueDictionary[tuple[int, int], KeptCache]" = weakref.WeakValueDictionary()

    def __init__(self, sequence: int | None, tokens: int | None = None) -> None:
        """`sequence` is None if the halves keep no cache, or it was ended. No `tokens` means all that it has."""
        self.sequence, self.tokens, self._use = sequence, tokens, _Use()

    @classmethod
    def at(cls, sequence: int, tokens: int) -> "KeptCache":
        """The one that grew to this point, since a model returns the very cache that it was given; or a new one."""
        found = cls._latest.get((sequence, tokens))
        if found is None or (found.sequence, found.tokens) != (sequence, tokens):
            (found := cls(sequence)).grow(sequence, tokens)
        return found

    def grow(self, sequence: int, tokens: int) -> None:
        self._use = self._use if sequence == self.sequence else _Use()
        self.sequence, self.tokens, self._latest[sequence, tokens] = sequence, tokens, self

    def end(self) -> None:
        self.sequence, self._use = None, _Use()

    def when_unused(self, call: Callable[[int | None], object]) -> None:
        """Call with the sequence, once this and all its copies are ended or gone."""
        self._use.ending = weakref.finalize(self._use, call, self.sequence)

    def __copy__(self) -> Self:
        return self  # a shallow copy of the model's cache shares its layers, and so grows with it

    def __deepcopy__(self, _: object) -> "KeptCache":
        copy = KeptCache(self.sequence, self.tokens)
        copy._use = self._use
        return copy

    def __reduce__(self) -> tuple[type, tuple[int | None, int | None]]:
        if self._use.ending:  # nothing tells when a pickled copy is gone
            self._use.ending.detach()
        return KeptCache, (self.sequence, self.tokens)

    def __repr__(self) -> str:
        return f"KeptCache(sequence={self.sequence}, tokens={self.tokens})"


def held_bytes(tensors: Iterable[torch.Tensor]) -> int:
    return sum(tensor.untyped_storage().nbytes() + EMPTY_BYTES for tensor in tensors)


class DecodingStep(NamedTuple):
    """The end of a payload, where the halves keep a cache.

    A cache only grows, so an earlier state of a sequence is its first tokens. A step from such a state begins a new
    sequence, with that one as its `parent`.
    """

    sequence: int
    past: int  # tokens before this step
    from_example: int  # 1 if those are the example's, of which each half has its part
    parent: int = 0  # or else whose they are, if not this sequence's own

    @classmethod
    def of(cls, payload: Sequence[torch.Tensor]) -> "DecodingStep":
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
        self.kept: LruCache[Cache] = LruCache()
        # The model would grow a cache of the user's in place. Its stand-in is this attribute, which copies keep.
        self._mark = f"_splitplan_{secrets.token_hex(4)}"

    def step(
        self, head: ResizableHead, tensors: list[torch.Tensor], given: Any
    ) -> tuple[tuple[Any, ...], DecodingStep]:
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
            step = DecodingStep(_new_sequence(), _tokens(cache), int(filled))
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

    def _going_on(self, stand_in: KeptCache) -> tuple[Cache, DecodingStep]:
        cache = self.kept.of(sequence := stand_in.sequence or -1)
        if stand_in.tokens in (None, _tokens(cache)):
            return cache, DecodingStep(sequence, _tokens(cache), 0)
        past = stand_in.tokens or 0
        return _first_tokens(cache, past), DecodingStep(_new_sequence(), past, 0, sequence)

    def _is_the_examples(self, given: Any) -> bool:
        found = _filled(given)
        return len(found) == len(self._example) and all(map(torch.equal, found, self._example))


class TailCaches:
    """A server's tails share one `kept`, each under its own `name`."""

    def __init__(self, kept: LruCache[tuple[Hashable, Cache]] | None = None, name: Hashable = None) -> None:
        self.kept, self._name = LruCache() if kept is None else kept, name

    def step(self, tail: ResizableTail, payload: Sequence[torch.Tensor]) -> tuple[tuple[Any, ...], KeptCache]:
        step = DecodingStep.of(payload)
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
