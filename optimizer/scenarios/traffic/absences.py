"""The gaps in a track during which its user is away."""

import numpy as np

from optimizer.scenarios.traffic.tracks import Tracks

_STEPS = 1.5  # a simulator lists everyone at each step, so one missed step is an absence
_INTERVALS, _USUAL_QUANTILE = 5, 0.75  # a logger misses a few points, and waypoints lie unevenly
_FEWEST_INTERVALS = 3  # to tell that a simulator lists someone less often than at each step


def absences(tracks: Tracks, max_gap_s: float | None) -> np.ndarray:
    """A mask of the points after which the user is away until its track's next point."""
    counts = np.diff(tracks.first)
    track = np.repeat(np.arange(len(counts)), counts)
    gaps_s = np.append(np.diff(tracks.times_s), 0)
    gaps_s[tracks.first[1:] - 1] = np.inf  # after a track's last point, which so sorts last
    by_length_s = gaps_s[np.lexsort((gaps_s, track))]
    if max_gap_s is not None:
        longest_s = np.full(len(counts), max_gap_s)
    elif tracks.step_s is not None:
        shortest_s = np.where(counts > _FEWEST_INTERVALS, by_length_s[tracks.first[:-1]], 0)
        longest_s = _STEPS * np.maximum(shortest_s, tracks.step_s)
    else:
        usual = np.ceil(_USUAL_QUANTILE * np.maximum(counts - 2, 0)).astype(int)
        longest_s = _INTERVALS * by_length_s[tracks.first[:-1] + usual]
    return np.asarray(np.isfinite(gaps_s) & (np.round(gaps_s - longest_s[track], 6) > 0))
