"""Changes to the annealer's state, made in place, and kept by `commit` or taken back by `undo`.

s_per_bit = ln 2 / (W ln(1 + min(p g / noise, top_sinr) / snr_gap))
cost      = the least, over a user's options and its units, of `best_response` at its two s_per_bit

p is the user's power on the link, g its gain there, and W the subchannel's width. The noise includes all interference.
A user's cut and edge units do not affect the radio, so they are not searched.
"""

import math

import numpy as np

from optimizer.annealer.expected_cost import expected_cost, expected_response, outside_edge
from optimizer.annealer.faded_links import Record, Risk, describe_link
from optimizer.annealer.interference import (
    WORD,
    describe_over_time,
    near_interference_w,
    propagate,
    sum_faded_interference,
)
from optimizer.annealer.state import OFF_AIR, State, save_record
from optimizer.annealer.stream_cost import pipeline, stream_figures, stream_response
from optimizer.annealer.stream_links import TrafficModel
from optimizer.compiled import inner_kernel
from optimizer.costs.best_response import best_response, unit_payment
from optimizer.costs.rates import nats_per_hz
from optimizer.radio.channels import gain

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
        # A user who must offload is off the air only within a move, or while it is on at another AP.
        # Any finite cost then cancels.
        record.cost, record.units = state.local_cost[user] if state.local_cost[user] < math.inf else 0.0, 0.0
        return
    record.cost, best_speedup = math.inf, 1.0
    for index in range(state.first_option[user], state.first_option[user + 1]):
        if state.options[index].least_cost >= record.cost:
            break
        cost, speedup = _response(state.risk, state.traffic, state, user, index, record.cost)
        if cost < record.cost:
            record.cost, record.option, best_speedup = cost, index, speedup
    record.units = _units(state, best_speedup)
    _note_best(state.risk, state, user, best_speedup)


@inner_kernel
def _units(state: State, speedup: float) -> float:
    """A power is slow, and units only matter to a move if they are limited. If not, the speed-up stands for them."""
    return speedup if state.edge.units_per_ap == math.inf else speedup ** (1 / state.edge.exponent)


@inner_kernel
def _response(
    risk: Risk | None, traffic: TrafficModel | None, state: State, user: int, index: int, enough: float
) -> tuple[float, float]:
    option, smoothing = state.options[index], state.control[0].smoothing
    if risk is None:
        link_s, link_j = link_time_and_energy(state, user, index)
        return best_response(option, state.edge, link_s, link_j, smoothing)
    up, down = state.radios[0, user], state.radios[1, user]
    rest = outside_edge(option, up, down, risk.compute_variance)
    if traffic is None:
        return expected_response(option, state.edge, rest, smoothing, enough)
    stream = traffic.streams[user]
    return stream_response(option, state.edge, stream, pipeline(option, stream, rest, up, down), smoothing, enough)


@inner_kernel
def _note_best(risk: Risk | None, state: State, user: int, speedup: float) -> None:
    if risk is not None:
        record = state.users[user]
        record.best_cost, record.best_speedup, record.best_units = record.cost, speedup, record.units


@inner_kernel
def respond_to_move(risk: Risk | None, state: State, user: int) -> None:
    """An expected cost is smooth, so after a slight change the last best choice is as good as a new one."""
    if risk is not None and state.radios[0, user].subchannel != OFF_AIR and state.users[user].best_speedup:
        record = state.users[user]
        cost = held_figures(risk, state.traffic, state, user, record)[0]
        cost += unit_payment(state.options[record.option], state.edge, record.best_speedup)
        if abs(cost - record.best_cost) <= _SLIGHT * record.best_cost:
            record.cost, record.units = cost, record.best_units
            return
    respond(state, user)


@inner_kernel
def held_figures(
    risk: Risk, traffic: TrafficModel | None, state: State, user: int, record: Record
) -> tuple[float, float]:
    """The expected cost of the user's last best choice, without the price; for a stream, also its late share."""
    up, down = state.radios[0, user], state.radios[1, user]
    option, smoothing = state.options[record.option], state.control[0].smoothing
    rest = outside_edge(option, up, down, risk.compute_variance)
    if traffic is None:
        return expected_cost(option, rest, record.best_speedup, smoothing), math.nan
    stream = traffic.streams[user]
    return stream_figures(option, stream, pipeline(option, stream, rest, up, down), record.best_speedup, smoothing)


@inner_kernel
def fill_late_shares(risk: Risk, traffic: TrafficModel, state: State, chosen: np.ndarray, late: np.ndarray) -> None:
    """Of the users on the air, whose records are `chosen`."""
    for user in range(len(chosen)):
        if state.radios[0, user].subchannel != OFF_AIR:
            late[user] = held_figures(risk, traffic, state, user, chosen[user])[1]


