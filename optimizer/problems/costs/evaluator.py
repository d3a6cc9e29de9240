"""The one exact evaluator: latency, energy and cost of a decision (equations 12, 13, 17, 22 and 24)."""

from dataclasses import dataclass

import numpy as np

from optimizer.problems.costs.demands import decided_ways, work_of
from optimizer.problems.costs.rates import rates_bps
from optimizer.problems.problem import Decision, Problem, charged_share

STAGES = ("device", "uplink", "edge", "downlink")


@dataclass(frozen=True)
class Outcome:
    """What a decision comes to, per user.

    The stages are device, uplink, edge and downlink. The third is the server's, in the cloud too, with its round trip.
    A modem's tail counts with the downlink.
    """

    rate_bps: np.ndarray  # [link, users]
    stage_s: np.ndarray  # [stage, users]
    stage_j: np.ndarray  # [stage, users]
    latency_s: np.ndarray
    energy_j: np.ndarray
    overrun_s: np.ndarray  # the delayed completion time
    edge_units: np.ndarray  # 0 on the device
    user_cost: np.ndarray

    @property
    def late(self) -> np.ndarray:
        return self.overrun_s > 0

    @property
    def cost(self) -> float:
        return float(self.user_cost.mean())


def evaluate(problem: Problem, decision: Decision, rate_bps: np.ndarray | None = None) -> Outcome:
    """Score a decision exactly, whether it is feasible or not.

    cost = mean over users of  w_delay T/T0 + w_qoe (C/T0 + late) + w_resource (E/E0 + lambda/L0)

    Args:
        problem: From `build_problem`.
        decision: Its powers are in W.
        rate_bps: [link, users], in bit/s. Pass an earlier outcome's to save time, if subchannels, powers and who
            offloads are unchanged.

    Returns:
        `cost`, without unit, and for each user the rates in bit/s, the times in s and the energies in J.
    """
    return score(problem, decision, rates_bps(problem, decision) if rate_bps is None else rate_bps, np.ones(2))


def score(problem: Problem, decision: Decision, rate_bps: np.ndarray, stretch: np.ndarray) -> Outcome:
    """`stretch` multiplies t_dev and t_unit. With [2, draws, users] for both, the outcome has that axis of draws."""
    remote = decision.cut != problem.last_cut
    work = work_of(problem.associated(decision.ap), decided_ways(problem, decision))
    bits = work.upload_bits, problem.result_bits
    link_s = [np.divide(bits[k], rate_bps[k], out=np.zeros(rate_bps[k].shape), where=remote) for k in range(2)]
    link_j = [np.where(remote, decision.power_w[k] + problem.radio_power_w, 0) * link_s[k] for k in range(2)]
    if problem.modems:
        for link in range(2):
            link_j[link] += remote * problem.j_per_bit[link] * bits[link] * charged_share(link, rate_bps[link])
        link_j[1] += problem.tail_j * remote
    units = np.where(remote, decision.edge_units, 0.0)
    speedup = units**problem.speedup_exponent
    device_s, unit_s = stretch[0] * work.device_s, stretch[1] * work.unit_s
    edge_s = np.divide(unit_s, speedup, out=np.zeros_like(unit_s), where=remote) + work.wired_s
    edge_j = work.unit_power_w * speedup**2 * unit_s
    stage_s = np.array([device_s, link_s[0], edge_s, link_s[1]])
    stage_j = np.array([problem.device_power_w * device_s, link_j[0], edge_j, link_j[1]])

    latency_s, energy_j = stage_s.sum(axis=0), stage_j.sum(axis=0)
    overrun_s = np.maximum(latency_s - problem.deadline_s, 0)
    user_cost = cost_of(problem, problem.weights, latency_s, overrun_s, energy_j, speedup)
    return Outcome(rate_bps, stage_s, stage_j, latency_s, energy_j, overrun_s, units, user_cost)


def cost_of(
    problem: Problem,
    weights: np.ndarray,
    latency_s: np.ndarray,
    overrun_s: np.ndarray,
    energy_j: np.ndarray,
    speedup: np.ndarray,
) -> np.ndarray:
    """Equation 24, for users or for single requests."""
    w_delay, w_qoe, w_resource = weights
    return np.asarray(
        w_delay * latency_s / problem.time_scale_s
        + w_qoe * (overrun_s / problem.time_scale_s + (overrun_s > 0))
        + w_resource * (energy_j / problem.energy_scale_j + speedup / problem.compute_scale)
    )


def device_cost(problem: Problem) -> np.ndarray:
    """Each user's cost if it stays on the device; infinite if it may not."""
    cost = evaluate(problem, problem.all_on_device(), np.zeros((2, problem.users))).user_cost
    return np.where(problem.must_offload, np.inf, cost)
