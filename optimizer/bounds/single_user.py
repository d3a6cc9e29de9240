"""The single-user relaxation: a user's least cost with no interference, over both powers and the edge units.

For a fixed cut the on-time problem is convex in the two link times and ln r. Charging any `lateness_price` >= 0 per
second past the deadline separates it into three one-dimensional minima, and bounds it from below.
"""

import math
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from optimizer.compiled import inner_kernel, kernel
from optimizer.compiled.threads import blocks, parallel_map
from optimizer.costs.best_response import EdgeLimits, Option, edge_cost, edge_limits, free_units, options_for
from optimizer.costs.evaluator import SplitOptions, device_cost, offloading_splits
from optimizer.problems.problem import Problem

_BLOCK_OPTIONS = 4_000  # costed at a time: most are dropped, and all at once would not fit the cache
_LEAST_GAIN = 1e-100

Channel = np.void  # one record of CHANNEL
# SNRs are over the gap to Shannon; at `top_snr` the rate reaches its cap.
CHANNEL = np.dtype([(name, "f8") for name in ("snr_per_w", "min_power_w", "max_power_w", "width_hz", "top_snr")])


class Relaxation(NamedTuple):
    """The cuts that can matter to each user, and its best channels."""

    options: np.ndarray  # by user, then by least cost
    first: np.ndarray  # [users + 1]: where each user's options begin
    best: np.ndarray  # [link, users] of CHANNEL
    local_cost: np.ndarray  # [users], on the device


_known: WeakKeyDictionary[Problem, Relaxation] = WeakKeyDictionary()  # the solver and the bound both ask


def relaxation_of(problem: Problem) -> Relaxation:
    if problem not in _known:
        _known[problem] = relax(problem, device_cost(problem))
    return _known[problem]


def relax(problem: Problem, local_cost: np.ndarray, deadlines: bool = True) -> Relaxation:
    """Drop a cut only if the user, alone on its best subchannels, would still do no better than on the device.

    That is safe: keeping such a user on its device helps it and frees radio and edge for the others. Without
    `deadlines`, a cut's least cost leaves out the penalty for being late.
    """
    best_gain, subchannels = _best_channels(problem)
    best = np.zeros(best_gain.shape, CHANNEL)
    best["snr_per_w"] = best_gain / (problem.noise_w[:, None] * subchannels * problem.snr_gap)
    best["top_snr"] = problem.top_sinr / problem.snr_gap
    with np.errstate(divide="ignore"):
        best["min_power_w"] = np.maximum(problem.min_power_w[:, None], problem.min_received_w / best_gain)
    best["max_power_w"], best["width_hz"] = problem.max_power_w[:, None], problem.width_hz[:, None] * subchannels
    splits = offloading_splits(problem, problem.reachable)
    served = splits.cloud | (problem.places(problem.min_units) > 0)[problem.ap[splits.user]]
    splits = SplitOptions(*(column[served] for column in splits))
    first = np.searchsorted(splits.user, np.arange(problem.users + 1))

    def useful(users: slice) -> np.ndarray:
        theirs = SplitOptions(*(column[first[users.start] : first[users.stop]] for column in splits))
        return _useful(problem, options_for(problem, theirs), best, local_cost, deadlines)

    per_block = _BLOCK_OPTIONS * problem.users // max(len(splits.user), 1)
    options = np.concatenate(parallel_map(useful, blocks(problem.users, per_block)))
    return Relaxation(options, np.searchsorted(options["user"], np.arange(problem.users + 1)), best, local_cost)


def _best_channels(problem: Problem) -> tuple[np.ndarray, int]:
    """Each user's best gain, [link, users], and over how many subchannels. A scheduler may give it them all."""
    if not (problem.scheduled and problem.traffic):
        return problem.own_gain.max(axis=2), 1
    mean_gain = (problem.traffic.forecast or problem).mean_gain
    return np.maximum(mean_gain[:, np.arange(problem.users), problem.ap], _LEAST_GAIN), problem.subchannels


def _useful(
    problem: Problem, options: np.ndarray, best: np.ndarray, local_cost: np.ndarray, deadlines: bool
) -> np.ndarray:
    enough = local_cost if deadlines else np.zeros(problem.users)
    options["least_cost"] = _least_costs(options, edge_limits(problem), best, enough)
    order = np.lexsort((options["least_cost"], options["user"]))
    user = options["user"][order]
    useful = options["least_cost"][order] < local_cost[user]
    # Whoever may be on the air keeps its best cloud option, so that a high enough price always frees its units.
    in_cloud = np.flatnonzero(options["cloud"][order] & np.isin(user, user[useful]))
    useful[in_cloud[np.unique(user[in_cloud], return_index=True)[1]]] = True
    return options.take(order[useful])


@kernel
def _least_costs(options: np.ndarray, edge: EdgeLimits, best: np.ndarray, enough: np.ndarray) -> np.ndarray:
    costs = np.empty(len(options))
    for index, option in enumerate(options):
        user = option.user
        costs[index] = least_cost(option, edge, 0.0, best[0, user], best[1, user], enough[user])
    return costs


