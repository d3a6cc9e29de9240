"""Jakes' fading, starting from the gains of the snapshot; and mean gains that follow the users' places.
rho  = J0(2 pi s)
gain = mean |rho sqrt(gain_0 / mean_0) + z(s) - rho z(0)|^2
z(s) = sum over P paths of exp(i (2 pi s cos(angle) + phase)) / sqrt(P)

s is the distance that the user has travelled, in wavelengths: f_d t at a steady speed. mean is the gain without fading,
and gain_0 and mean_0 are those at time 0. Each link, user, AP and subchannel has its own angles and phases. They are
hashed when needed, so any gain at any time can be had without storing the rest.
"""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from optimizer.compiled import inner_kernel, kernel
from optimizer.compiled.special import j0, ndtri
from optimizer.radio import path_loss
from optimizer.radio.channels import Channels, gain
from optimizer.radio.path_loss import PathLossLaw, Standard
from optimizer.random_streams import random_bits, uniform

# Angles are whole steps around a circle, as a look-up is several times as fast as a sine. The error is under -50 dB.
_PHASE_BITS, _ANGLE_BITS = 11, 5
_STEPS, _SECTOR = 2**_PHASE_BITS, 2**_ANGLE_BITS
_CIRCLE = np.exp(2j * np.pi * np.arange(_STEPS) / _STEPS)
_PATHS = _STEPS // 2 // _SECTOR  # 32. Each comes from its own sector of a half circle, so that few cover it evenly
_PATHS_A_DRAW = 64 // (_PHASE_BITS + _ANGLE_BITS)


@inner_kernel
def correlation(wavelengths: float) -> float:
    return j0(2 * math.pi * wavelengths)


@inner_kernel
def fading_key(user_key: np.uint64, link: int, ap: int, subchannel: int) -> np.uint64:
    return random_bits(user_key, (((ap << 16) + subchannel) << 1) + link)


@inner_kernel
def faded(key: np.uint64, wavelengths: float, rho: float, first_gain: float, first_mean: float, mean: float) -> float:
    if wavelengths == 0 or first_mean == 0:
        return first_gain
    now, then, steps = 0j, 0j, wavelengths * _STEPS
    for draw in range(_PATHS // _PATHS_A_DRAW):
        bits = np.int64(random_bits(key, draw))
        for path in range(draw * _PATHS_A_DRAW, (draw + 1) * _PATHS_A_DRAW):
            phase, angle = bits & (_STEPS - 1), path * _SECTOR + ((bits >> _PHASE_BITS) & (_SECTOR - 1))
            now += _CIRCLE[(phase + int(steps * _CIRCLE[angle].real)) & (_STEPS - 1)]
            then += _CIRCLE[phase]
            bits >>= _PHASE_BITS + _ANGLE_BITS
    real = rho * math.sqrt(first_gain / first_mean) + (now.real - rho * then.real) / math.sqrt(_PATHS)
    return mean * (real**2 + (now.imag - rho * then.imag) ** 2 / _PATHS)


@inner_kernel
def unfaded(wavelengths: float, rho: float, first_gain: float, first_mean: float, mean: float) -> float:
    """About the expected value of `faded`."""
    if wavelengths == 0 or first_mean == 0:
        return first_gain
    return mean * (rho**2 * first_gain / first_mean + 1 - rho**2)


@kernel
def fill_gains(
    channels: Channels,
    keys: np.ndarray,
    wavelengths: np.ndarray,
    first_mean: np.ndarray,
    mean: np.ndarray,
    users: np.ndarray,
    only_ap: np.ndarray,
    link: int,
    gains: np.ndarray,
) -> None:
    """One link's gains of these users, [users, aps, subchannels]. To any AP but an `only_ap` they are the mean."""
    for row, user in enumerate(users):
        rho = correlation(wavelengths[user])
        for ap in range(gains.shape[1]):
            for m in range(gains.shape[2]):
                gains[row, ap, m] = mean[user, ap]
                if only_ap[row] < 0 or only_ap[row] == ap:
                    key, first = fading_key(keys[user], link, ap, m), gain(channels, link, user, ap, m)
                    gains[row, ap, m] = faded(key, wavelengths[user], rho, first, first_mean[user, ap], mean[user, ap])


class MeanGains:
    """Path loss at each user's present place. Under TR 38.901, two draws for each user and AP also drift.

    x' = a x + sqrt(1 - a^2) n,   a = exp(-d / D)

    x is N(0, 1) and decides the line of sight, or the shadowing; it starts at the snapshot's draw. d is the distance
    moved, D the standard's correlation distance, and n a new N(0, 1) draw.
    """

    def __init__(self, law: PathLossLaw, first_gains: np.ndarray, keys: np.ndarray) -> None:
        self._law, self._keys, self._moves = law, keys, 0
        self.gains = first_gains.copy()  # [users, aps]
        self._draws = np.full((*first_gains.shape, 2) if law.standard else (0, 0, 2), np.nan)

    def move(self, places_m: np.ndarray) -> None:
        moved_m = np.linalg.norm(places_m - self._law.places_m, axis=1)
        self._law, self._moves = self._law._replace(places_m=places_m), self._moves + 1
        _move(self._law.standard, self._law, moved_m, self._keys, self._moves, self._draws, self.gains)

    def sample(self, places_m: Iterable[np.ndarray], step_m: np.ndarray, first_draw: int) -> Iterator[np.ndarray]:
        """The gains at each of these places, `step_m` apart, by draws of its own: the real ones tell the future."""
        gains, draws = self.gains, self._draws.copy()
        for draw, place_m in enumerate(places_m, first_draw):
            law, gains = self._law._replace(places_m=place_m), gains.copy()
            _move(law.standard, law, step_m, ~self._keys, draw, draws, gains)
            yield gains


@kernel
def _move(
    standard: Standard | None,
    law: PathLossLaw,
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
