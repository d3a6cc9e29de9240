"""Jakes' fading, starting from the gains of the snapshot.

rho  = J0(2 pi s)
gain = mean |rho sqrt(gain_0 / mean_0) + z(s) - rho z(0)|^2
z(s) = sum over P paths of exp(i (2 pi s cos(angle) + phase)) / sqrt(P)

s is the distance that the user has travelled, in wavelengths: f_d t at a steady speed. mean is the gain without fading,
and gain_0 and mean_0 are those at time 0. Each link, user, AP and subchannel has its own angles and phases. They are
hashed when needed, so any gain at any time can be had without storing the rest.
"""

import math

import numpy as np

from optimizer.compiled import inner_kernel, kernel
from optimizer.compiled.special import j0
from optimizer.problems.propagation.channels import Channels, gain
from optimizer.problems.random_streams import random_bits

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
