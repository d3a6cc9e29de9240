"""The annealer's moves, and Metropolis' rule for taking them."""

import math

import numpy as np

from optimizer.compiled import inner_kernel
from optimizer.problems.channels import gain
from optimizer.problems.random_streams import uniform
from optimizer.solvers.plus.state import (
    OFF_AIR,
    Cell,
    State,
    attach,
    commit,
    detach,
    feasible_power_w,
    has_room,
    listen,
    radiate,
    respond,
    touch,
    undo,
    update_rate,
)

_RETUNE, _LEAVE = 0.6, 0.01  # the shares of an offloading user's moves; the rest change its subchannel


@inner_kernel
def anneal(state: State, movers: np.ndarray, moves: int, temperature: float, uplink_share: float) -> None:
    """Propose `moves` moves, to the `movers` in turn."""
    offset = _pick(state, len(movers))
    for move in range(moves):
        user = movers[(offset + move // 4) % len(movers)]  # a few in a row find its records in the cache
        link, kind = int(random(state) >= uplink_share), random(state)
        if state.radios[0, user].subchannel == OFF_AIR:
            possible = _join(state, user)
        elif kind < _RETUNE:
            possible = _retune(state, link, user)
        elif kind < _RETUNE + _LEAVE:
            possible = _leave(state, user)
        else:
            possible = _relocate(state, link, user)
        limit = -temperature * math.log(random(state))
        if possible and rise(state, limit) < limit:
            commit(state)
        else:
            undo(state)


@inner_kernel
def random(state: State) -> float:
    state.clock[0].draws += 1
    return uniform(state.clock[0].key, state.clock[0].draws)


@inner_kernel
def _pick(state: State, count: int) -> int:
    return int(random(state) * count)


@inner_kernel
def _jitter(state: State, widest: float) -> float:
    """A factor around 1, mostly small, up to e^widest."""
    return math.exp(widest * (2 * random(state) - 1) * random(state) ** 2)


@inner_kernel
def _promising_subchannel(state: State, link: int, user: int) -> int:
    """Any usable subchannel, the strong ones far more often."""
    return state.ranking[link, user, int(state.usable[link, user] * random(state) ** 3)]


@inner_kernel
def _clearest_subchannel(state: State, link: int, user: int) -> int:
    """The best SINR of a few promising subchannels. A newcomer needs luck on both links at once."""
    best, best_ratio = 0, -1.0
    for _ in range(1 + _pick(state, 4)):
        m = _promising_subchannel(state, link, user)
        own_gain = gain(state.channels, link, user, state.channels.ap[user], m)
        ratio = own_gain / (state.radios[link, user].floor_w + listen(state, link, user, m, own_gain))
        if ratio > best_ratio:
            best, best_ratio = m, ratio
    return best


@inner_kernel
def _can_use(state: State, link: int, user: int, m: int) -> bool:
    band = state.bands[link]
    return gain(state.channels, link, user, state.channels.ap[user], m) * band.max_power_w >= band.min_received_w


@inner_kernel
def occupant(state: State, link: int, m: int, ap: int) -> int:
    return state.slots[link, m, ap, 1 + _pick(state, state.slots[link, m, ap, 0])]


@inner_kernel
def _retune(state: State, link: int, user: int) -> bool:
    radio = state.radios[link, user]
    power_w = feasible_power_w(state, link, radio.gain, radio.power_w * _jitter(state, 2.0))
    if power_w == radio.power_w:
        return False
    touch(state, link, user)
    radiate(state, link, user, power_w - radio.power_w, radio.power_w)
    radio.power_w = power_w
    return True


@inner_kernel
def _leave(state: State, user: int) -> bool:
    if state.home_cost[user] == math.inf:
        return False
    for link in range(2):
        detach(state, link, user)
    return True


@inner_kernel
def _relocate(state: State, link: int, user: int) -> bool:
    """Move to another subchannel. One of its users may have to make way: to the vacated one, or to a third."""
    ap, old = state.channels.ap[user], state.radios[link, user].subchannel
    new = _promising_subchannel(state, link, user)
    if new == old:
        return False
    other, refuge = -1, old
    if state.slots[link, new, ap, 0] and (not has_room(state, link, new, ap) or random(state) < 0.6):
        other = occupant(state, link, new, ap)
        third = _promising_subchannel(state, link, other)
        if third != new and has_room(state, link, third, ap) and random(state) < 0.3:
            refuge = third
        elif not _can_use(state, link, other, old):
            return False
        detach(state, link, other)
    detach(state, link, user)
    attach(state, link, user, new, _jitter(state, 1.0), random(state))
    if other >= 0:
        attach(state, link, other, refuge, 1.0, random(state))
    return True


@inner_kernel
def _join(state: State, user: int) -> bool:
    """Start to offload, perhaps in place of a user of the same AP, who goes home."""
    ap = state.channels.ap[user]
    up, down = _clearest_subchannel(state, 0, user), _clearest_subchannel(state, 1, user)
    crowded = not has_room(state, 0, up, ap) or not state.cells[ap].places
    if crowded or random(state) < 0.3:
        m = up if state.slots[0, up, ap, 0] else _pick(state, state.slots.shape[1])
        if not state.slots[0, m, ap, 0]:
            return False
        other = occupant(state, 0, m, ap)
        if not has_room(state, 1, down, ap) or random(state) < 0.3:
            down = state.radios[1, other].subchannel
        if not (_can_use(state, 1, user, down) and _leave(state, other)):
            return False
    if not has_room(state, 1, down, ap):
        return False
    for link in range(2):
        attach(state, link, user, down if link else up, _jitter(state, 3.0), 0.0)
    return True


@inner_kernel
def rise(state: State, limit: float) -> float:
    """Re-cost the users whom the move touched, and return how much the total rose, or infinity past `limit`."""
    entries, total = state.clock[0].entries, 0.0
    # Those who only hear more interference come last: they cannot gain, so the count can stop early.
    for losers in range(2):
        for index in range(entries):
            entry = state.journal[index]
            radio, record = state.radios[entry.link, entry.user], state.users[entry.user]
            bystander = radio.subchannel == entry.radio.subchannel and radio.power_w == entry.radio.power_w
            if losers != (bystander and radio.noise_w > entry.radio.noise_w):
                continue
            if losers and total >= limit:
                return math.inf
            if not bystander and record.touched == 3:
                update_rate(state, 1 - entry.link, entry.user)  # a newcomer's other rate is stale too
            update_rate(state, entry.link, entry.user)
            cost, units = record.cost, record.units
            respond(state, entry.user)
            total += record.cost - cost
            cell = state.cells[state.channels.ap[entry.user]]
            if cell.stiffness:
                excess = cell.used + cell.change - state.edge.units_per_ap
                cell.change += record.units - units
                total += _crowding(cell, excess + record.units - units) - _crowding(cell, excess)
    return total


@inner_kernel
def _crowding(cell: Cell, excess_units: float) -> float:
    """What the price misses: it would rise as an AP's users ask for more, and fall (to zero) as they ask less."""
    sloped = max(excess_units, -cell.price / cell.stiffness)
    return cell.stiffness * sloped**2 / 2 - cell.price * (excess_units - sloped)
