"""Li-GD, the paper's Table I: projected gradient descent on each cut's smoothed cost (27), then rounding."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from optimizer.compiled import kernel
from optimizer.compiled.threads import parallel_map
from optimizer.costs.evaluator import evaluate
from optimizer.plans.schema import CutTrial
from optimizer.problems.problem import Decision, Problem, charged_share
from optimizer.radio.channels import gains_between_cells, most_coupled
from optimizer.solvers.assignment import assign, greedy_subchannels, nearest_allowed_cut, project_units, repair
from optimizer.solvers.ligd_rates import Forward, LinkGains, Shares, arrange, backward, forward, from_dense, to_dense
from optimizer.solvers.run import Run

# The paper's a is 2000, where the gradient is zero almost everywhere.
STEEPNESS = 10.0

ACCURACY = 1e-5  # the paper's epsilon
MAX_ITERATIONS = 100

_SUFFICIENT_DECREASE = 1e-4  # Armijo's constant
_LONGEST_STEP = 1e3
_BACKTRACKS = 40

NEAR_APS = 8  # on a grid, the ring around a cell
_MOST_GAINS = 40_000_000  # past this many, the smoothed cost hears only the near APs


@dataclass(frozen=True)
class Iterate:
    shares: tuple[Shares, ...]  # per link
    power_w: np.ndarray  # [link, users]
    edge_units: np.ndarray  # [users]


class Gradient(NamedTuple):
    by_share: np.ndarray  # [link, subchannels, place]
    by_power: np.ndarray
    by_units: np.ndarray


def li_gd(problem: Problem, run: Run) -> Decision:
    """Descend for every cut, each from the optimum of the earlier cut that is nearest in data size."""
    return loop_over_cuts(problem, run, warm=True)


def gd(problem: Problem, run: Run) -> Decision:
    """Li-GD with a cold start for every cut."""
    return loop_over_cuts(problem, run, warm=False)


def loop_over_cuts(
    problem: Problem,
    run: Run,
    warm: bool,
    cuts: Sequence[Sequence[int]] | None = None,
    max_iterations: int = MAX_ITERATIONS,
) -> Decision:
    """Try `cuts` (default: all) of each model in turn, the other models at their best or else their first cut."""
    every_cut_fits = cuts is None and problem.own_gain[0].size * problem.aps <= _MOST_GAINS
    links = arrange_links(problem, problem.aps if every_cut_fits else NEAR_APS)
    cuts = cuts or [range(len(profile.cuts)) for profile in problem.profiles]
    subchannel = greedy_subchannels(problem)
    local = problem.all_on_device()
    one_hot = subchannel[..., None] == np.arange(problem.subchannels)
    cold = Iterate(tuple(map(from_dense, links, one_hot)), local.power_w, local.edge_units)

    best, best_cost = local, np.inf if problem.must_offload.any() else evaluate(problem, local).cost
    shared = np.array([each[0] for each in cuts])
    for model, profile in enumerate(problem.profiles):
        optima: dict[int, Iterate] = {}
        costs: dict[int, float] = {}
        for index in cuts[model]:
            if run.should_stop() and np.isfinite(best_cost):
                return best
            run.progress("Li-GD", len(run.cut_trials), sum(map(len, cuts)))
            shared[model] = index
            cut = np.where(subchannel[0] < 0, problem.last_cut, nearest_allowed_cut(problem, shared[problem.model]))
            gaps = {done: abs(profile.cuts[done].upload_bytes - profile.cuts[index].upload_bytes) for done in optima}
            source = min(reversed(gaps), key=gaps.__getitem__) if warm and gaps else None  # a tie goes to the later
            cost = SmoothedCost(problem, links, cut)
            start = cold if source is None else optima[source]
            optima[index], relaxed_cost, iterations = descend(cost, start, max_iterations, run)
            decision = round_point(cost, optima[index], cut)
            costs[index] = evaluate(problem, decision).cost
            if costs[index] < best_cost:
                best, best_cost = decision, costs[index]
            run.convergence.append(costs[index])
            run.cut_trials.append(
                CutTrial(
                    model=profile.model,
                    cut=profile.cuts[index].name,
                    warm_start=None if source is None else profile.cuts[source].name,
                    iterations=iterations,
                    relaxed_cost=relaxed_cost,
                    cost=costs[index],
                )
            )
        shared[model] = min(costs, key=costs.__getitem__)
    return best


def arrange_links(problem: Problem, near_aps: int) -> tuple[LinkGains, ...]:
    near = most_coupled(gains_between_cells(problem.channels)[0], near_aps)
    return tuple(arrange(problem, link, near) for link in range(2))


class SmoothedCost:
    """The sum of the users' costs, with shares for subchannels and a sigmoid for being late."""

    def __init__(self, problem: Problem, links: tuple[LinkGains, ...], cut: np.ndarray) -> None:
        self.problem, self.links = problem, links
        self.remote = cut != problem.last_cut
        self.device_s, self.unit_s = problem.at(problem.device_s, cut), problem.at(problem.unit_s, cut)
        bits = np.array([problem.at(problem.upload_bits, cut), problem.result_bits * self.remote])
        self.sent_nats = bits * np.log(2) / problem.width_hz[:, None]
        self.bits_j = bits * problem.j_per_bit
        self._by_share = np.empty((2, *links[0].own.shape), np.float32)

    def value(self, point: Iterate) -> float:
        return self._of_rates(point, self._forward(point))[0]

    def value_and_gradient(self, point: Iterate) -> tuple[float, Gradient]:
        """The gradient's `by_share` is overwritten by the next call."""
        passes = self._forward(point)
        value, by_efficiency, by_power, by_units = self._of_rates(point, passes)
        power_w = point.power_w * self.remote
        links = zip(self.links, point.shares, power_w, passes, by_efficiency, self._by_share, strict=True)
        by_power += self.remote * np.array(parallel_map(lambda each: backward(*each), links))
        return value, Gradient(self._by_share, by_power, by_units)

    def _forward(self, point: Iterate) -> list[Forward]:
        return list(map(forward, self.links, point.shares, point.power_w * self.remote))

    def _of_rates(self, point: Iterate, passes: list[Forward]) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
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


