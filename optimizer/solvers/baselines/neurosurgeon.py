"""Neurosurgeon (Kang et al. 2017): each user takes its own best cut for the rates that it sees."""

import numpy as np

from optimizer.problems.problem import Decision, Problem
from optimizer.solvers.baselines.common import choosing_by


def neurosurgeon(problem: Problem) -> Decision:
    """The least latency."""
    return choosing_by(problem, lambda stages_s: stages_s.sum(axis=0))


def neurosurgeon_energy(problem: Problem) -> Decision:
    """The least energy on the device: computing and sending."""

    def device_j(stages_s: np.ndarray) -> np.ndarray:
        computing_j = problem.device_power_w[:, None] * problem.device_s
        return computing_j + problem.max_power_w[0] * stages_s[1]

    return choosing_by(problem, device_j)
