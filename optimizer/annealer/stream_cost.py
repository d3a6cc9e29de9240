"""One user's expected cost for a stream of requests, with the wait in its queues and the drops.

Stages with nearly steady service times, in a row, make a request wait about as long as their bottleneck would alone.

P(W <= x) = (1 - u(x)) / (1 - rho u(tau)),   u(x) = alpha exp(-theta x),   up to x = tau; the rest are dropped

            theta                            alpha
poisson     2 (1 - rho) S / (S^2 + v)        rho
periodic    2 (1 - rho) / (rate v)           exp(-0.583 theta sqrt(v))

W is the wait, and tau the most that a request waits. S and v are the mean and the variance of the bottleneck's service
time, and rho = rate S may be above 1. The first row is exact for exponential service, and has Pollaczek and Khinchine's
mean for any. The second is Siegmund's corrected diffusion approximation.
"""

import math
from typing import NamedTuple

from optimizer.annealer.expected_cost import OutsideEdge, free_cost, overrun
from optimizer.annealer.faded_links import Record
from optimizer.annealer.stream_links import outage_variance
from optimizer.compiled import inner_kernel
from optimizer.costs.best_response import MARGIN_WEIGHT, EdgeLimits, Option, edge_cost, unit_payment

_OVERSHOOT = 0.583  # of a normal random walk over a level, in deviations
STEEPEST = 40.0  # an exponent past which a term is as good as zero, or as infinite
NEARLY_FULL = 1e-4  # the formula is 0 / 0 at a load of exactly 1

_UNSTEADY = 1e-3  # the least deviation of a service time, as a share of it: no stage is planned to be exactly full
_NEGLIGIBLE = 1e-4  # of the cost: a penalty that more units need not be weighed against
_LEAST_SPARE, _SECTIONS = 2e-3, 5  # of the edge's time; and the steps of the search
_GOLDEN = (math.sqrt(5) - 1) / 2


class QueueStage(NamedTuple):
    service_s: float
    variance: float
    before_s: float  # the service times of the stages before it
    onward_cost: float  # of the energy from this stage on, which a request that is dropped here never uses
    behind_s: float = 0.0  # the mean time by which an overloaded stage before it delivers past the deadline


class Waits(NamedTuple):
    late: float  # the chance that the wait is longer than the slack
    mean_s: float
    past_slack_s: float  # the mean of what lies past it
    dropped: float


@inner_kernel
def _idle(rate_hz: float, stage: QueueStage) -> float:
    """1 - rho."""
    idle = 1 - rate_hz * stage.service_s
    return math.copysign(max(abs(idle), NEARLY_FULL), idle)


@inner_kernel
def _decay_per_s(rate_hz: float, poisson: bool, stage: QueueStage) -> float:
    """theta."""
    idle = _idle(rate_hz, stage)
    if poisson:
        return 2 * idle * stage.service_s / (stage.service_s**2 + stage.variance)
    return 2 * idle / (rate_hz * stage.variance)


@inner_kernel
def busier(rate_hz: float, poisson: bool, first: QueueStage, second: QueueStage) -> QueueStage:
    """The slower, if one cannot keep up; else the one whose waits have the longer tail."""
    early, late = (first, second) if first.before_s <= second.before_s else (second, first)
    if 1 <= rate_hz * early.service_s < rate_hz * late.service_s:
        # What gets through the first is past its deadline and cannot wait, so the second idles between two requests.
        reaches, service_s = 1 / (rate_hz * early.service_s), late.service_s + early.service_s / 2
        onward_cost = early.onward_cost + reaches * (late.onward_cost - early.onward_cost)
        return QueueStage(service_s, late.variance, late.before_s, onward_cost, reaches * late.before_s)
    if rate_hz * max(first.service_s, second.service_s) >= 1 or not (first.service_s and second.service_s):
        return first if first.service_s >= second.service_s else second
    return first if _decay_per_s(rate_hz, poisson, first) <= _decay_per_s(rate_hz, poisson, second) else second


