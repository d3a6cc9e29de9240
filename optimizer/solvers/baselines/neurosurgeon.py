"""Neurosurgeon (Kang et al. 2017): each user takes its own best cut for the rates that it sees."""

import numpy as np

from optimizer.problems.problem import Decision, Problem, charged_share
from optimizer.solvers.baselines.common import choosing_by, least, on_greedy_radio, stage_times_s, with_best_units


def neurosurgeon(problem: Problem) -> Decision:
    """The least latency."""
    return choosing_by(problem, lambda stages_s: stages_s.sum(axis=0))


def neurosurgeon_energy(problem: Problem) -> Decision:
    """The least energy on the device: computing, sending, and what its modem draws."""

    def decide(units: float) -> Decision:
        decision = problem.all_on_device()

        def rule(rate_bps: np.ndarray, on_air: np.ndarray) -> tuple[np.ndarray, float]:
            _, up_s, _, down_s = stage_times_s(problem, rate_bps, units)
            sending_j = decision.power_w[0, :, None] * up_s + problem.tail_j[:, None] * problem.offload_cuts
            sending_j += problem.radio_power_w[:, None] * np.nan_to_num(up_s + down_s, posinf=0)
            for link, bits in enumerate((problem.upload_bits, problem.result_bits[:, None] * problem.offload_cuts)):
                sending_j += (problem.j_per_bit[link] * charged_share(link, rate_bps[link]))[:, None] * bits
            return least(problem, problem.device_power_w[:, None] * problem.device_s + sending_j), units

        return on_greedy_radio(problem, rule, units, decision=decision)

    return with_best_units(problem, decide)
