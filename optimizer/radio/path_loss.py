"""Mean gains: the paper's power law, or a row of `path_loss_models.MODELS`, which is the place to add a model."""

import math
from typing import NamedTuple

import numpy as np

from optimizer.compiled import inner_kernel
from optimizer.compiled.special import ndtri
from optimizer.radio.path_loss_models import LossFormula, PathLossModel
from optimizer.random_streams import uniform

LIGHT_M_PER_S = 299_792_458
_FIRST_DRAW = 1 << 16  # in each user's random stream: above its own keys, below its fading
_OUTDOOR_SIGHT_M = 50.0  # the correlation distance of a line of sight (Table 7.6.3.1-2)


class Standard(NamedTuple):
    """The inputs of TR 38.901."""

    model: PathLossModel
    ap_height_m: np.ndarray  # [aps]
    user_height_m: float
    carrier_ghz: float
    sight_chance: float  # NaN: the model's
    shadowing: bool
    clutter: tuple[float, float, float]  # density, size in m, height in m
    key: np.ndarray  # [users], the seed of each user's shadowing


class PathLossLaw(NamedTuple):
    """All that the mean gain between any user and any AP follows from."""

    places_m: np.ndarray  # [users, 2]
    sites_m: np.ndarray  # [aps, 2]
    gain_at_1_m: float
    exponent: float
    standard: Standard | None  # in place of those two


@inner_kernel
def path_gain(law: PathLossLaw, user: int, ap: int) -> float:
    """The linear power gain without fading."""
    return _gain_at(law.standard, law, user, ap, ground_distance_m(law, user, ap))


@inner_kernel
def ground_distance_m(law: PathLossLaw, user: int, ap: int) -> float:
    east_m, north_m = law.places_m[user, 0] - law.sites_m[ap, 0], law.places_m[user, 1] - law.sites_m[ap, 1]
    return math.sqrt(east_m**2 + north_m**2)


@inner_kernel
def _gain_at(standard: Standard | None, law: PathLossLaw, user: int, ap: int, ground_m: float) -> float:
    if standard is None:
        return law.gain_at_1_m * max(ground_m, 1.0) ** -law.exponent
    sight, shadow = first_draws(standard, user, ap)
    clear = is_clear(standard, ap, ground_m, sight)
    return standard_gain(standard, user, ap, ground_m, clear, ndtri(shadow) if standard.shadowing else 0.0)


@inner_kernel
def first_draws(standard: Standard, user: int, ap: int) -> tuple[float, float]:
    """The uniform draws for the line of sight and for the shadowing, at the user's first place."""
    first = _FIRST_DRAW + 4 * ap
    return uniform(standard.key[user], first), uniform(standard.key[user], first + 1)


@inner_kernel
def is_clear(standard: Standard, ap: int, ground_m: float, draw: float) -> bool:
    return draw < _sight_chance(standard, ground_m, standard.ap_height_m[ap])


@inner_kernel
def sight_correlation_m(standard: Standard) -> float:
    return _OUTDOOR_SIGHT_M if standard.model.sight_decay_m else standard.clutter[1] / 2


@inner_kernel
def standard_gain(standard: Standard, user: int, ap: int, ground_m: float, clear: bool, shadow: float) -> float:
    """`shadow` is in standard deviations."""
    roof = uniform(standard.key[user], _FIRST_DRAW + 4 * ap + 2)
    clear_db, blocked_db = _loss_db(standard, ground_m, standard.ap_height_m[ap], roof)
    total_db = clear_db if clear else max(clear_db, blocked_db)
    return 10 ** -((total_db + standard.model.shadowing_db[0 if clear else 1] * shadow) / 10)


@inner_kernel
def _loss_db(standard: Standard, ground_m: float, ap_m: float, roof: float) -> tuple[float, float]:
    """With a line of sight, and without. `roof` is a uniform draw, for users at 13 m and above."""
    model, user_m, carrier = standard.model, standard.user_height_m, math.log10(standard.carrier_ghz)
    ground_m = max(ground_m, model.least_ground_m)
    distance = math.log10(max(ground_m**2 + (ap_m - user_m) ** 2, 1.0)) / 2
    blocked = _one_slope_db(model.blocked, distance, carrier, user_m)
    if not model.breakpoint_db:
        return _one_slope_db(model.clear, distance, carrier, user_m), blocked
    floor_m = _environment_height_m(ground_m, user_m, roof) if model.over_roofs else 1.0
    breakpoint_m = 4 * max(ap_m - floor_m, 0.0) * (user_m - floor_m) * standard.carrier_ghz * 1e9 / LIGHT_M_PER_S
    at_1_m = _one_slope_db(model.clear, 0.0, carrier, user_m)
    if ground_m <= breakpoint_m:
        return at_1_m + model.clear.distance_db * distance, blocked
    return at_1_m + 40 * distance - model.breakpoint_db * math.log10(breakpoint_m**2 + (ap_m - user_m) ** 2), blocked


@inner_kernel
def _one_slope_db(loss: LossFormula, distance: float, carrier: float, user_m: float) -> float:
    """`distance` and `carrier` are logarithms."""
    return loss.constant_db + loss.distance_db * distance + loss.carrier_db * carrier - loss.height_db * (user_m - 1.5)


@inner_kernel
def _sight_chance(standard: Standard, ground_m: float, ap_m: float) -> float:
    user_m = standard.user_height_m
    if not math.isnan(standard.sight_chance):
        return standard.sight_chance
    if not standard.model.sight_decay_m:
        density, size_m, height_m = standard.clutter
        # The share of the ray that runs below the clutter's top.
        covered = min(max((height_m - min(user_m, ap_m)) / max(abs(ap_m - user_m), 1e-9), 0.0), 1.0)
        return (1 - density) ** (ground_m * covered / size_m)
    near = 18 / max(ground_m, 18.0)
    chance = near + math.exp(-ground_m / standard.model.sight_decay_m) * (1 - near)
    return chance * (1 + _high_up(ground_m, user_m)) if standard.model.over_roofs else chance


@inner_kernel
def _high_up(ground_m: float, user_m: float) -> float:
    """UMa's C(d, h): how much a user on an upper floor sees over the roofs."""
    if user_m <= 13 or ground_m <= 18:
        return 0.0
    return ((user_m - 13) / 10) ** 1.5 * 5 / 4 * (ground_m / 100) ** 3 * math.exp(-ground_m / 150)


@inner_kernel
def _environment_height_m(ground_m: float, user_m: float, draw: float) -> float:
    """1 m with a chance of 1 / (1 + C); else any of 12, 15, ... up to 1.5 m below the user."""
    heights, street = math.floor((user_m - 1.5 + 1e-9 - 12) / 3) + 1, 1 / (1 + _high_up(ground_m, user_m))
    if heights < 1 or draw < street:
        return 1.0
    return 12.0 + 3 * min(int((draw - street) / (1 - street) * heights), heights - 1)