@inner_kernel
def waits(rate_hz: float, poisson: bool, stage: QueueStage, slack_s: float, patience_s: float) -> Waits:
    """`patience_s` is tau. The slack is at most that."""
    if not stage.service_s:
        return Waits(0.0, 0.0, 0.0, 0.0)
    load, decay = 1 - _idle(rate_hz, stage), _decay_per_s(rate_hz, poisson, stage)
    head_start_s = 0.0 if poisson else _OVERSHOOT * math.sqrt(stage.variance)
    if decay * head_start_s > STEEPEST / 4:
        return Waits(0.0, 0.0, 0.0, 0.0)
    decay = max(decay, -STEEPEST / (patience_s + head_start_s + 1e-12))
    first = load if poisson else math.exp(-decay * head_start_s)
    return bounded_wait(load, first, decay, slack_s, patience_s)


@inner_kernel
def bounded_wait(load: float, first: float, decay: float, slack_s: float, patience_s: float) -> Waits:
    """From rho, alpha and theta."""
    at_slack, last = first * math.exp(-decay * slack_s), first * math.exp(-decay * patience_s)
    whole = 1 - load * last
    mean_s = ((first - last) / decay - load * last * patience_s) / whole
    past_slack_s = ((at_slack - last) / decay - load * last * (patience_s - slack_s)) / whole
    return Waits(1 - (1 - at_slack) / whole, mean_s, past_slack_s, 1 - (1 - last) / whole)


class Pipeline(NamedTuple):
    """A user's stages other than the edge."""

    rest: OutsideEdge
    busiest: QueueStage
    edge_follows: bool  # that stage
    before_edge_s: float
    downlink_cost: float


@inner_kernel
def _stage(service_s: float, variance: float, before_s: float, onward_cost: float) -> QueueStage:
    return QueueStage(service_s, variance + (_UNSTEADY * service_s) ** 2, before_s, onward_cost, 0.0)


@inner_kernel
def pipeline(option: Option, stream: Record, rest: OutsideEdge, up: Record, down: Record) -> Pipeline:
    up_s, down_s = option.upload_bits * up.s_per_bit, option.result_bits * down.s_per_bit
    down_cost = option.per_j * (down.power_w + option.radio_power_w) * down_s
    up_cost = option.per_j * (up.power_w + option.radio_power_w) * up_s + down_cost
    up_variance = option.upload_bits**2 * up.usual_variance + outage_variance(rest.chance[0], rest.delay_s[0])
    down_variance = option.result_bits**2 * down.usual_variance + outage_variance(rest.chance[1], rest.delay_s[1])
    device_variance, before_s = rest.compute_variance * option.device_s**2, option.device_s + up_s
    device = _stage(option.device_s, device_variance, 0.0, option.device_energy_cost + up_cost)
    early = busier(stream.rate_hz, stream.poisson, device, _stage(up_s, up_variance, option.device_s, up_cost))
    busiest = busier(stream.rate_hz, stream.poisson, early, _stage(down_s, down_variance, before_s, down_cost))
    return Pipeline(rest, busiest, busiest.before_s < before_s, before_s, down_cost)


@inner_kernel
def stream_figures(
    option: Option, stream: Record, line: Pipeline, speedup: float, smoothing: float
) -> tuple[float, float]:
    """The expected cost, without the price of the units, and the chance of being late."""
    rest, edge_s, deadline_s = line.rest, option.unit_s / speedup, option.deadline_s
    chance, overrun_s = overrun(rest, edge_s, deadline_s, smoothing * deadline_s)
    alone_s = rest.usual_s + rest.delay_s[0] + rest.delay_s[1] + edge_s
    edge_energy = option.per_speedup_squared * speedup**2
    service_s, variance, before_s, onward_cost, behind_s = line.busiest
    before_s, onward_cost = (
        (before_s, onward_cost + edge_energy) if line.edge_follows else (before_s + edge_s, onward_cost)
    )
    edge = _stage(edge_s, rest.compute_variance * edge_s**2, line.before_edge_s, edge_energy + line.downlink_cost)
    other = QueueStage(service_s, variance, before_s, onward_cost, behind_s)
    stage = other if stream.pooled and not option.cloud else busier(stream.rate_hz, stream.poisson, other, edge)
    patience_s = max(deadline_s - stage.before_s, 0.0)
    slack_s = min(max(deadline_s - alone_s + overrun_s, 0.0) / max(1 - chance, 1e-3), patience_s)  # if it has any
    wait = waits(stream.rate_hz, stream.poisson, stage, slack_s, patience_s)
    instead_s = wait.dropped * (stage.before_s + stream.local_s - alone_s) + stage.behind_s
    overrun_s += chance * wait.mean_s + (1 - chance) * wait.past_slack_s + instead_s
    late = chance + (1 - chance) * wait.late
    cost = rest.cost + option.per_s * (edge_s + wait.mean_s + instead_s) + edge_cost(option, speedup)
    cost += wait.dropped * (stream.local_cost - stage.onward_cost)
    cost += option.per_late * late + option.per_overrun_s * overrun_s
    if option.margin_s:
        missed = overrun(rest, edge_s + wait.mean_s, deadline_s - option.margin_s, smoothing * deadline_s)[0]
        cost += option.per_late * MARGIN_WEIGHT * max(missed, late)
    return cost, late


