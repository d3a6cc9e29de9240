"""Confidence intervals."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

CONFIDENCE = 0.95
PERCENTS = (*range(100), 99.5, 99.8, 99.9)  # at which a distribution of latencies is given


class Estimate(NamedTuple):
    mean: float
    margin: float  # half the width of Student's interval; NaN with one value

    @property
    def interval(self) -> tuple[float, float] | None:
        return None if math.isnan(self.margin) else (self.mean - self.margin, self.mean + self.margin)


def estimate(values: Sequence[float] | np.ndarray) -> Estimate:
    if len(values) < 2:
        return Estimate(float(values[0]), math.nan)
    standard_error = np.std(values, ddof=1) / math.sqrt(len(values))
    return Estimate(float(np.mean(values)), float(stdtrit(len(values) - 1, (1 + CONFIDENCE) / 2) * standard_error))


def share_interval(shares: np.ndarray, trials: int) -> tuple[float, float]:
    """For the mean of `shares`, each out of `trials`."""
    return with_wilson(*estimate(shares), len(shares) * trials)


def with_wilson(mean: float, margin: float, trials: int) -> tuple[float, float]:
    """A share's interval, widened to span Wilson's, as Student's fails for rare events."""
    weight = ndtri((1 + CONFIDENCE) / 2) ** 2 / trials
    centre = (mean + weight / 2) / (1 + weight)
    reach = math.sqrt(weight * mean * (1 - mean) + weight**2 / 4) / (1 + weight)
    return max(min(mean - margin, centre - reach), 0.0), min(max(mean + margin, centre + reach), 1.0)
