"""The range variant of asymmetric numeral systems (Duda 2013), by constriction or else in Python. No torch.

constriction has no wheel for Linux on ARM, so there `_AnsCoder` writes the same bytes in its place. The state is one
number x below 2^64. A symbol that owns `count` of the TOTAL slots, from `first` on, is pushed as

    x <- (x // count) * TOTAL + first + x % count

and popped by finding the owner of the slot x % TOTAL. Before x would overflow, its low 32 bits move to a list of words.
"""

from bisect import bisect_right
from typing import Any

import numpy as np

try:
    from constriction import stream
except ModuleNotFoundError:
    stream = None

_SLOT_BITS, _WORD_BITS = 24, 32
TOTAL, _WORD = 2**_SLOT_BITS, 2**_WORD_BITS


def categorical(counts: np.ndarray) -> Any:
    # constriction gives each symbol 1 and shares out the rest. These sum to just that, so it rounds nothing.
    return stream.model.Categorical(counts - 1.0, perfect=False) if stream else _Categorical(counts)


def ans_coder(*words: np.ndarray) -> Any:
    return stream.stack.AnsCoder(*words) if stream else _AnsCoder(*words)


class _Categorical:
    """Symbols 0, 1, ... with these positive counts, which sum to TOTAL."""

    def __init__(self, counts: np.ndarray) -> None:
        self.counts: list[int] = counts.tolist()
        self.firsts: list[int] = (counts.cumsum() - counts).tolist()


class _AnsCoder:
    """A stack of symbols. The methods are named as constriction's."""

    def __init__(self, words: np.ndarray | None = None) -> None:
        self._words: list[int] = [] if words is None else words.tolist()
        self._state = 0
        while self._words and self._state < _WORD:
            self._state = self._state << _WORD_BITS | self._words.pop()

    def encode_reverse(self, symbols: np.ndarray, model: _Categorical) -> None:
        state, counts, firsts = self._state, model.counts, model.firsts
        for symbol in reversed(symbols.tolist()):
            count = counts[symbol]
            if state >> (2 * _WORD_BITS - _SLOT_BITS) >= count:
                state, word = divmod(state, _WORD)
                self._words.append(word)
            state = (state // count << _SLOT_BITS) + firsts[symbol] + state % count
        self._state = state

    def decode(self, model: _Categorical, amount: int) -> np.ndarray:
        state, counts, firsts, symbols = self._state, model.counts, model.firsts, []
        for _ in range(amount):
            slot = state % TOTAL
            symbols.append(symbol := bisect_right(firsts, slot) - 1)
            state = (state >> _SLOT_BITS) * counts[symbol] + slot - firsts[symbol]
            if state < _WORD and self._words:
                state = state << _WORD_BITS | self._words.pop()
        self._state = state
        return np.array(symbols, np.int32)

    def get_compressed(self) -> np.ndarray:
        high, low = divmod(self._state, _WORD)
        return np.array(self._words + ([low, high] if high else [low] if low else []), np.uint32)

    def is_empty(self) -> bool:
        return not self._state
