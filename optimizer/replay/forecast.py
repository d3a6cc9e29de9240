"""The mean gains to expect while a plan holds, from samples of where the users may go."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache

import numpy as np

from optimizer.problems.traffic import Forecast, Mobility
from optimizer.replay.fading import MeanGains
from optimizer.replay.mobility import Waypoints

FRAME_S = 0.1  # within which the mean gains are held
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

    def straight_m(index: int, moved_m: np.ndarray) -> np.ndarray:
        return places_m + np.outer(moved_m, (np.cos(index * _GOLDEN_ANGLE), np.sin(index * _GOLDEN_ANGLE)))

    def waypoints(index: int) -> Waypoints:
        return Waypoints(mobility._replace(everyone=replace(everyone, places_m=places_m)), -1 - index)

    def on_a_spiral(index: int) -> np.ndarray:
        moved_m = np.minimum(reach_m, farthest_m) * (index + 0.5) / SAMPLES
        return next(means.sample([straight_m(index, moved_m)], moved_m, index))

    @cache
    def waypoint_places_m(index: int) -> np.ndarray:
        return waypoints(index).places_m(horizon_s * (index + 0.5) / SAMPLES)

    def between_waypoints(index: int) -> np.ndarray:
        return next(means.sample([waypoint_places_m(index)], reach_m * (index + 0.5) / SAMPLES, index))

    def walk(index: int) -> Iterator[np.ndarray]:
        frames, speed_mps = math.ceil(horizon_s / FRAME_S), reach_m / horizon_s * (farthest_m > 0)
        place_m = (lambda time_s: straight_m(index, speed_mps * time_s)) if paths else waypoints(index).places_m
        found_m = (place_m(FRAME_S * (frame + 1)) for frame in range(frames))
        return means.sample(found_m, speed_mps * FRAME_S, SAMPLES + index * frames)

    def as_served(index: int) -> np.ndarray:
        """The strongest AP changes places with the user's own."""
        gains, users = sample(index), np.flatnonzero(following >= 0)
        own, strongest = (users, following[users]), (users, gains[users].argmax(axis=1))
        gains[own], gains[strongest] = gains[strongest], gains[own]
        return gains

    sample = on_a_spiral if paths else between_waypoints
    mean_gain, drift = _moments(as_served if everyone.shared else on_a_spiral, means.gains)
    # Handovers lag behind the gains, and only whole paths show by how much.
    return Forecast(np.stack([mean_gain] * 2), drift, sample, walk if everyone.hands_over_between_plans else None)


def _moments(sample: Callable[[int], np.ndarray], gains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The samples' geometric mean, and the deviation of their logarithms. `gains` are the present ones."""
    total, squares = np.zeros((2, *gains.shape))
    for index in range(SAMPLES):
        change = np.log(np.maximum(sample(index), _LEAST_GAIN) / np.maximum(gains, _LEAST_GAIN))
        total, squares = total + change / SAMPLES, squares + change**2 / SAMPLES
    return gains * np.exp(total), np.sqrt(np.maximum(squares - total**2, 0))
