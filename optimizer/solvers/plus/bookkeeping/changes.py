"""Changes to the plan under search, made in place, and kept by `commit` or taken back by `undo`.

s_per_bit = ln 2 / (W ln(1 + min(p g / noise, top_sinr) / snr_gap))
cost      = the least, over a user's options and its units, of `best_response` at its two s_per_bit

p is the user's power on the link, g its gain there, and W the subchannel's width. The noise includes all interference.
A user's cut and edge units do not affect the radio, so they are not searched.
"""

import math

from optimizer.compiled import inner_kernel
from optimizer.problems.costs.best_response import best_response
from optimizer.problems.costs.rates import nats_per_hz
from optimizer.problems.propagation.channels import gain
from optimizer.solvers.plus.bookkeeping.arrays import BAND as BAND
from optimizer.solvers.plus.bookkeeping.arrays import CELL as CELL
from optimizer.solvers.plus.bookkeeping.arrays import CLOCK as CLOCK
from optimizer.solvers.plus.bookkeeping.arrays import ENTRY as ENTRY
from optimizer.solvers.plus.bookkeeping.arrays import OFF_AIR, State, touch
from optimizer.solvers.plus.bookkeeping.arrays import RADIO as RADIO
from optimizer.solvers.plus.bookkeeping.arrays import USER as USER
from optimizer.solvers.plus.bookkeeping.arrays import Cell as Cell
from optimizer.solvers.plus.bookkeeping.hearing import WORD, listen, listen_faded, radiate
from optimizer.solvers.plus.uncertainty.expected_cost import elsewhere, expected_response
from optimizer.solvers.plus.uncertainty.faded_links import describe_link
from optimizer.solvers.plus.uncertainty.fading_tables import Risk


@inner_kernel
def has_room(state: State, link: int, m: int, ap: int) -> bool:
    return state.slots[link, m, ap, 0] < state.slots.shape[3] - 1


@inner_kernel
def seat(state: State, link: int, user: int, m: int) -> None:
    ap = state.channels.ap[user]
    state.slots[link, m, ap, 0] += 1
    state.slots[link, m, ap, state.slots[link, m, ap, 0]] = user
    state.busy[link, m, ap // WORD] |= 1 << (ap % WORD)
    state.cells[ap].places -= link


@inner_kernel
def _unseat(state: State, link: int, user: int, m: int) -> None:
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
    touch(state, link, user)
    radio = state.radios[link, user]
    radiate(state, link, user, -radio.power_w, radio.power_w)
    _unseat(state, link, user, radio.subchannel)
    radio.subchannel = OFF_AIR


@inner_kernel
def attach(state: State, link: int, user: int, m: int, boost: float, follow: float) -> None:
    """Put a user on a subchannel, at its last power times `boost`. `follow` = 1 also keeps its last SINR."""
    touch(state, link, user)
    radio = state.radios[link, user]
    own_gain = gain(state.channels, link, user, state.channels.ap[user], m)
    noise_w = radio.floor_w + listen(state, link, user, m, own_gain)
    wanted_w = radio.power_w * boost * (noise_w / radio.noise_w * radio.gain / own_gain) ** follow
    radio.subchannel, radio.gain, radio.noise_w = m, own_gain, noise_w
    radio.power_w = feasible_power_w(state, link, own_gain, wanted_w)
    seat(state, link, user, m)
    listen_faded(state.risk, state, link, user)
    radiate(state, link, user, radio.power_w, 0.0)


@inner_kernel
def feasible_power_w(state: State, link: int, own_gain: float, wanted_w: float) -> float:
    band = state.bands[link]
    return min(max(wanted_w, band.min_power_w, band.min_received_w / own_gain), band.max_power_w)


@inner_kernel
def update_rate(state: State, link: int, user: int) -> None:
    _update_rate(state.risk, state, link, user)


@inner_kernel
def _update_rate(risk: Risk | None, state: State, link: int, user: int) -> None:
    radio, band = state.radios[link, user], state.bands[link]
    if risk is None:
        nats = nats_per_hz(min(radio.power_w * radio.gain / radio.noise_w, band.top_sinr) / band.snr_gap)
        radio.s_per_bit = math.log(2) / (band.width_hz * nats)
    elif radio.subchannel != OFF_AIR:
        describe_link(risk, band, state.radios, state.slots, link, state.channels.ap[user], user)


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
        cost, speedup = _response(state.risk, state, user, index)
        if cost < record.cost:
            record.cost, record.option, best_speedup = cost, index, speedup
    # A power is slow, and units only matter to a move if they are limited.
    record.units = best_speedup if state.edge.units_per_ap == math.inf else best_speedup ** (1 / state.edge.exponent)


@inner_kernel
def edge_units(state: State, user: int) -> float:
    """Of its AP's, where those are limited."""
    record = state.users[user]
    return 0.0 if record.units and state.options[record.option].cloud else record.units


@inner_kernel
def _response(risk: Risk | None, state: State, user: int, index: int) -> tuple[float, float]:
    option, grace = state.options[index], state.clock[0].grace
    if risk is None:
        link_s, link_j = link_time_and_energy(state, user, index)
        return best_response(option, state.edge, link_s, link_j, grace)
    rest = elsewhere(option, state.radios[0, user], state.radios[1, user], risk.compute_variance)
    return expected_response(option, state.edge, rest, grace)


@inner_kernel
def commit(state: State) -> None:
    for index in range(state.clock[0].entries):
        user = state.journal[index].user
        cell = state.cells[state.channels.ap[user]]
        cell.used, cell.change = cell.used + cell.change, 0.0
        state.users[user].touched = 0
    state.clock[0].entries = 0


@inner_kernel
def undo(state: State) -> None:
    entries = state.clock[0].entries
    for index in range(entries):
        entry = state.journal[index]
        radio = state.radios[entry.link, entry.user]
        if radio.subchannel != entry.radio.subchannel and radio.subchannel != OFF_AIR:
            _unseat(state, entry.link, entry.user, radio.subchannel)
    for index in range(entries - 1, -1, -1):
        entry = state.journal[index]
        m = entry.radio.subchannel
        if m != state.radios[entry.link, entry.user].subchannel and m != OFF_AIR:
            seat(state, entry.link, entry.user, m)
        state.radios[entry.link, entry.user], state.users[entry.user] = entry.radio, entry.before
        state.cells[state.channels.ap[entry.user]].change = 0.0
    state.clock[0].entries = 0
