"""Exhaustive search for a few users, with a cost formula of its own.

Every choice of who offloads, on which subchannels, is tried. For each, a random search sets the powers and units, and
every user takes its cheapest cut. The choices race: the cheaper ones get ever longer searches.
"""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

import optimizer
from optimizer.compiled import inner_kernel, kernel
from optimizer.radio.channels import gain

# The share of the choices that runs, its steps, and each run's first temperature as a share of the cost.
_HEATS = (1.0, 400, [0.01]), (0.25, 1_600, [0.01]), (0.04, 5_000, [0.001, 0.02]), (0.0, 20_000, [1e-4, 0.002, 0.05])
_FINALISTS, _STAGES, _ALONE_STEPS = 8, 8, 4_000


class _Network(NamedTuple):
    gain: np.ndarray  # [link, users, aps, subchannels]
    ap: np.ndarray
    work: np.ndarray  # [users, cuts, 3]: device s, unit s and upload bits
    offloads: np.ndarray  # [users, cuts]
    home_cost: np.ndarray
    per_user: np.ndarray  # [users, 6]: result bits, device W, deadline s and the three weights
    per_link: np.ndarray  # [link, 2]: Hz and noise W
    shared: tuple[float, ...]


def optimum(problem: optimizer.Problem) -> optimizer.Decision:
    """For the paper's radio and an edge. The evaluator should check and score what it returns."""
    network, choices = _network(problem), np.array(list(_choices(problem)))
    ranges = np.array([_ranges(problem, choice) for choice in choices])
    points, costs = ranges.mean(axis=1), np.full(len(choices), np.inf)

    def improve(index: int, steps: int, heat_share: float) -> None:
        point = points[index].copy()
        cost = _search(
            network, choices[index], point, ranges[index, 0], ranges[index, 1], steps, heat_share, steps + index
        )
        if cost < costs[index]:
            points[index], costs[index] = point, cost

    # Others can only harm a user, so its saving when alone limits that of any choice in which it does the same.
    floor = np.full(len(choices), at_home := network.home_cost.sum())
    for index in np.flatnonzero((choices[:, 0] >= 0).sum(axis=1) == 1).tolist():
        improve(index, _ALONE_STEPS, 0.01)
        user = choices[index, 0].argmax()
        floor[(choices[..., user] == choices[index, :, user]).all(axis=1)] += costs[index] - at_home
    for share, steps, heat_shares in _HEATS:
        hopeful = np.flatnonzero(floor < 1.01 * costs.min() + 1e-12)
        ranked = hopeful[np.lexsort((floor[hopeful], costs[hopeful]))].tolist()
        for index in ranked[: max(int(share * len(ranked)), _FINALISTS)]:
            for heat_share in heat_shares if floor[index] < 1.01 * costs.min() + 1e-12 else ():
                improve(index, steps, heat_share)
    choice, point, cut = choices[costs.argmin()], points[costs.argmin()], problem.last_cut.copy()
    units = np.empty(problem.users)
    _cost(network, choice, np.exp(point), 0.0, units, cut)
    return optimizer.Decision(cut, choice, np.exp(point[:2]), np.where(choice[0] < 0, problem.min_units, units))


def _network(problem: optimizer.Problem) -> _Network:
    shape = 2, problem.users, problem.aps, problem.subchannels
    gains = np.reshape([gain(problem.channels, *index) for index in np.ndindex(shape)], shape)
    scales = problem.time_scale_s, problem.energy_scale_j, problem.compute_scale
    return _Network(
        gains,
        problem.ap,
        np.stack([problem.device_s, problem.unit_s, problem.upload_bits], axis=-1),
        problem.offload_cuts,
        optimizer.evaluate(problem, problem.all_on_device()).user_cost,
        np.column_stack([problem.result_bits, problem.device_power_w, problem.deadline_s, *problem.weights]),
        np.column_stack([problem.width_hz, problem.noise_w]),
        (*scales, problem.unit_power_w, problem.speedup_exponent, problem.min_units, problem.units_per_ap),
    )


def _choices(problem: optimizer.Problem) -> Any:
    """Subchannels, [link, users], with -1 on the device."""
    own: list[list[Any]] = [
        [(-1, -1), *itertools.product(*(np.flatnonzero(usable) for usable in problem.usable[:, user]))]
        for user in range(problem.users)
    ]
    for pairs in itertools.product(*own):
        choice = np.ascontiguousarray(np.transpose(pairs))
        on_air = choice[0] >= 0
        places = (problem.ap * problem.subchannels + choice)[:, on_air]
        fits = all(np.bincount(each, minlength=1).max() <= problem.users_per_subchannel for each in places)
        if fits and np.bincount(problem.ap[on_air], minlength=1).max() * problem.min_units <= problem.units_per_ap:
            yield choice


def _ranges(problem: optimizer.Problem, choice: np.ndarray) -> np.ndarray:
    """The lowest and highest logarithms of the two powers and the units, each [3, users]."""
    own = np.take_along_axis(problem.own_gain, choice[..., None], axis=2)[..., 0]
    ones, most_w = np.ones(problem.users), problem.max_power_w[:, None]
    least_w = (problem.min_received_w / own).clip(problem.min_power_w[:, None], most_w)
    return np.log([[*least_w, problem.min_units * ones], [*(most_w * ones), problem.max_units * ones]])