@kernel
def step_shares(link: LinkGains, shares: Shares, gradient: np.ndarray, step: float) -> tuple[Shares, float, float]:
    """Step against the gradient, and project each user's shares onto its usable subchannels' simplex.

    Returns the new shares, the gradient's inner product with the move, and the move's squared length.
    """
    subchannels, users = link.own.shape
    # A user's present subchannels alone give a threshold no higher than the true one. It rules out most others.
    threshold, held = np.full(users, -1.0), np.zeros(users)
    for e in range(len(shares.value)):
        m, place = shares.subchannel[e], shares.place[e]
        threshold[place] += shares.value[e] - step * gradient[m, place]
        held[place] += 1
    for i in range(users):
        threshold[i] = threshold[i] / held[i] if held[i] else np.inf

    rows, places = np.empty(gradient.size, np.int64), np.empty(gradient.size, np.int64)
    before, row = np.empty(gradient.size), np.zeros(users)
    count = e = 0
    for m in range(subchannels):
        while e < len(shares.value) and shares.subchannel[e] == m:
            row[shares.place[e]] = shares.value[e]
            e += 1
        for place in range(users):
            if row[place] or (-step * gradient[m, place] > threshold[place] and link.own[m, place] >= link.least_own):
                rows[count], places[count], before[count] = m, place, row[place]
                row[place] = 0
                count += 1
    moved = np.empty(count)
    for e in range(count):
        moved[e] = before[e] - step * gradient[rows[e], places[e]]
    _raise_thresholds(places, moved, threshold)

    kept, slope, length = 0, 0.0, 0.0
    for e in range(count):
        value = max(moved[e] - threshold[places[e]], 0.0)
        slope += gradient[rows[e], places[e]] * (value - before[e])
        length += (value - before[e]) ** 2
        if value > 0:
            rows[kept], places[kept], moved[kept] = rows[e], places[e], value
            kept += 1
    return Shares(rows[:kept].copy(), places[:kept].copy(), moved[:kept].copy()), slope, length