@inner_kernel
def best_power_w(channel: Channel, per_s: float, per_j: float) -> float:
    """The p that minimises (per_s + per_j p) / ln(1 + SNR), where (1 + SNR) ln(1 + SNR) - SNR = per_s SNR / (per_j p).

    The left side is convex and rising, so Newton's method from the most useful power comes down onto the root.
    """
    per_w = channel["snr_per_w"]
    snr, lowest = min(channel["max_power_w"] * per_w, channel["top_snr"]), channel["min_power_w"] * per_w
    if snr <= lowest:
        return channel["min_power_w"]
    for _ in range(200 if per_j else 0):
        log = math.log1p(snr)
        left = (1 + snr) * log - snr if snr > 1e-4 else snr**2 * (1 / 2 - snr / 6)
        move = (left - per_s * per_w / per_j) / log
        snr -= max(move, 0.0)
        if snr <= lowest:
            return channel["min_power_w"]
        if move < 1e-7 * snr:
            break
    return snr / per_w


@inner_kernel
def lagrangian(
    option: Option, edge: EdgeLimits, price: float, uplink: Channel, downlink: Channel, lateness_price: float
) -> tuple[float, float]:
    """The least of cost + lateness price (T - deadline) with no late penalty, and T - deadline there."""
    per_s, price = option.per_s + lateness_price, 0.0 if option.cloud else price
    units = free_units(option, edge, per_s, price)
    speedup = units**edge.exponent
    latency_s = option.device_s + option.wired_s + option.unit_s / speedup
    cost = option.device_energy_cost + edge_cost(option, speedup) + price * units
    for channel, bits in ((uplink, option.upload_bits), (downlink, option.result_bits)):
        power_w = best_power_w(channel, per_s + option.per_j * option.radio_power_w, option.per_j)
        snr = min(power_w * channel["snr_per_w"], channel["top_snr"])
        link_s = bits * math.log(2) / (channel["width_hz"] * math.log1p(snr))
        latency_s += link_s
        cost += option.per_j * (power_w + option.radio_power_w) * link_s
    overrun_s = latency_s - option.deadline_s
    return cost + option.per_s * latency_s + lateness_price * overrun_s, overrun_s


@inner_kernel
def least_cost(
    option: Option, edge: EdgeLimits, price: float, uplink: Channel, downlink: Channel, enough: float
) -> float:
    """A lower bound on the option's cost plus price r. It is tight unless it is at least `enough`."""
    # The dual is concave in the lateness price, with slope T - deadline: widen until that turns, then bisect.
    on_time, late, low, high, lateness_price = 0.0, math.inf, 0.0, math.inf, 0.0
    for step in range(62):
        dual, overrun_s = lagrangian(option, edge, price, uplink, downlink, lateness_price)
        if step == 0:
            if overrun_s <= 0 or dual >= enough or not option.per_late:
                return dual
            on_time, lateness_price = dual, option.per_overrun_s
        elif step == 1:
            # If this price already makes it early, it is never cheaper to be late than to be just on time.
            late = dual + option.per_late if overrun_s > 0 else math.inf
            lateness_price = option.per_s + option.per_overrun_s
        else:
            on_time = max(on_time, dual)
            low, high = (lateness_price, high) if overrun_s > 0 else (low, lateness_price)
            if on_time >= min(late, enough) or (high - low) * abs(overrun_s) < 1e-4 * on_time:
                break
            lateness_price = 4 * lateness_price if high == math.inf else (low + high) / 2
    return min(on_time, late)


@kernel
def costs_on(
    relaxed: Relaxation, edge: EdgeLimits, price: float, users: np.ndarray, snr_per_w: np.ndarray
) -> np.ndarray:
    """The least cost of each user, over its cuts and the device, on each of the given uplinks."""
    costs = np.empty(snr_per_w.shape)
    scratch = relaxed.best[0, :1].copy()
    for row, user in enumerate(users):
        scratch[0] = relaxed.best[0, user]
        for column in range(snr_per_w.shape[1]):
            scratch[0].snr_per_w = snr_per_w[row, column]
            cost = relaxed.local_cost[user]
            for index in range(relaxed.first[user], relaxed.first[user + 1]):
                option = relaxed.options[index]
                if option.least_cost < cost and snr_per_w[row, column] > 0:
                    cost = min(cost, least_cost(option, edge, price, scratch[0], relaxed.best[1, user], cost))
            costs[row, column] = cost
    return costs


def costs_alone(problem: Problem, relaxed: Relaxation, users: np.ndarray, price: float) -> np.ndarray:
    """`costs_on` each user's best uplink."""
    snr_per_w = np.ascontiguousarray(relaxed.best["snr_per_w"][0, users, None])
    return costs_on(relaxed, edge_limits(problem), price, users, snr_per_w)[:, 0]
