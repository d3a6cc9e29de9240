"""What stands for a cache that the halves keep, and the memory in which they keep it."""

import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable, Iterable
from typing import Any, Generic, Self, TypeVar

import torch

from splitcore.errors import InputError

T = TypeVar("T")

KEPT_SEQUENCES, KEPT_BYTES = 16, 256_000_000  # a half in a program keeps whichever of the two is more

_TENSOR_BYTES = 1000  # what an empty one takes, so that those too are bounded
_changing = threading.Lock()  # one for all, since a half that held a lock could not be saved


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


class Recent(Generic[T]):
    """By sequence. Past `most_bytes`, those that have waited longest are dropped, down to `fewest`."""

    def __init__(self, most_bytes: float = KEPT_BYTES, fewest: int = KEPT_SEQUENCES, remedy: str = "") -> None:
        self._most_bytes, self._fewest, self._remedy = most_bytes, fewest, remedy
        self._kept: OrderedDict[int, tuple[T, int]] = OrderedDict()
        self.size_bytes = 0

    def __len__(self) -> int:
        return len(self._kept)

    def keep(self, sequence: int, value: T, size_bytes: int = _TENSOR_BYTES) -> None:
        self.drop(sequence)
        if size_bytes > self._most_bytes and not self._fewest:  # it would push all others out, and then itself
            return
        with _changing:
            self._kept[sequence] = value, size_bytes
            self.size_bytes += size_bytes
            while self.size_bytes > self._most_bytes and len(self._kept) > self._fewest:
                self.size_bytes -= self._kept.popitem(last=False)[1][1]

    def drop(self, sequence: int) -> None:
        with _changing:
            self.size_bytes -= self._kept.pop(sequence, (None, 0))[1]

    def get(self, sequence: int) -> T | None:
        with _changing:
            if sequence not in self._kept:
                return None
            self._kept.move_to_end(sequence)
            return self._kept[sequence][0]

    def of(self, sequence: int) -> T:
        if (value := self.get(sequence)) is None:
            cause = f"it was ended, never ran here, or was dropped to stay within {self._most_bytes / 1e6:,g} MB"
            raise InputError(f"this half has no cache for that sequence: {cause}{self._remedy}")
        return value


def held_bytes(tensors: Iterable[torch.Tensor]) -> int:
    return sum(tensor.untyped_storage().nbytes() + _TENSOR_BYTES for tensor in tensors)
