"""The plan under search, changed in place, with a journal so that a rejected move can be undone.

A user's cut and edge units do not affect the radio, so they are not searched: they are its best response
to its two rates.

Kernels that take `risk` are compiled twice, and Numba keeps only the branch that fits: a network with no
uncertainty pays nothing for the other.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from optimizer.compiled import inner_kernel
from optimizer.problems.best_response import EdgeLimits, best_response
from optimizer.problems.channels import UPLINK, Channels, gain
from optimizer.problems.rates import coupling, is_weaker, nats_per_hz
from optimizer.solvers.plus.expected_cost import elsewhere, expected_response
from optimizer.solvers.plus.faded_links import FADED, describe_link, gain_moments
from optimizer.solvers.plus.fading_tables import Risk

OFF_AIR = -1

Cell = Any  # one record of CELL

RADIO = np.dtype(
    [
        ("subchannel", "i8"),
        ("power_w", "f8"),
        ("gain", "f8"),
        ("noise_w", "f8"),  # with all interference
        ("floor_w", "f8"),  # the part of it that moves leave as it is: thermal noise and far cells
        ("s_per_bit", "f8"),
    ]
)
USER = np.dtype([("cost", "f8"), ("units", "f8"), ("option", "i8"), ("touched", "i8")])
ENTRY = np.dtype([("user", "i8"), ("link", "i8"), ("radio", RADIO), ("before", USER)])
FADED_RADIO = np.dtype([*RADIO.descr, *FADED])
FADED_ENTRY = np.dtype([("user", "i8"), ("link", "i8"), ("radio", FADED_RADIO), ("before", USER)])
CELL = np.dtype([("places", "i8"), ("used", "f8"), ("change", "f8"), ("price", "f8"), ("stiffness", "f8")])
BAND_KEYS = "width_hz", "min_power_w", "max_power_w", "min_received_w", "snr_gap", "top_sinr"
BAND = np.dtype([(name, "f8") for name in (*BAND_KEYS, "sic_residual")])
CLOCK = np.dtype([("key", "u8"), ("draws", "i8"), ("entries", "i8"), ("grace", "f8")])


class State(NamedTuple):
    channels: Channels
    edge: EdgeLimits
    bands: np.ndarray  # [link] of BAND
    options: np.ndarray
    first_option: np.ndarray  # [users + 1]
    home_cost: np.ndarray  # [users]
    ranking: np.ndarray  # [link, users, subchannels]: by falling gain
    usable: np.ndarray  # [link, users]: how many of those meet the received-power limit
    near: np.ndarray  # [aps, aps + 1]: a count, then the APs whose users interfere, itself among them
    slots: np.ndarray  # [link, subchannels, aps, capacity + 1]: a count, then the users
    radios: np.ndarray  # [link, users] of RADIO
    users: np.ndarray  # [users] of USER
    cells: np.ndarray  # [aps] of CELL
    journal: np.ndarray  # of ENTRY
    clock: np.ndarray  # one CLOCK
    risk: Risk | None = None  # with it, radios and journal are FADED_


@inner_kernel
def touch(state: State, link: int, user: int) -> None:
    """Save a user's record on one link before a move first changes it."""
    if not state.users[user].touched & (1 << link):
        entry = state.journal[state.clock[0].entries]
        state.clock[0].entries += 1
        entry.user, entry.link = user, link
        entry.radio, entry.before = state.radios[link, user], state.users[user]
        state.users[user].touched |= 1 << link


@inner_kernel
def radiate(state: State, link: int, user: int, change_w: float, from_w: float = 0.0) -> None:
    """Pass a change in a user's power, from `from_w`, on to those who hear it."""
    radio, ap = state.radios[link, user], state.channels.ap[user]
    m = radio.subchannel
    for k in range(1, state.near[ap, 0] + 1):
        n = state.near[ap, k]
        for slot in range(1, state.slots[link, m, n, 0] + 1):
            other = state.slots[link, m, n, slot]
            if other != user:
                hearer = state.radios[link, other]
                path = coupling(state.channels, link, m, user, other, is_weaker(radio.gain, user, hearer.gain, other))
                if path:
                    touch(state, link, other)
                    hearer.noise_w = max(hearer.noise_w + change_w * path, hearer.floor_w)
                _radiate_faded(state.risk, state, link, user, other, path, change_w, from_w)


