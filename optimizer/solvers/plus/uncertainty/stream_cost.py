"""One user's expected cost for a stream of requests: `expected_cost`'s, with the wait in its queues and the drops."""

import math
from typing import Any, NamedTuple

from optimizer.compiled import inner_kernel
from optimizer.problems.costs.best_response import MARGIN_WEIGHT, EdgeLimits, Option, edge_cost, rent
from optimizer.solvers.plus.uncertainty.expected_cost import Elsewhere, free_cost, overrun
from optimizer.solvers.plus.uncertainty.faded_links import Record
from optimizer.solvers.plus.uncertainty.queues import Stage, busier, waits
from optimizer.solvers.plus.uncertainty.stream_links import collapse_variance

Stream = Any  # one record of STREAM

_UNSTEADY = 1e-3  # the least deviation of a service time, as a share of it: no stage is planned to be exactly full
_NEGLIGIBLE = 1e-4  # of the cost: a penalty that more units need not be weighed against
_LEAST_SPARE, _SECTIONS = 2e-3, 5  # of the edge's time; and the steps of the search
_GOLDEN = (math.sqrt(5) - 1) / 2


class Pipeline(NamedTuple):
    """A user's stages other than the edge."""

    rest: Elsewhere
    busiest: Stage
    edge_follows: bool  # that stage
    before_edge_s: float
    downlink_cost: float


@inner_kernel
def _stage(service_s: float, variance: float, before_s: float, onward_cost: float) -> Stage:
    return Stage(service_s, variance + (_UNSTEADY * service_s) ** 2, before_s, onward_cost, 0.0)


@inner_kernel
def pipeline(option: Option, stream: Stream, rest: Elsewhere, up: Record, down: Record) -> Pipeline:
    up_s, down_s = option.upload_bits * up.s_per_bit, option.result_bits * down.s_per_bit
    down_cost = option.per_j * (down.power_w + option.radio_power_w) * down_s
    up_cost = option.per_j * (up.power_w + option.radio_power_w) * up_s + down_cost
    up_variance = option.upload_bits**2 * up.usual_variance + collapse_variance(rest.chance[0], rest.delay_s[0])
    down_variance = option.result_bits**2 * down.usual_variance + collapse_variance(rest.chance[1], rest.delay_s[1])
    device_variance, before_s = rest.compute_variance * option.device_s**2, option.device_s + up_s
    device = _stage(option.device_s, device_variance, 0.0, option.device_energy_cost + up_cost)
    early = busier(stream.rate_hz, stream.poisson, device, _stage(up_s, up_variance, option.device_s, up_cost))
    busiest = busier(stream.rate_hz, stream.poisson, early, _stage(down_s, down_variance, before_s, down_cost))
    return Pipeline(rest, busiest, busiest.before_s < before_s, before_s, down_cost)


@inner_kernel
def stream_figures(option: Option, stream: Stream, line: Pipeline, speedup: float, grace: float) -> tuple[float, float]:
    """The expected cost, without the price of the units, and the chance of being late."""
    rest, edge_s, deadline_s = line.rest, option.unit_s / speedup, option.deadline_s
    chance, overrun_s = overrun(rest, edge_s, deadline_s, grace * deadline_s)
    alone_s = rest.usual_s + rest.delay_s[0] + rest.delay_s[1] + edge_s
    edge_energy = option.per_speedup_squared * speedup**2
    service_s, variance, before_s, onward_cost, behind_s = line.busiest
    before_s, onward_cost = (
        (before_s, onward_cost + edge_energy) if line.edge_follows else (before_s + edge_s, onward_cost)
    )
    edge = _stage(edge_s, rest.compute_variance * edge_s**2, line.before_edge_s, edge_energy + line.downlink_cost)
    other = Stage(service_s, variance, before_s, onward_cost, behind_s)
    stage = busier(stream.rate_hz, stream.poisson, other, edge)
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
        missed = overrun(rest, edge_s + wait.mean_s, deadline_s - option.margin_s, grace * deadline_s)[0]
        cost += option.per_late * MARGIN_WEIGHT * max(missed, late)
    return cost, late


@inner_kernel
def stream_response(
    option: Option, edge: EdgeLimits, stream: Stream, line: Pipeline, grace: float, enough: float
) -> tuple[float, float]:
    """The least expected cost (price included) and its speed-up. It may give up once that cannot be under `enough`.

    The cost falls steeply where the edge first keeps up, and where the mean first makes the deadline. So the search is
    over the logarithm of the time that the edge leaves spare.
    """
    best, free = option.prompt_speedup, free_cost(option, line.rest)
    if free >= enough:
        return math.inf, best
    least = _priced(option, edge, stream, line, best, grace)
    shortest_s, prompt_s = option.unit_s / option.max_speedup, option.unit_s / best
    if least - free <= _NEGLIGIBLE * free or shortest_s >= prompt_s:
        return least, best
    room_s, period_s = option.deadline_s - option.margin_s - line.rest.usual_s, 1 / stream.rate_hz
    for limit_s, worth_trying in (
        (min(room_s, period_s), True),
        (period_s, room_s < period_s and (room_s < prompt_s)),  # late, but perhaps keeping up
    ):
        if worth_trying:
            cost, speedup = _least_within(option, edge, stream, line, grace, limit_s, min(least, enough) - free)
            if cost < least:
                least, best = cost, speedup
    return least, best


@inner_kernel
def _priced(option: Option, edge: EdgeLimits, stream: Stream, line: Pipeline, speedup: float, grace: float) -> float:
    return stream_figures(option, stream, line, speedup, grace)[0] + rent(option, edge, speedup)


@inner_kernel
def _least_within(
    option: Option, edge: EdgeLimits, stream: Stream, line: Pipeline, grace: float, limit_s: float, budget: float
) -> tuple[float, float]:
    """A golden-section search among the edge times under `limit_s`, for which more units cost at most `budget`."""
    prompt, prompt_s = option.prompt_speedup, option.unit_s / option.prompt_speedup
    affordable = math.sqrt(prompt**2 + (budget + option.per_s * prompt_s) / max(option.per_speedup_squared, 1e-300))
    shortest_s = option.unit_s / min(option.max_speedup, affordable)
    if limit_s * (1 - _LEAST_SPARE) <= shortest_s:
        most = option.max_speedup
        return (_priced(option, edge, stream, line, most, grace), most) if most <= affordable else (math.inf, most)
    low, high = math.log(max(1 - prompt_s / limit_s, _LEAST_SPARE)), math.log(1 - shortest_s / limit_s)
    least, best, best_at = math.inf, prompt, low
    for step in range(2 + _SECTIONS):
        at = low + (1 - _GOLDEN) * (high - low) if step == 0 else low + high - best_at
        speedup = option.unit_s / (limit_s * (1 - math.exp(at)))
        cost = _priced(option, edge, stream, line, speedup, grace)
        if cost < least:
            least, best, best_at, at = cost, speedup, at, best_at
        if step:
            low, high = (at, high) if at < best_at else (low, at)
    return least, best
