"""Mean gains: the paper's power law, or 3GPP TR 38.901's path loss (Table 7.4.1-1) and line of sight (7.4.2-1)."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from optimizer.problems.random_streams import uniforms
from optimizer.scenarios.schema import Radio

_LIGHT_M_PER_S = 299_792_458
_FIRST_DRAW = 1 << 16  # in each user's random stream: above its own keys, below its fading


class Model(NamedTuple):
    ap_height_m: float
    least_ground_m: float  # the model starts here, and nearer users count as this far
    shadowing_db: tuple[float, float]  # with a line of sight, and without


MODELS = {"uma": Model(25, 10, (4, 6)), "umi": Model(10, 10, (4, 7.82)), "inf-sh": Model(8, 0, (4, 5.9))}


def mean_gains(radio: Radio, ground_m: np.ndarray, ap_height_m: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """Linear power gains without fading, for distances of [users, aps]. A height of NaN is the radio's."""
    if radio.path_loss == "exponent":
        return 10 ** (-radio.reference_loss_db / 10) * np.maximum(ground_m, 1) ** -radio.path_loss_exponent
    model, gains = MODELS[radio.path_loss], np.empty(ground_m.shape)
    for ap, height_m in enumerate(np.nan_to_num(ap_height_m, nan=radio.ap_height_m or model.ap_height_m)):
        sight, shadow, roofs = (uniforms(keys, _FIRST_DRAW + 4 * ap + draw) for draw in range(3))
        chance = sight_chance(radio, ground_m[:, ap], height_m) if radio.line_of_sight is None else radio.line_of_sight
        clear = sight < chance
        total_db = np.where(clear, *loss_db(radio, ground_m[:, ap], height_m, roofs))
        gains[:, ap] = 10 ** -((total_db + radio.shadowing * np.where(clear, *model.shadowing_db) * ndtri(shadow)) / 10)
    return gains


def loss_db(radio: Radio, ground_m: np.ndarray, ap_m: float, roofs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With a line of sight, and without. `roofs` are uniform draws, for UMa's users at 13 m and above."""
    user_m, carrier = radio.user_height_m, np.log10(radio.carrier_ghz)
    ground_m = np.maximum(ground_m, MODELS[radio.path_loss].least_ground_m)
    distance = np.log10(np.maximum(np.hypot(ground_m, ap_m - user_m), 1))
    if radio.path_loss == "inf-sh":
        clear, blocked = 31.84 + 21.5 * distance + 19 * carrier, 32.4 + 23 * distance + 20 * carrier
        return clear, np.maximum(clear, blocked)
    if radio.path_loss == "uma":
        base, slope, bend, floor_m = 28.0, 22, 9.0, _environment_height_m(ground_m, user_m, roofs)
        blocked = 13.54 + 39.08 * distance + 20 * carrier - 0.6 * (user_m - 1.5)
    else:
        base, slope, bend, floor_m = 32.4, 21, 9.5, np.ones(len(ground_m))
        blocked = 22.4 + 35.3 * distance + 21.3 * carrier - 0.3 * (user_m - 1.5)
    breakpoint_m = 4 * np.maximum(ap_m - floor_m, 0) * (user_m - floor_m) * radio.carrier_ghz * 1e9 / _LIGHT_M_PER_S
    beyond = 40 * distance - bend * np.log10(breakpoint_m**2 + (ap_m - user_m) ** 2)
    clear = base + 20 * carrier + np.where(ground_m <= breakpoint_m, slope * distance, beyond)
    return clear, np.maximum(clear, blocked)


def sight_chance(radio: Radio, ground_m: np.ndarray, ap_m: float) -> np.ndarray:
    if radio.path_loss == "inf-sh":
        clutter, user_m = radio.clutter, radio.user_height_m
        low_m, high_m = sorted((user_m, ap_m))
        # The share of the ray that runs below the clutter's top.
        covered = np.clip((clutter.height_m - low_m) / max(high_m - low_m, 1e-9), 0, 1)
        return np.asarray((1 - clutter.density) ** (ground_m * covered / clutter.size_m))
    near = 18 / np.maximum(ground_m, 18)
    if radio.path_loss == "umi":
        return np.asarray(near + np.exp(-ground_m / 36) * (1 - near))
    return np.minimum((near + np.exp(-ground_m / 63) * (1 - near)) * (1 + _high_up(ground_m, radio.user_height_m)), 1)


def _high_up(ground_m: np.ndarray, user_m: float) -> np.ndarray:
    """UMa's C(d, h): how much a user on an upper floor sees over the roofs."""
    reach = 5 / 4 * (ground_m / 100) ** 3 * np.exp(-ground_m / 150) * (ground_m > 18)
    return np.asarray((max(user_m - 13, 0) / 10) ** 1.5 * reach)


def _environment_height_m(ground_m: np.ndarray, user_m: float, draws: np.ndarray) -> np.ndarray:
    """1 m with a chance of 1 / (1 + C); else any of 12, 15, ... up to 1.5 m below the user."""
    heights_m = np.arange(12, user_m - 1.5 + 1e-9, 3)
    if not len(heights_m):
        return np.ones(len(ground_m))
    street = 1 / (1 + _high_up(ground_m, user_m))
    rest = ((draws - street) / np.maximum(1 - street, 1e-300)).clip(0, 1)
    return np.where(draws < street, 1.0, heights_m[np.minimum(rest * len(heights_m), len(heights_m) - 1).astype(int)])
