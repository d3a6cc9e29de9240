"""A user's best option and units at its present rates: as planned, under uncertainty, or for a stream."""

import math

import numpy as np

from optimizer.compiled import inner_kernel
from optimizer.problems.costs.best_response import best_response, rent
from optimizer.solvers.plus.bookkeeping.arrays import OFF_AIR, State
from optimizer.solvers.plus.uncertainty.expected_cost import elsewhere, expected_cost, expected_response
from optimizer.solvers.plus.uncertainty.faded_links import Record
from optimizer.solvers.plus.uncertainty.fading_tables import Risk
from optimizer.solvers.plus.uncertainty.stream_cost import pipeline, stream_figures, stream_response
from optimizer.solvers.plus.uncertainty.stream_tables import Flow

_SLIGHT = 0.01  # of a user's cost


@inner_kernel
def link_time_and_energy(state: State, user: int, index: int) -> tuple[float, float]:
    up, down, option = state.radios[0, user], state.radios[1, user], state.options[index]
    up_s, down_s = option.upload_bits * up.s_per_bit, option.result_bits * down.s_per_bit
    return up_s + down_s, up.power_w * up_s + down.power_w * down_s


@inner_kernel
def respond(state: State, user: int) -> None:
    """Give a user its best cut and edge units for its present rates, and note its cost."""
    record = state.users[user]
    if state.radios[0, user].subchannel == OFF_AIR:
        # A user who must offload is off the air only within a move, or while its twin is on. Any finite cost cancels.
        record.cost, record.units = state.home_cost[user] if state.home_cost[user] < math.inf else 0.0, 0.0
        return
    record.cost, best_speedup = math.inf, 1.0
    for index in range(state.first_option[user], state.first_option[user + 1]):
        if state.options[index].least_cost >= record.cost:
            break
        cost, speedup = _response(state.risk, state.flow, state, user, index, record.cost)
        if cost < record.cost:
            record.cost, record.option, best_speedup = cost, index, speedup
    record.units = _units(state, best_speedup)
    _remember(state.risk, state, user, best_speedup)


@inner_kernel
def _units(state: State, speedup: float) -> float:
    """A power is slow, and units only matter to a move if they are limited. If not, the speed-up stands for them."""
    return speedup if state.edge.units_per_ap == math.inf else speedup ** (1 / state.edge.exponent)


@inner_kernel
def _response(
    risk: Risk | None, flow: Flow | None, state: State, user: int, index: int, enough: float
) -> tuple[float, float]:
    option, grace = state.options[index], state.clock[0].grace
    if risk is None:
        link_s, link_j = link_time_and_energy(state, user, index)
        return best_response(option, state.edge, link_s, link_j, grace)
    up, down = state.radios[0, user], state.radios[1, user]
    rest = elsewhere(option, up, down, risk.compute_variance)
    if flow is None:
        return expected_response(option, state.edge, rest, grace, enough)
    stream = flow.streams[user]
    return stream_response(option, state.edge, stream, pipeline(option, stream, rest, up, down), grace, enough)


@inner_kernel
def _remember(risk: Risk | None, state: State, user: int, speedup: float) -> None:
    if risk is not None:
        record = state.users[user]
        record.best_cost, record.best_speedup, record.best_units = record.cost, speedup, record.units


@inner_kernel
def respond_to_move(risk: Risk | None, state: State, user: int) -> None:
    """An expected cost is smooth, so after a slight change the last best choice is as good as a new one."""
    if risk is not None and state.radios[0, user].subchannel != OFF_AIR and state.users[user].best_speedup:
        record = state.users[user]
        cost = held_figures(risk, state.flow, state, user, record)[0]
        cost += rent(state.options[record.option], state.edge, record.best_speedup)
        if abs(cost - record.best_cost) <= _SLIGHT * record.best_cost:
            record.cost, record.units = cost, record.best_units
            return
    respond(state, user)


@inner_kernel
def held_figures(risk: Risk, flow: Flow | None, state: State, user: int, record: Record) -> tuple[float, float]:
    """The expected cost of the user's last best choice, without the price; for a stream, also its late share."""
    up, down = state.radios[0, user], state.radios[1, user]
    option, grace = state.options[record.option], state.clock[0].grace
    rest = elsewhere(option, up, down, risk.compute_variance)
    if flow is None:
        return expected_cost(option, rest, record.best_speedup, grace), math.nan
    stream = flow.streams[user]
    return stream_figures(option, stream, pipeline(option, stream, rest, up, down), record.best_speedup, grace)


@inner_kernel
def fill_late_shares(risk: Risk, flow: Flow, state: State, chosen: np.ndarray, late: np.ndarray) -> None:
    """Of the users on the air, whose records are `chosen`."""
    for user in range(len(chosen)):
        if state.radios[0, user].subchannel != OFF_AIR:
            late[user] = held_figures(risk, flow, state, user, chosen[user])[1]
