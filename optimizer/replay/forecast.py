"""The mean gains to expect while a plan holds, from samples of where the users may go."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from optimizer.problems.traffic import Forecast, Mobility
from optimizer.replay.fading import MeanGains
from optimizer.replay.mobility import Waypoints

SAMPLES = 24  # at even steps through the time
_GOLDEN_ANGLE, _LEAST_GAIN = math.pi * (3 - math.sqrt(5)), 1e-100


def forecast_of(
    mobility: Mobility,
    means: MeanGains,
    places_m: np.ndarray,
    reach_m: np.ndarray,
    horizon_s: float,
    following: np.ndarray,
) -> Forecast:
    """Each user goes `reach_m` in `horizon_s`. `following` is its AP if handovers keep that strongest, or -1."""
    everyone, paths = mobility.everyone, mobility.paths
    # Waypoints stay within the cells.
    farthest_m = np.where(paths.track < 0, 0, np.inf) if paths else mobility.cell_m * everyone.aps**0.5 / 2

    def on_a_spiral(index: int) -> np.ndarray:
        moved_m, angle = np.minimum(reach_m, farthest_m) * (index + 0.5) / SAMPLES, index * _GOLDEN_ANGLE
        return means.sample(places_m + np.outer(moved_m, (np.cos(angle), np.sin(angle))), moved_m, index)

    @cache
    def waypoint_places_m(index: int) -> np.ndarray:
        from_here = mobility._replace(everyone=replace(everyone, places_m=places_m))
        return Waypoints(from_here, -1 - index).places_m(horizon_s * (index + 0.5) / SAMPLES)

    def between_waypoints(index: int) -> np.ndarray:
        return means.sample(waypoint_places_m(index), reach_m * (index + 0.5) / SAMPLES, index)

    def as_served(index: int) -> np.ndarray:
        """The strongest AP changes places with the user's own."""
        gains, users = sample(index), np.flatnonzero(following >= 0)
        own, strongest = (users, following[users]), (users, gains[users].argmax(axis=1))
        gains[own], gains[strongest] = gains[strongest], gains[own]
        return gains

    sample = on_a_spiral if paths else between_waypoints
    mean_gain, drift = _moments(as_served if everyone.shared else on_a_spiral, means.gains)
    return Forecast(np.stack([mean_gain] * 2), drift, sample)


def _moments(sample: Callable[[int], np.ndarray], gains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The samples' geometric mean, and the deviation of their logarithms. `gains` are the present ones."""
    total, squares = np.zeros((2, *gains.shape))
    for index in range(SAMPLES):
        change = np.log(np.maximum(sample(index), _LEAST_GAIN) / np.maximum(gains, _LEAST_GAIN))
        total, squares = total + change / SAMPLES, squares + change**2 / SAMPLES
    return gains * np.exp(total), np.sqrt(np.maximum(squares - total**2, 0))
