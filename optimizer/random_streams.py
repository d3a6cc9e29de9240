"""Random numbers as a pure function of (seed, user id, what is drawn).

So a user keeps its place and its fading when others join or leave, any gain can be had without storing
the rest, and a scenario means the same under every NumPy release.
"""

import hashlib

import numpy as np

from optimizer.compiled import inner_kernel, kernel


def user_keys(seed: int | str, ids: list[str]) -> np.ndarray:
    digests = (hashlib.blake2b(f"{seed}/{name}".encode(errors="replace"), digest_size=8).digest() for name in ids)
    return np.frombuffer(b"".join(digests), "<u8").astype(np.uint64)


@inner_kernel
def random_bits(key: np.uint64, counter: int) -> np.uint64:
    """Number `counter` of the SplitMix64 stream that starts at `key`. It can be the key of another."""
    z = key + np.uint64(counter) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@inner_kernel
def uniform(key: np.uint64, counter: int) -> float:
    """Strictly between 0 and 1."""
    return (np.int64(random_bits(key, counter) >> np.uint64(12)) + 0.5) * 2.0**-52


def uniforms(keys: np.ndarray, counter: int | np.ndarray) -> np.ndarray:
    """With one counter for all keys, or one for each."""
    return _uniforms(keys, np.full(len(keys), counter, np.int64))


@kernel
def _uniforms(keys: np.ndarray, counters: np.ndarray) -> np.ndarray:
    values = np.empty(len(keys))
    for i in range(len(keys)):
        values[i] = uniform(keys[i], counters[i])
    return values