@inner_kernel
def has_room(state: State, link: int, m: int, ap: int) -> bool:
    return state.slots[link, m, ap, 0] < state.slots.shape[3] - 1


@inner_kernel
def occupy(state: State, link: int, user: int, m: int) -> None:
    ap = state.channels.ap[user]
    state.slots[link, m, ap, 0] += 1
    state.slots[link, m, ap, state.slots[link, m, ap, 0]] = user
    state.busy[link, m, ap // WORD] |= 1 << (ap % WORD)
    state.cells[ap].places -= link


@inner_kernel
def _vacate(state: State, link: int, user: int, m: int) -> None:
    ap = state.channels.ap[user]
    count = state.slots[link, m, ap, 0]
    for slot in range(1, count):
        if state.slots[link, m, ap, slot] == user:
            state.slots[link, m, ap, slot] = state.slots[link, m, ap, count]
    state.slots[link, m, ap, 0] -= 1
    if count == 1:
        state.busy[link, m, ap // WORD] ^= 1 << (ap % WORD)
    state.cells[ap].places += link  # an offloading user has exactly one downlink


@inner_kernel
def detach(state: State, link: int, user: int) -> None:
    save_record(state, link, user)
    radio = state.radios[link, user]
    propagate(state, link, user, -radio.power_w, radio.power_w)
    _vacate(state, link, user, radio.subchannel)
    radio.subchannel = OFF_AIR


@inner_kernel
def attach(state: State, link: int, user: int, m: int, boost: float, follow: float) -> None:
    """Put a user on a subchannel, at its last power times `boost`. `follow` = 1 also keeps its last SINR."""
    save_record(state, link, user)
    radio = state.radios[link, user]
    own_gain = gain(state.channels, link, user, state.channels.ap[user], m)
    noise_w = radio.floor_w + near_interference_w(state, link, user, m, own_gain)
    worse_by = noise_w / radio.noise_w * radio.gain / own_gain
    wanted_w = radio.power_w * boost * _following(state.traffic, worse_by, follow)
    radio.subchannel, radio.gain, radio.noise_w = m, own_gain, noise_w
    radio.power_w = feasible_power_w(state, link, own_gain, wanted_w)
    occupy(state, link, user, m)
    sum_faded_interference(state.risk, state, link, user, state.traffic)
    propagate(state, link, user, radio.power_w, 0.0)


@inner_kernel
def _following(traffic: TrafficModel | None, ratio: float, follow: float) -> float:
    """Over time, the snapshot's SINR says little of the power that is needed."""
    return ratio**follow if traffic is None else 1.0


@inner_kernel
def feasible_power_w(state: State, link: int, own_gain: float, wanted_w: float) -> float:
    band = state.bands[link]
    return min(max(wanted_w, band.min_power_w, band.min_received_w / own_gain), band.max_power_w)


@inner_kernel
def update_rate(state: State, link: int, user: int) -> None:
    _update_rate(state.risk, state.traffic, state, link, user)


@inner_kernel
def _update_rate(risk: Risk | None, traffic: TrafficModel | None, state: State, link: int, user: int) -> None:
    radio, band = state.radios[link, user], state.bands[link]
    if risk is None:
        nats = nats_per_hz(min(radio.power_w * radio.gain / radio.noise_w, band.top_sinr) / band.snr_gap)
        radio.s_per_bit = math.log(2) / (band.width_hz * nats)
    elif radio.subchannel != OFF_AIR:
        if traffic is None:
            describe_link(risk, band, state.radios, state.slots, link, state.channels.ap[user], user)
        else:
            describe_over_time(traffic, state, link, user)


@inner_kernel
def edge_units(state: State, user: int) -> float:
    """Of its AP's, where those are limited."""
    record = state.users[user]
    return 0.0 if record.units and state.options[record.option].cloud else record.units


@inner_kernel
def commit(state: State) -> None:
    for index in range(state.control[0].entries):
        user = state.journal[index].user
        cell = state.cells[state.channels.ap[user]]
        cell.used, cell.change = cell.used + cell.change, 0.0
        state.users[user].touched = 0
    state.control[0].entries = 0


@inner_kernel
def undo(state: State) -> None:
    entries = state.control[0].entries
    for index in range(entries):
        entry = state.journal[index]
        radio = state.radios[entry.link, entry.user]
        if radio.subchannel != entry.radio.subchannel and radio.subchannel != OFF_AIR:
            _vacate(state, entry.link, entry.user, radio.subchannel)
    for index in range(entries - 1, -1, -1):
        entry = state.journal[index]
        m = entry.radio.subchannel
        if m != state.radios[entry.link, entry.user].subchannel and m != OFF_AIR:
            occupy(state, entry.link, entry.user, m)
        state.radios[entry.link, entry.user], state.users[entry.user] = entry.radio, entry.before
        state.cells[state.channels.ap[entry.user]].change = 0.0
    state.control[0].entries = 0