@inner_kernel
def _radiate_faded(
    risk: Risk | None, state: State, link: int, user: int, other: int, path: float, change_w: float, from_w: float
) -> None:
    if risk is not None:
        touch(state, link, other)  # in its own cell, even one who cancels it may come to hear it
        if state.channels.ap[user] != state.channels.ap[other]:
            mean, variance = foreign_gain(risk, state.channels, link, user, other, path)
            hearer = state.radios[link, other]
            hearer.foreign_w = max(hearer.foreign_w + change_w * mean, hearer.foreign_floor_w)
            hearer.foreign_variance = max(hearer.foreign_variance + change_w * (2 * from_w + change_w) * variance, 0.0)


@inner_kernel
def foreign_gain(
    risk: Risk, channels: Channels, link: int, source: int, victim: int, path: float
) -> tuple[float, float]:
    """The mean and variance of the drawn gain between users of two cells, which was planned as `path`."""
    user, ap = (source, channels.ap[victim]) if link == UPLINK else (victim, channels.ap[source])
    return gain_moments(risk, link, user, ap, path)


@inner_kernel
def listen_faded(risk: Risk | None, state: State, link: int, user: int) -> None:
    """Add up the mean and variance of a user's interference from the near cells."""
    if risk is not None:
        radio, ap = state.radios[link, user], state.channels.ap[user]
        m, radio.foreign_w, radio.foreign_variance = radio.subchannel, radio.foreign_floor_w, 0.0
        for k in range(1, state.near[ap, 0] + 1):
            n = state.near[ap, k]
            for slot in range(1, state.slots[link, m, n, 0] + 1 if n != ap else 0):
                other = state.slots[link, m, n, slot]
                path, power_w = coupling(state.channels, link, m, other, user, True), state.radios[link, other].power_w
                mean, variance = foreign_gain(risk, state.channels, link, other, user, path)
                radio.foreign_w += power_w * mean
                radio.foreign_variance += power_w**2 * variance


@inner_kernel
def listen(state: State, link: int, user: int, m: int, own_gain: float) -> float:
    """The interference from near cells, its own included, that a user would have on subchannel `m`."""
    ap, total_w = state.channels.ap[user], 0.0
    for k in range(1, state.near[ap, 0] + 1):
        n = state.near[ap, k]
        for slot in range(1, state.slots[link, m, n, 0] + 1):
            other = state.slots[link, m, n, slot]
            if other != user:
                source = state.radios[link, other]
                weaker = is_weaker(source.gain, other, own_gain, user)
                total_w += source.power_w * coupling(state.channels, link, m, other, user, weaker)
    return total_w


@inner_kernel
def has_room(state: State, link: int, m: int, ap: int) -> bool:
    return state.slots[link, m, ap, 0] < state.slots.shape[3] - 1


@inner_kernel
def seat(state: State, link: int, user: int, m: int) -> None:
    ap = state.channels.ap[user]
    state.slots[link, m, ap, 0] += 1
    state.slots[link, m, ap, state.slots[link, m, ap, 0]] = user
    state.cells[ap].places -= link


@inner_kernel
def _unseat(state: State, link: int, user: int, m: int) -> None:
    ap = state.channels.ap[user]
    count = state.slots[link, m, ap, 0]
    for slot in range(1, count):
        if state.slots[link, m, ap, slot] == user:
            state.slots[link, m, ap, slot] = state.slots[link, m, ap, count]
    state.slots[link, m, ap, 0] -= 1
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
        # A user who must offload is off the air only in the middle of a move, where any finite cost cancels.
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