@kernel
def _raise_thresholds(owner: np.ndarray, values: np.ndarray, threshold: np.ndarray) -> None:
    """Michelot's iteration: raise each threshold until what stands above it sums to 1."""
    for _ in range(len(values) + 1):  # each pass but the last leaves a value behind
        total, above = np.zeros(len(threshold)), np.zeros(len(threshold))
        for e in range(len(values)):
            if values[e] > threshold[owner[e]]:
                total[owner[e]] += values[e]
                above[owner[e]] += 1
        rising = False
        for i in range(len(threshold)):
            if above[i] and (total[i] - 1) / above[i] > threshold[i]:
                threshold[i], rising = (total[i] - 1) / above[i], True
        if not rising:
            return


def descend(cost: SmoothedCost, point: Iterate, max_iterations: int, run: Run) -> tuple[Iterate, float, int]:
    """Return the point reached, its smoothed cost per user, and the number of gradients taken."""
    problem = cost.problem
    point = Iterate(point.shares, point.power_w, project_units(problem, point.edge_units, cost.remote))
    value = cost.value(point)
    step, iterations = 1.0, 0
    while cost.remote.any() and iterations < max_iterations and not run.should_stop():
        value, gradient = cost.value_and_gradient(point)
        iterations += 1
        for _ in range(_BACKTRACKS):
            trial, slope, length = _take_step(cost, point, gradient, step)
            trial_value = cost.value(trial)
            if trial_value <= value + _SUFFICIENT_DECREASE * slope:
                break
            step /= 4
        else:
            break
        gain, point, value = value - trial_value, trial, trial_value
        # The paper's three rules: a small (projected) gradient, a small change in cost, or a small move.
        if length / step < ACCURACY or gain < ACCURACY * abs(value) or length < ACCURACY:
            break
        step = min(2 * step, _LONGEST_STEP)
    return point, value / problem.users, iterations


def _take_step(cost: SmoothedCost, point: Iterate, gradient: Gradient, step: float) -> tuple[Iterate, float, float]:
    """Return the projected point, the first-order change in cost, and the length of the move."""
    problem = cost.problem
    links = zip(cost.links, point.shares, gradient.by_share, strict=True)
    shares, slopes, squares = zip(*(step_shares(*link, step) for link in links), strict=True)
    # Powers span decades, so they move on a log scale.
    by_log_power = gradient.by_power * point.power_w
    lowest, highest = np.log(problem.min_power_w[:, None]), np.log(problem.max_power_w[:, None])
    power_w = np.exp(np.clip(np.log(point.power_w) - step * by_log_power, lowest, highest))
    units = project_units(problem, point.edge_units - step * gradient.by_units, cost.remote)
    log_move, units_move = np.log(power_w / point.power_w), units - point.edge_units
    slope = sum(slopes) + np.sum(by_log_power * log_move) + np.sum(gradient.by_units * units_move)
    length = math.sqrt(sum(squares) + np.sum(log_move**2) + np.sum(units_move**2))
    return Iterate(shares, power_w, units), float(slope), length


def round_point(cost: SmoothedCost, point: Iterate, cut: np.ndarray) -> Decision:
    """The surest users first, each takes its largest share that has room."""
    problem = cost.problem
    shares = np.array([to_dense(*pair) for pair in zip(cost.links, point.shares, strict=True)])
    subchannel = assign(problem, cost.remote, np.argsort(-shares[0].max(axis=1), kind="stable"), shares)
    cut = np.where(subchannel[0] < 0, problem.last_cut, cut)
    return repair(problem, Decision(cut, subchannel, point.power_w.copy(), point.edge_units.copy()))
