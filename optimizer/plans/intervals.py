"""Confidence intervals."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

CONFIDENCE = 0.95


class Estimate(NamedTuple):
    mean: float
    margin: float  # half the width of Student's interval; NaN with one value


def estimate(values: Sequence[float] | np.ndarray) -> Estimate:
    if len(values) < 2:
        return Estimate(float(values[0]), math.nan)
    standard_error = np.std(values, ddof=1) / math.sqrt(len(values))
    return Estimate(float(np.mean(values)), float(stdtrit(len(values) - 1, (1 + CONFIDENCE) / 2) * standard_error))


def share_interval(shares: np.ndarray, trials: int) -> tuple[float, float]:
    """For the mean of `shares`, each out of `trials`. It spans Wilson's too, as Student's fails for rare events."""
    mean, margin = estimate(shares)
    weight = ndtri((1 + CONFIDENCE) / 2) ** 2 / (len(shares) * trials)
    centre = (mean + weight / 2) / (1 + weight)
    reach = math.sqrt(weight * mean * (1 - mean) + weight**2 / 4) / (1 + weight)
    return max(min(mean - margin, centre - reach), 0.0), min(max(mean + margin, centre + reach), 1.0)
