"""The table of path-loss models that `radio.path_loss` may name: TR 38.901's Tables 7.4.1-1, 7.4.2-1 and 7.5-6.

To add a model, add a row to MODELS. The scenario's key, the messages and the replay all follow from it. The kernels in
`path_loss` evaluate a row, so only a formula of another shape needs a change there, in `_loss_db` or `_sight_chance`.
"""

from typing import NamedTuple


class LossFormula(NamedTuple):
    """loss = constant_db + distance_db log10(d / 1 m) + carrier_db log10(f / 1 GHz) - height_db (h / 1 m - 1.5)

    d is the straight distance, f the carrier, and h the user's height.
    """

    constant_db: float
    distance_db: float
    carrier_db: float
    height_db: float = 0.0


class PathLossModel(NamedTuple):
    """Write each number as a float, or Numba compiles everything once more for that row."""

    clear: LossFormula  # with a line of sight
    blocked: LossFormula  # without; it never counts as less than `clear`
    shadowing_db: tuple[float, float]  # its deviation with a line of sight, and without
    shadowing_m: tuple[float, float]  # its correlation distances
    ap_height_m: float  # unless the scenario gives one
    least_ground_m: float = 0.0  # the model starts here, and nearer users count as this far
    # If not 0, `clear` has 40 dB a decade past the breakpoint, less this times log10 of that squared distance.
    breakpoint_db: float = 0.0
    # Outdoors, the distance over which a line of sight becomes rare. With 0 it follows `radio.clutter`, as in a hall.
    sight_decay_m: float = 0.0
    over_roofs: bool = False  # whether users on upper floors see over the buildings


MODELS = {
    "uma": PathLossModel(
        clear=LossFormula(28.0, 22.0, 20.0),
        blocked=LossFormula(13.54, 39.08, 20.0, 0.6),
        shadowing_db=(4.0, 6.0),
        shadowing_m=(37.0, 50.0),
        ap_height_m=25.0,
        least_ground_m=10.0,
        breakpoint_db=9.0,
        sight_decay_m=63.0,
        over_roofs=True,
    ),
    "umi": PathLossModel(
        clear=LossFormula(32.4, 21.0, 20.0),
        blocked=LossFormula(22.4, 35.3, 21.3, 0.3),
        shadowing_db=(4.0, 7.82),
        shadowing_m=(10.0, 13.0),
        ap_height_m=10.0,
        least_ground_m=10.0,
        breakpoint_db=9.5,
        sight_decay_m=36.0,
    ),
    "inf-sh": PathLossModel(
        clear=LossFormula(31.84, 21.5, 19.0),
        blocked=LossFormula(32.4, 23.0, 20.0),
        shadowing_db=(4.0, 5.9),
        shadowing_m=(10.0, 10.0),
        ap_height_m=8.0,
    ),
}
