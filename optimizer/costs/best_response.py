"""One user's cost at one cut, for given link times, with the best edge units. Shared by solver and bound.

cost = device_energy_cost + per_s T + per_j E_link + per_speedup lambda + per_speedup_squared lambda^2 + price r
       + per_late [T > D] + per_overrun_s max(T - D, 0)
T    = device_s + wired_s + link_s + unit_s / lambda,  with lambda = r^exponent

r is the edge units, D the deadline and E_link what is radiated. The modem adds radio_power_w link_s to that.
The other names are an OPTION's fields.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from optimizer.compiled import inner_kernel
from optimizer.costs.evaluator import SplitOptions, work_of
from optimizer.problems.problem import Problem, charged_share

DEADLINE_MARGIN = 1e-9  # a user tuned to land on its deadline must not be late by a rounding error
# Missing the margin counts as this share of being late: half at once, the rest growing up to the deadline.
# A late user has missed it too, so a margin never makes a deadline less worth meeting.
MARGIN_WEIGHT = 0.5

Option = Any  # one record of OPTION
OPTION = np.dtype(
    [
        ("user", "i8"),
        ("cut", "i8"),
        ("encoding", "i8"),
        ("cloud", "i8"),  # 1 there, where units have no price and no limit
        ("device_s", "f8"),
        ("wired_s", "f8"),
        ("max_units", "f8"),  # the user's range, cut to what its AP has
        ("max_speedup", "f8"),
        ("unit_s", "f8"),
        ("upload_bits", "f8"),
        ("result_bits", "f8"),
        ("deadline_s", "f8"),
        ("radio_power_w", "f8"),
        ("margin_s", "f8"),  # how much earlier the search aims
        (
            "ramp_s",
            "f8",
        ),  # if not 0, the search lets the penalties build up over this overrun, whatever the smoothing width
        # What each quantity adds to the user's cost.
        ("device_energy_cost", "f8"),  # of its computing, and of its modem's tail and bits
        ("per_s", "f8"),
        ("per_overrun_s", "f8"),
        ("per_late", "f8"),
        ("per_j", "f8"),
        ("per_speedup", "f8"),
        ("per_speedup_squared", "f8"),
        # No plan gives the user less at this cut.
        ("least_cost", "f8"),
        # The free minima at the present price of a unit, when early, within the margin, and late.
        ("price", "f8"),
        ("prompt_units", "f8"),
        ("prompt_speedup", "f8"),
        ("hurried_speedup", "f8"),
        ("late_units", "f8"),
        ("late_speedup", "f8"),
    ]
)


class EdgeLimits(NamedTuple):
    min_units: float
    max_units: float
    exponent: float
    max_speedup: float
    units_per_ap: float  # the least that an AP has


def edge_limits(problem: Problem) -> EdgeLimits:
    most, exponent = problem.max_units, problem.speedup_exponent
    return EdgeLimits(problem.min_units, most, exponent, most**exponent, problem.units_per_ap)


def options_for(problem: Problem, splits: SplitOptions, spare_units: np.ndarray | None = None) -> np.ndarray:
    """An OPTION for each split option. `spare_units`, [aps], are by default all. Set a price before use."""
    user, work = splits.user, work_of(problem, splits)
    w_delay, w_qoe, w_resource = problem.weights[:, user]
    options = np.zeros(len(user), OPTION)
    for name, values in (splits._asdict() | work._asdict()).items():
        if name in OPTION.fields:  # type: ignore[operator]
            options[name] = values
    spare = np.where(splits.cloud, np.inf, (problem.ap_units if spare_units is None else spare_units)[problem.ap[user]])
    options["max_units"] = spare.clip(problem.min_units, problem.max_units)
    options["max_speedup"] = options["max_units"] ** problem.speedup_exponent
    options["result_bits"], options["deadline_s"] = problem.result_bits[user], problem.deadline_s[user]
    options["per_s"] = w_delay / problem.time_scale_s
    options["per_overrun_s"], options["per_late"] = w_qoe / problem.time_scale_s, w_qoe
    options["per_j"] = w_resource / problem.energy_scale_j
    options["per_speedup"] = w_resource / problem.compute_scale
    options["per_speedup_squared"] = options["per_j"] * work.unit_power_w * options["unit_s"]
    options["device_energy_cost"] = options["per_j"] * problem.device_power_w[user] * options["device_s"]
    if problem.modems:
        modem_j = _least_modem_j(problem, user, work.upload_bits)
        options["device_energy_cost"] += options["per_j"] * modem_j * (splits.cut != problem.last_cut[user])
    options["radio_power_w"] = problem.radio_power_w[user]
    return options


def _least_modem_j(problem: Problem, user: np.ndarray, upload_bits: np.ndarray) -> np.ndarray:
    """The tail and the bits. Past FITTED_MBPS a bit gets cheaper, so it is priced at each user's best rate."""
    snr = problem.own_gain.max(axis=2) * (problem.max_power_w / problem.noise_w)[:, None]
    best_bps = problem.width_hz[:, None] * np.minimum(np.log2(1 + snr / problem.snr_gap), problem.max_bits_per_hz)
    send, receive = (problem.j_per_bit[link] * charged_share(link, best_bps[link]) for link in range(2))
    return problem.tail_j[user] + send[user] * upload_bits + (receive * problem.result_bits)[user]


