"""What a half keeps for each sequence, within a limit in memory. No torch."""

import threading
from collections import OrderedDict
from typing import Generic, TypeVar

from splitcore.errors import InputError

T = TypeVar("T")

KEPT_SEQUENCES, KEPT_BYTES = 16, 256_000_000  # a half in a program keeps whichever of the two is more
EMPTY_BYTES = 1000  # what an empty tensor takes, so that those too are bounded

_changing = threading.Lock()  # one for all, since a half that held a lock could not be saved


class LruCache(Generic[T]):
    """By sequence. Past `most_bytes`, those that have waited longest are dropped, down to `fewest`."""

    def __init__(self, most_bytes: float = KEPT_BYTES, fewest: int = KEPT_SEQUENCES, remedy: str = "") -> None:
        self._most_bytes, self._fewest, self._remedy = most_bytes, fewest, remedy
        self._kept: OrderedDict[int, tuple[T, int]] = OrderedDict()
        self.size_bytes = 0

    def __len__(self) -> int:
        return len(self._kept)

    def keep(self, sequence: int, value: T, size_bytes: int = EMPTY_BYTES) -> None:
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
