"""One user's expected cost at one cut, and the edge units that make it least.

E[cost]          = the cost at the mean times + per_late P(T > D) + per_overrun_s E[max(T - D, 0)]
P(T > D)         = Q(z),  with s^2 = ln(1 + v / t^2) and z = ln(D / t) / s + s / 2
E[max(T - D, 0)] = t Q(z - s) - D Q(z)

T is the latency, D the deadline, and Q the normal tail. Without an outage, T is taken to be lognormal, with the
mean t and the variance v of its four stages' sum.
"""

import math
from typing import NamedTuple

from optimizer.annealer.faded_links import Record
from optimizer.compiled import inner_kernel
from optimizer.costs.best_response import MARGIN_WEIGHT, EdgeLimits, Option, edge_cost, unit_payment

_SAFE_DEVIATIONS = 4.5  # with this many to spare, more edge units buy nothing
_LEAST_DEVIATION = 1e-7  # of the deadline; with no spread at all, this is the guard against rounding
_OUT_OF_REACH = 6  # deviations, past which the chance of being late is taken as none
_BISECTIONS = 6


class OutsideEdge(NamedTuple):
    """A user's latency and cost outside the edge."""

    cost: float  # without penalties
    usual_s: float  # the mean unless a link has an outage
    variance: float
    chance: tuple[float, float]  # for each link, that it has an outage
    delay_s: tuple[float, float]  # for each link, what that adds to the mean over all draws
    compute_variance: float  # of a computing time, over its square


@inner_kernel
def outside_edge(option: Option, up: Record, down: Record, compute_variance: float) -> OutsideEdge:
    up_s, down_s = option.upload_bits * up.s_per_bit, option.result_bits * down.s_per_bit
    usual_up_s, usual_down_s = option.upload_bits * up.usual_s_per_bit, option.result_bits * down.usual_s_per_bit
    cost = option.device_energy_cost + option.per_s * (option.device_s + option.wired_s + up_s + down_s)
    cost += option.per_j * (up.power_w * up_s + down.power_w * down_s + option.radio_power_w * (up_s + down_s))
    variance = compute_variance * option.device_s**2 + (_LEAST_DEVIATION * option.deadline_s) ** 2
    variance += option.upload_bits**2 * up.usual_variance + option.result_bits**2 * down.usual_variance
    chance, delay_s = (up.outage_chance, down.outage_chance), (up_s - usual_up_s, down_s - usual_down_s)
    usual_s = option.device_s + option.wired_s + usual_up_s + usual_down_s
    return OutsideEdge(cost, usual_s, variance, chance, delay_s, compute_variance)


@inner_kernel
def lognormal_overrun(mean_s: float, variance: float, limit_s: float) -> tuple[float, float]:
    """The chance that a lognormal time passes a limit, and the mean of what lies past it."""
    if limit_s > mean_s and (limit_s - mean_s) ** 2 > _OUT_OF_REACH**2 * variance * limit_s / mean_s:
        return 0.0, 0.0
    spread = math.sqrt(math.log1p(variance / mean_s**2))
    z = math.log(limit_s / mean_s) / spread + spread / 2
    chance = math.erfc(z / math.sqrt(2)) / 2
    return chance, mean_s * math.erfc((z - spread) / math.sqrt(2)) / 2 - limit_s * chance


@inner_kernel
def overrun(rest: OutsideEdge, edge_s: float, limit_s: float, ramp_s: float) -> tuple[float, float]:
    """`lognormal_overrun`, with the outages."""
    mean_s = rest.usual_s + edge_s
    chance, overrun_s = lognormal_overrun(mean_s, rest.variance + rest.compute_variance * edge_s**2, limit_s)
    if ramp_s:
        chance = min(chance, overrun_s / ramp_s)
    for link in range(2):
        if rest.delay_s[link] > 0 and rest.chance[link] > 0:
            # How much an outage adds varies, so the chance that the slack absorbs it is a smooth step.
            slack = max(limit_s - mean_s, 0.0) * rest.chance[link] / rest.delay_s[link]
            missed = 1 / (1 + slack**3)
            chance += (1 - chance) * rest.chance[link] * missed
            overrun_s += rest.delay_s[link] * missed / (1 + slack)
    return chance, overrun_s


