"""Changes to the plan under search, made in place, and kept by `commit` or taken back by `undo`.

s_per_bit = ln 2 / (W ln(1 + min(p g / noise, top_sinr) / snr_gap))
cost      = the least, over a user's options and its units, of `best_response` at its two s_per_bit

p is the user's power on the link, g its gain there, and W the subchannel's width. The noise includes all interference.
A user's cut and edge units do not affect the radio, so they are not searched.
"""

import math

from optimizer.compiled import inner_kernel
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
from optimizer.solvers.plus.bookkeeping.responses import link_time_and_energy as link_time_and_energy
from optimizer.solvers.plus.bookkeeping.responses import respond as respond
from optimizer.solvers.plus.bookkeeping.stream_hearing import describe_over_time
from optimizer.solvers.plus.uncertainty.faded_links import describe_link
from optimizer.solvers.plus.uncertainty.fading_tables import Risk
from optimizer.solvers.plus.uncertainty.stream_tables import Flow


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
    wanted_w = radio.power_w * boost * _following(state.flow, noise_w / radio.noise_w * radio.gain / own_gain, follow)
    radio.subchannel, radio.gain, radio.noise_w = m, own_gain, noise_w
    radio.power_w = feasible_power_w(state, link, own_gain, wanted_w)
    seat(state, link, user, m)
    listen_faded(state.risk, state, link, user, state.flow)
    radiate(state, link, user, radio.power_w, 0.0)


@inner_kernel
def _following(flow: Flow | None, ratio: float, follow: float) -> float:
    """Over time, the snapshot's SINR says little of the power that is needed."""
    return ratio**follow if flow is None else 1.0


@inner_kernel
def feasible_power_w(state: State, link: int, own_gain: float, wanted_w: float) -> float:
    band = state.bands[link]
    return min(max(wanted_w, band.min_power_w, band.min_received_w / own_gain), band.max_power_w)


@inner_kernel
def update_rate(state: State, link: int, user: int) -> None:
    _update_rate(state.risk, state.flow, state, link, user)


@inner_kernel
def _update_rate(risk: Risk | None, flow: Flow | None, state: State, link: int, user: int) -> None:
    radio, band = state.radios[link, user], state.bands[link]
    if risk is None:
        nats = nats_per_hz(min(radio.power_w * radio.gain / radio.noise_w, band.top_sinr) / band.snr_gap)
        radio.s_per_bit = math.log(2) / (band.width_hz * nats)
    elif radio.subchannel != OFF_AIR:
        if flow is None:
            describe_link(risk, band, state.radios, state.slots, link, state.channels.ap[user], user)
        else:
            describe_over_time(flow, state, link, user)


@inner_kernel
def edge_units(state: State, user: int) -> float:
    """Of its AP's, where those are limited."""
    record = state.users[user]
    return 0.0 if record.units and state.options[record.option].cloud else record.units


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
