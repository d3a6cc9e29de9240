"""Device-Only and Edge-Only."""

import numpy as np

from optimizer.problems.problem import Decision, Problem
from optimizer.solvers.baselines.common import choosing_by


def device_only(problem: Problem) -> Decision:
    """Everyone computes on the device. A user whose device cannot hold the model keeps as much as it may."""
    if not problem.must_offload.any():
        return problem.all_on_device()
    return choosing_by(problem, lambda stages_s: np.where(np.isfinite(stages_s[0]), -_positions(problem), np.inf))


def edge_only(problem: Problem) -> Decision:
    """Everyone sends the input, or the first cut that its limits allow."""
    return choosing_by(problem, lambda stages_s: np.where(np.isfinite(stages_s[0]), _positions(problem), np.inf))


def _positions(problem: Problem) -> np.ndarray:
    return np.arange(problem.allowed.shape[1])