@inner_kernel
def expected_cost(option: Option, rest: OutsideEdge, speedup: float, smoothing: float) -> float:
    """Without the price of the units. `smoothing` is as for `best_response`."""
    edge_s, ramp_s = option.unit_s / speedup, smoothing * option.deadline_s
    chance, overrun_s = overrun(rest, edge_s, option.deadline_s, ramp_s)
    if option.margin_s:
        chance += MARGIN_WEIGHT * overrun(rest, edge_s, option.deadline_s - option.margin_s, ramp_s)[0]
    penalty = option.per_late * chance + option.per_overrun_s * overrun_s
    return rest.cost + option.per_s * edge_s + edge_cost(option, speedup) + penalty


@inner_kernel
def free_cost(option: Option, rest: OutsideEdge) -> float:
    """The least cost without penalties, with the price of the units."""
    at_edge = option.per_s * option.unit_s / option.prompt_speedup + edge_cost(option, option.prompt_speedup)
    return rest.cost + at_edge + option.price * option.prompt_units


@inner_kernel
def expected_response(
    option: Option, edge: EdgeLimits, rest: OutsideEdge, smoothing: float, enough: float = math.inf
) -> tuple[float, float]:
    """The least expected cost (price included) and its speed-up: with slack for a target, or having given up.

    It is infinite if even the cost without penalties is `enough`.
    """
    if free_cost(option, rest) >= enough:
        return math.inf, option.prompt_speedup
    best_cost, best = math.inf, 0.0
    for candidate in range(3):
        if candidate == 0 or (candidate == 1 and option.margin_s):
            speedup = _with_slack(option, edge, rest, option.deadline_s - candidate * option.margin_s, smoothing)
        elif candidate == 2 and rest.usual_s + option.unit_s / option.prompt_speedup > option.deadline_s:
            speedup = option.late_speedup
        else:
            continue
        if speedup and speedup != best:
            cost = expected_cost(option, rest, speedup, smoothing) + unit_payment(option, edge, speedup)
            if cost < best_cost:
                best_cost, best = cost, speedup
    return best_cost, best


@inner_kernel
def _with_slack(option: Option, edge: EdgeLimits, rest: OutsideEdge, aim_s: float, smoothing: float) -> float:
    """The speed-up at which a second more of slack costs what it saves; 0 if the mean cannot make the target.

    For this alone the latency is taken to be normal: near the minimum, a small error costs nothing.
    """
    room_s, shortest_s = aim_s - rest.usual_s, option.unit_s / option.max_speedup
    if room_s < shortest_s:
        return 0.0
    prompt_s = option.unit_s / option.prompt_speedup
    high_s = min(prompt_s, room_s)
    deviation_s = math.sqrt(rest.variance + rest.compute_variance * high_s**2)
    low_s = max(room_s - _SAFE_DEVIATIONS * deviation_s, shortest_s)
    if low_s >= prompt_s:
        return option.prompt_speedup
    per_late = option.per_late * min(1.0, deviation_s / (2 * smoothing * option.deadline_s))
    edge_s = high_s
    for step in range(1 + _BISECTIONS):
        variance, slack_s = rest.variance + rest.compute_variance * edge_s**2, room_s - edge_s
        density = math.exp(-(slack_s**2) / (2 * variance)) / math.sqrt(2 * math.pi * variance)
        saving = option.per_s + per_late * density * (1 + slack_s * rest.compute_variance * edge_s / variance)
        speedup = option.unit_s / edge_s
        spent = (2 * option.per_speedup_squared * speedup + option.per_speedup) * speedup
        if saving * edge_s > spent + unit_payment(option, edge, speedup) / edge.exponent:
            high_s = edge_s
        elif step == 0:
            return option.prompt_speedup if edge_s == prompt_s else speedup
        else:
            low_s = edge_s
        edge_s = (low_s + high_s) / 2
    return option.unit_s / edge_s
