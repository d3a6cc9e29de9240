"""Mean gains that follow the users' places."""

import math

import numpy as np

from optimizer.compiled import inner_kernel, kernel
from optimizer.compiled.special import ndtri
from optimizer.problems.propagation import path_loss
from optimizer.problems.propagation.path_loss import Law, Standard
from optimizer.problems.random_streams import random_bits, uniform

_SAMPLES, _GOLDEN_ANGLE, _LEAST_GAIN = 24, math.pi * (3 - math.sqrt(5)), 1e-100


class MeanGains:
    """Path loss at each user's present place. Under TR 38.901, two draws for each user and AP also drift.

    x' = a x + sqrt(1 - a^2) n,   a = exp(-d / D)

    x is N(0, 1) and decides the line of sight, or the shadowing; it starts at the snapshot's draw. d is the distance
    moved, D the standard's correlation distance, and n a new N(0, 1) draw.
    """

    def __init__(self, law: Law, first_gains: np.ndarray, keys: np.ndarray) -> None:
        self._law, self._keys, self._moves = law, keys, 0
        self.gains = first_gains.copy()  # [users, aps]
        self._draws = np.full((*first_gains.shape, 2) if law.standard else (0, 0, 2), np.nan)

    def move(self, places_m: np.ndarray) -> None:
        moved_m = np.linalg.norm(places_m - self._law.places_m, axis=1)
        self._law, self._moves = self._law._replace(places_m=places_m), self._moves + 1
        _move(self._law.standard, self._law, moved_m, self._keys, self._moves, self._draws, self.gains)

    def forecast(self, reach_m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gains' geometric mean and the deviation of ln(gain), [users, aps], as each goes this far, any way.

        It samples a spiral of places, with draws of its own: the real ones would tell the future.
        """
        total, squares = np.zeros((2, *self.gains.shape))
        for sample in range(_SAMPLES):
            moved_m, angle = reach_m * (sample + 0.5) / _SAMPLES, sample * _GOLDEN_ANGLE
            law = self._law._replace(places_m=self._law.places_m + np.outer(moved_m, (np.cos(angle), np.sin(angle))))
            gains = self.gains.copy()
            _move(law.standard, law, moved_m, ~self._keys, sample, self._draws.copy(), gains)
            change = np.log(np.maximum(gains, _LEAST_GAIN) / np.maximum(self.gains, _LEAST_GAIN))
            total, squares = total + change / _SAMPLES, squares + change**2 / _SAMPLES
        return self.gains * np.exp(total), np.sqrt(np.maximum(squares - total**2, 0))


@kernel
def _move(
    standard: Standard | None,
    law: Law,
    moved_m: np.ndarray,
    keys: np.ndarray,
    move: int,
    draws: np.ndarray,
    gains: np.ndarray,
) -> None:
    for user in range(len(gains)):
        for ap in range(gains.shape[1] if moved_m[user] else 0):
            if standard is None:
                gains[user, ap] = path_loss.path_gain(law, user, ap)
                continue
            sight, shadow = draws[user, ap, 0], draws[user, ap, 1]
            if math.isnan(sight):
                first_sight, first_shadow = path_loss.first_draws(standard, user, ap)
                sight, shadow = ndtri(first_sight), ndtri(first_shadow)
            key, ground_m = random_bits(keys[user], ap), path_loss.ground_distance_m(law, user, ap)
            sight = _drifted(sight, moved_m[user] / path_loss.sight_correlation_m(standard), uniform(key, 2 * move))
            clear = path_loss.is_clear(standard, ap, ground_m, math.erfc(-sight / math.sqrt(2)) / 2)
            correlation_m = standard.model.shadowing_m[0 if clear else 1]
            shadow = _drifted(shadow, moved_m[user] / correlation_m, uniform(key, 2 * move + 1))
            draws[user, ap, 0], draws[user, ap, 1] = sight, shadow
            gains[user, ap] = path_loss.standard_gain(standard, user, ap, ground_m, clear, shadow * standard.shadowing)


@inner_kernel
def _drifted(value: float, correlation_distances: float, draw: float) -> float:
    kept = math.exp(-correlation_distances)
    return kept * value + math.sqrt(1 - kept**2) * ndtri(draw)
