"""The smoothed cost of one choice of cuts (equation 27), with its gradient (equations 28 to 35)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from optimizer.compiled.threads import side_by_side
from optimizer.problems.problem import Problem, charged_share
from optimizer.problems.propagation.channels import nearest_aps
from optimizer.solvers.ligd.layout import Link, Shares, arrange
from optimizer.solvers.ligd.relaxed_rates import Forward, backward, forward

# The paper's a is 2000, where the gradient is zero almost everywhere.
STEEPNESS = 10.0


@dataclass(frozen=True)
class Point:
    shares: tuple[Shares, ...]  # per link
    power_w: np.ndarray  # [link, users]
    edge_units: np.ndarray  # [users]


class Gradient(NamedTuple):
    by_share: np.ndarray  # [link, subchannels, place]
    by_power: np.ndarray
    by_units: np.ndarray


def arrange_links(problem: Problem, near_aps: int) -> tuple[Link, ...]:
    near = nearest_aps(problem.channels, near_aps)
    return tuple(arrange(problem, link, near) for link in range(2))


class SmoothedCost:
    """The sum of the users' costs, with shares for subchannels and a sigmoid for being late."""

    def __init__(self, problem: Problem, links: tuple[Link, ...], cut: np.ndarray) -> None:
        self.problem, self.links = problem, links
        self.remote = cut != problem.last_cut
        self.device_s, self.unit_s = problem.at(problem.device_s, cut), problem.at(problem.unit_s, cut)
        bits = np.array([problem.at(problem.upload_bits, cut), problem.result_bits * self.remote])
        self.sent_nats = bits * np.log(2) / problem.width_hz[:, None]
        self.bits_j = bits * problem.j_per_bit
        self._by_share = np.empty((2, *links[0].own.shape), np.float32)

    def value(self, point: Point) -> float:
        return self._of_rates(point, self._forward(point))[0]

    def value_and_gradient(self, point: Point) -> tuple[float, Gradient]:
        """The gradient's `by_share` is overwritten by the next call."""
        passes = self._forward(point)
        value, by_efficiency, by_power, by_units = self._of_rates(point, passes)
        power_w = point.power_w * self.remote
        links = zip(self.links, point.shares, power_w, passes, by_efficiency, self._by_share, strict=True)
        by_power += self.remote * np.array(side_by_side(lambda each: backward(*each), links))
        return value, Gradient(self._by_share, by_power, by_units)

    def _forward(self, point: Point) -> list[Forward]:
        return list(map(forward, self.links, point.shares, point.power_w * self.remote))

    def _of_rates(self, point: Point, passes: list[Forward]) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
        """The cost, and its derivatives by efficiency, by power at a fixed efficiency, and by edge units."""
        problem, power_w = self.problem, point.power_w + self.problem.radio_power_w
        efficiency = np.where(self.remote, [each.efficiency for each in passes], 1)
        link_s = self.sent_nats / efficiency
        speedup = point.edge_units**problem.speedup_exponent
        edge_s, edge_j = self.unit_s / speedup, problem.unit_power_w * speedup**2 * self.unit_s
        latency_s = self.device_s + edge_s + link_s.sum(axis=0) + problem.edge_rtt_s * problem.trips * self.remote
        energy_j = problem.device_power_w * self.device_s + edge_j + (power_w * link_s).sum(axis=0)
        charged = np.array([charged_share(k, efficiency[k] * problem.width_hz[k] / np.log(2)) for k in range(2)])
        energy_j += problem.tail_j * self.remote + (self.bits_j * charged).sum(axis=0)

        w_delay, w_qoe, w_resource = problem.weights
        per_s, per_j = w_delay / problem.time_scale_s, w_resource / problem.energy_scale_j
        compute = w_resource * speedup * self.remote / problem.compute_scale
        late = expit(STEEPNESS * (latency_s / problem.deadline_s - 1))
        penalty = 1 + (latency_s - problem.deadline_s) / problem.time_scale_s
        value = np.sum(per_s * latency_s + w_qoe * late * penalty + per_j * energy_j + compute)

        by_late = STEEPNESS / problem.deadline_s * late * (1 - late)
        by_latency = per_s + w_qoe * (late / problem.time_scale_s + by_late * penalty)
        by_efficiency = -(by_latency + per_j * power_w) * link_s / efficiency
        by_efficiency -= per_j * self.bits_j * charged * (charged < 1) / efficiency
        by_log_speedup = 2 * per_j * edge_j + compute - by_latency * edge_s
        return float(value), by_efficiency, per_j * link_s, by_log_speedup * problem.speedup_exponent / point.edge_units