@inner_kernel
def stream_response(
    option: Option, edge: EdgeLimits, stream: Record, line: Pipeline, smoothing: float, enough: float
) -> tuple[float, float]:
    """The least expected cost (price included) and its speed-up. It may give up once that cannot be under `enough`.

    The cost falls steeply where the edge first keeps up, and where the mean first makes the deadline. So the search is
    over the logarithm of the time that the edge leaves spare.
    """
    best, free = option.prompt_speedup, free_cost(option, line.rest)
    if free >= enough:
        return math.inf, best
    least = _priced(option, edge, stream, line, best, smoothing)
    shortest_s, prompt_s = option.unit_s / option.max_speedup, option.unit_s / best
    if least - free <= _NEGLIGIBLE * free or shortest_s >= prompt_s:
        return least, best
    room_s, period_s = option.deadline_s - option.margin_s - line.rest.usual_s, 1 / stream.rate_hz
    for limit_s, worth_trying in (
        (min(room_s, period_s), True),
        (period_s, room_s < period_s and (room_s < prompt_s)),  # late, but perhaps keeping up
    ):
        if worth_trying:
            cost, speedup = _least_within(option, edge, stream, line, smoothing, limit_s, min(least, enough) - free)
            if cost < least:
                least, best = cost, speedup
    return least, best


@inner_kernel
def _priced(
    option: Option, edge: EdgeLimits, stream: Record, line: Pipeline, speedup: float, smoothing: float
) -> float:
    return stream_figures(option, stream, line, speedup, smoothing)[0] + unit_payment(option, edge, speedup)


@inner_kernel
def _least_within(
    option: Option, edge: EdgeLimits, stream: Record, line: Pipeline, smoothing: float, limit_s: float, budget: float
) -> tuple[float, float]:
    """A golden-section search among the edge times under `limit_s`, for which more units cost at most `budget`."""
    prompt, prompt_s = option.prompt_speedup, option.unit_s / option.prompt_speedup
    affordable = math.sqrt(prompt**2 + (budget + option.per_s * prompt_s) / max(option.per_speedup_squared, 1e-300))
    shortest_s = option.unit_s / min(option.max_speedup, affordable)
    if limit_s * (1 - _LEAST_SPARE) <= shortest_s:
        most = option.max_speedup
        return (_priced(option, edge, stream, line, most, smoothing), most) if most <= affordable else (math.inf, most)
    low, high = math.log(max(1 - prompt_s / limit_s, _LEAST_SPARE)), math.log(1 - shortest_s / limit_s)
    least, best, best_at = math.inf, prompt, low
    for step in range(2 + _SECTIONS):
        at = low + (1 - _GOLDEN) * (high - low) if step == 0 else low + high - best_at
        speedup = option.unit_s / (limit_s * (1 - math.exp(at)))
        cost = _priced(option, edge, stream, line, speedup, smoothing)
        if cost < least:
            least, best, best_at, at = cost, speedup, at, best_at
        if step:
            low, high = (at, high) if at < best_at else (low, at)
    return least, best