@kernel
def _search(
    network: _Network,
    choice: np.ndarray,
    best: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    steps: int,
    heat_share: float,
    seed: int,
) -> float:
    """Annealing, in which a step moves one value, a few, or many together. It leaves its best point in `best`."""
    np.random.seed(seed)
    users = len(network.ap)
    point, trial, values = best.copy(), best.copy(), np.exp(best)
    units, cut = np.empty(users), np.empty(users, np.int64)
    least = _cost(network, choice, values, 0.0, units, cut)
    for stage in range(_STAGES):
        cooled = stage / (_STAGES - 1)
        temperature, ramp, cost = heat_share * least * 1e-4**cooled, 2 * (1 - cooled) ** 4, math.inf
        for step in range(steps // _STAGES):
            kind, one = np.random.random(), int(3 * users * np.random.random())
            size = (2 * np.random.random() - 1) * 5 * math.exp(-(2 + 6 * cooled) * np.random.random()) * (step > 0)
            for row in range(3):
                for user in range(users):
                    together = kind > 0.8 and row == one // users and np.random.random() < 0.7
                    alone = row * users + user == one or (kind < 0.3 and np.random.random() < 1 / users)
                    move = size if together else size * (4 * np.random.random() - 2) if alone else 0.0
                    moved = min(max(point[row, user] + move, low[row, user]), high[row, user])
                    if moved != trial[row, user]:
                        trial[row, user], values[row, user] = moved, math.exp(moved)
            tried = _cost(network, choice, values, ramp, units, cut)
            if tried < cost - temperature * math.log(np.random.random()):
                _copy(trial, point)
                cost = tried
                if cost < least and not ramp:
                    _copy(trial, best)
                    least = cost
    return least


@inner_kernel
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for row in range(3):
        for user in range(source.shape[1]):
            target[row, user] = source[row, user]


@inner_kernel
def _cost(
    network: _Network, choice: np.ndarray, values: np.ndarray, ramp: float, units: np.ndarray, cut: np.ndarray
) -> float:
    """The users' total. Fills in their cuts, and their units, which are shrunk to what their AP has.

    Being late counts in full once it is by `ramp` times the deadline.
    """
    time_scale_s, energy_scale_j, compute_scale, unit_power_w, exponent, min_units, supply = network.shared
    total, users = 0.0, len(network.ap)
    for i in range(users):
        if choice[0, i] < 0:
            total += network.home_cost[i]
            continue
        spare, asked = supply, 1e-300
        for j in range(users):
            if choice[0, j] >= 0 and network.ap[j] == network.ap[i]:
                spare, asked = spare - min_units, asked + max(values[2, j] - min_units, 0.0)
        units[i] = min_units + max(values[2, i] - min_units, 0.0) * min(spare / asked, 1.0)
        own = network.per_user[i]
        result_bits, device_w, deadline_s, w_delay, w_qoe, w_resource = (own[0], own[1], own[2], own[3], own[4], own[5])
        up_bps, down_s = (
            _rate_bps(network, 0, choice, values, i),
            result_bits / _rate_bps(network, 1, choice, values, i),
        )
        speedup, least = units[i] ** exponent, math.inf
        for k in range(network.work.shape[1]):
            device_s, unit_s, up_s = network.work[i, k, 0], network.work[i, k, 1], network.work[i, k, 2] / up_bps
            if device_s * (w_delay / time_scale_s + w_resource * device_w / energy_scale_j) >= least:
                break  # later cuts leave the device still more
            latency_s = device_s + unit_s / speedup + up_s + down_s
            energy_j = device_w * device_s + unit_power_w * speedup**2 * unit_s + values[0, i] * up_s
            overrun_s = max(latency_s - deadline_s * (1 - 1e-9), 0.0)
            late = min(overrun_s / (ramp * deadline_s), 1.0) if overrun_s else 0.0
            cost = w_delay * latency_s / time_scale_s + w_qoe * (overrun_s / time_scale_s + late)
            cost += w_resource * ((energy_j + values[1, i] * down_s) / energy_scale_j + speedup / compute_scale)
            if network.offloads[i, k] and cost < least:
                least, cut[i] = cost, k
        total += least
    return total


@inner_kernel
def _rate_bps(network: _Network, link: int, choice: np.ndarray, power_w: np.ndarray, i: int) -> float:
    m, n, noise_w = choice[link, i], network.ap[i], network.per_link[link, 1]
    own = network.gain[link, i, n, m]
    for j in range(len(network.ap)):
        if j != i and choice[link, j] == m:
            weaker = (network.gain[link, j, n, m], j) < (own, i)
            if network.ap[j] != n or weaker == (link == 0):
                path = network.gain[0, j, n, m] if link == 0 else network.gain[1, i, network.ap[j], m]
                noise_w += power_w[link, j] * path
    return network.per_link[link, 0] * math.log2(1 + power_w[link, i] * own / noise_w)