@inner_kernel
def free_units(option: Option, edge: EdgeLimits, per_s: float, price: float) -> float:
    """The r that minimises per_s t_unit / lambda + energy + compute + price r, ignoring the deadline.

    In x = ln r, the log of marginal cost over marginal gain is convex and rising, so Newton's method
    from the right comes down onto its root.
    """
    saving = edge.exponent * per_s * option.unit_s
    if saving <= 0:
        return edge.min_units
    x, lowest = math.log(option.max_units), math.log(edge.min_units)
    for step in range(100):
        speedup = math.exp(edge.exponent * x)
        energy = 2 * edge.exponent * option.per_speedup_squared * speedup**3
        compute = edge.exponent * option.per_speedup * speedup**2
        hire = price * math.exp(x) * speedup if price else 0.0
        total = energy + compute + hire
        if step == 0 and total <= saving:
            return option.max_units
        move = math.log(total / saving) * total / (edge.exponent * (3 * energy + 2 * compute + hire) + hire)
        x -= move
        if x <= lowest:
            return edge.min_units
        if move < 1e-7:
            break
    return math.exp(x)


@inner_kernel
def edge_cost(option: Option, speedup: float) -> float:
    return (option.per_speedup_squared * speedup + option.per_speedup) * speedup


@inner_kernel
def set_price(options: np.ndarray, edge: EdgeLimits, price: float) -> None:
    for option in options:
        option.price = 0.0 if option.cloud else price
        option.prompt_units = free_units(option, edge, option.per_s, option.price)
        option.late_units = free_units(option, edge, option.per_s + option.per_overrun_s, option.price)
        option.prompt_speedup = option.prompt_units**edge.exponent
        option.late_speedup = option.late_units**edge.exponent
        if option.margin_s:
            per_s = option.per_s + option.per_late * MARGIN_WEIGHT / 2 / option.margin_s
            option.hurried_speedup = free_units(option, edge, per_s, option.price) ** edge.exponent


@inner_kernel
def best_response(
    option: Option, edge: EdgeLimits, link_s: float, link_j: float, smoothing: float
) -> tuple[float, float]:
    """The least cost (price included) and its speed-up: a free minimum, or just enough to meet a target.

    The penalties build up over `smoothing` times the deadline; 0 gives the exact steps.
    """
    outside_s = option.device_s + option.wired_s + link_s
    base = (
        option.device_energy_cost + option.per_s * outside_s + option.per_j * (link_j + option.radio_power_w * link_s)
    )
    slack_s = option.deadline_s * (1 - DEADLINE_MARGIN) - outside_s
    early_s, ramp_s = slack_s - option.margin_s, option.ramp_s or smoothing * option.deadline_s
    speedup = option.prompt_speedup
    if option.unit_s <= early_s * speedup:
        return base + _at_edge(option, speedup) + option.price * option.prompt_units, speedup
    cost, speedup = math.inf, option.late_speedup
    if option.unit_s > slack_s * speedup:
        overrun_s = option.unit_s / speedup - slack_s
        overrun = option.per_late * min(overrun_s / ramp_s, 1.0) + option.per_overrun_s * overrun_s
        cost = base + _at_edge(option, speedup) + option.price * option.late_units + overrun
        cost += _margin_penalty(option, option.margin_s + overrun_s, ramp_s)
    if option.unit_s <= early_s * option.max_speedup:
        needed = option.unit_s / early_s
        early = base + _at_edge(option, needed) + unit_payment(option, edge, needed)
        if early <= cost:
            cost, speedup = early, needed
    if option.margin_s and option.unit_s <= slack_s * option.max_speedup:
        needed = max(option.hurried_speedup, option.unit_s / slack_s)
        past_s = option.unit_s / needed - early_s
        on_time = base + _at_edge(option, needed) + unit_payment(option, edge, needed)
        on_time += _margin_penalty(option, past_s, ramp_s)
        if past_s > 0 and on_time < cost:
            cost, speedup = on_time, needed
    return cost, speedup


@inner_kernel
def _margin_penalty(option: Option, past_s: float, ramp_s: float) -> float:
    if not option.margin_s:
        return 0.0
    shares = min(past_s / ramp_s, 1.0) + min(past_s / (option.margin_s + ramp_s), 1.0)
    return option.per_late * MARGIN_WEIGHT / 2 * shares


@inner_kernel
def unit_payment(option: Option, edge: EdgeLimits, speedup: float) -> float:
    return option.price * speedup ** (1 / edge.exponent) if option.price else 0.0


@inner_kernel
def _at_edge(option: Option, speedup: float) -> float:
    return option.per_s * option.unit_s / speedup + edge_cost(option, speedup)
