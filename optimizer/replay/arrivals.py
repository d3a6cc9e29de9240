"""When requests come, and how much longer than planned their computing takes."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from optimizer.compiled import kernel
from optimizer.random_streams import uniform, uniforms, user_keys


class Arrived(NamedTuple):
    user: np.ndarray
    number: np.ndarray  # among its user's, from 0
    time_s: np.ndarray
    stretch: np.ndarray  # [2, requests]: multiplies t_dev, and t_unit

    def without(self, unsent: np.ndarray) -> "Arrived":
        return Arrived._make(column[..., ~unsent] for column in self)


class Arrivals:
    """A user's requests, from the time at which it enters until it leaves.

    periodic   t_n = enter + (n + phase) / rate         phase is uniform in (0, 1)
    poisson    t_n = t_(n-1) + x_n / rate               x_n is Exp(1), and t_(-1) is enter
    stretch    exp(s x - s^2 / 2)                       x is N(0, 1), and s the compute spread
    """

    def __init__(
        self,
        ids: list[str],
        poisson: np.ndarray,
        rate_hz: np.ndarray,
        spread: float,
        seed: int,
        enter_s: np.ndarray,
        leave_s: np.ndarray,
    ) -> None:
        self._keys, self._stretch_keys = (user_keys(f"{seed} {what}", ids) for what in ("arrivals", "spread"))
        self._poisson, self._rate_hz, self._leave_s, self._spread = poisson, rate_hz, leave_s, spread
        first = uniforms(self._keys, 0)
        self._first_s = enter_s + np.where(self._poisson, -np.log(first), first) / self._rate_hz
        self._next_s, self._count = self._first_s.copy(), np.zeros(len(ids), np.int64)

    def until(self, time_s: float) -> Arrived:
        """Those that came since the last call, user by user."""
        before = self._count.copy()
        until_s = np.minimum(self._leave_s, time_s)
        times_s = _arrive(self._keys, self._poisson, self._rate_hz, self._first_s, self._next_s, self._count, until_s)
        counts = self._count - before
        user = np.repeat(np.arange(len(counts)), counts)
        number = np.arange(len(user)) + (self._count - counts.cumsum())[user]
        stretch = np.ones((2, len(user)))
        if self._spread:
            normal = ndtri([uniforms(self._stretch_keys[user], 2 * number + side) for side in range(2)])
            stretch = np.exp(self._spread * normal - self._spread**2 / 2)
        return Arrived(user, number, times_s, stretch)


@kernel
def _arrive(
    keys: np.ndarray,
    poisson: np.ndarray,
    rate_hz: np.ndarray,
    first_s: np.ndarray,
    next_s: np.ndarray,
    count: np.ndarray,
    until_s: np.ndarray,
) -> np.ndarray:
    """Moves `next_s` and `count` on. The rates' limit bounds the loop."""
    times_s = []
    for user in range(len(keys)):
        while next_s[user] < until_s[user]:
            times_s.append(next_s[user])
            count[user] += 1
            if poisson[user]:
                next_s[user] -= math.log(uniform(keys[user], count[user])) / rate_hz[user]
            else:
                next_s[user] = first_s[user] + count[user] / rate_hz[user]
    return np.array(times_s)
