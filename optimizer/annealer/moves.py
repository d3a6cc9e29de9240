"""The annealer's single moves: a power, a subchannel, joining, leaving and a hand-over.

By Metropolis' rule a move is kept if  cost_change < -temperature ln(u),  with u uniform in (0, 1).

1. Propose. `anneal` draws the link and the kind of move, and calls a function such as `_relocate`.
2. Change. That calls `detach` and `attach`, which pass each change in power on to those who receive it. Each user's
   record is first saved in the journal, which so lists just the users whom the move affects.
3. Count. `cost_change` gives those users new rates and best responses, and adds up their costs and what they pay for
   edge units. u is drawn before, so that a hopeless count can stop early.
4. Keep or undo. `commit` empties the journal, and `undo` copies the records back.

To add a move, write a function like `_relocate` that returns whether it was possible, and call it from `anneal`. If it
changes the plan only by `detach` and `attach`, or by `propagate` after `save_record`, steps 3 and 4 need no change.
`make bench ONLY="solvers seeds small"` shows whether it helps.
"""

import math
from typing import Any

import numpy as np

from optimizer.annealer.interference import near_interference_w, propagate
from optimizer.annealer.state import OFF_AIR, Cell, State, save_record
from optimizer.annealer.updates import (
    attach,
    commit,
    detach,
    edge_units,
    feasible_power_w,
    has_room,
    respond_to_move,
    undo,
    update_rate,
)
from optimizer.compiled import inner_kernel
from optimizer.radio.channels import DOWNLINK, UPLINK, gain
from optimizer.random_streams import uniform

_TRIES = 6
_STRONG_BIAS = 3  # a power of a uniform number; subchannels are ranked by falling gain
_MOST_COMPARED = 4


IN_A_ROW = 4  # moves of one user, which then find its records in the cache
# For a plain int, Numba would compile each callee once more.
_UP: Any = np.int64(UPLINK)
_DOWN: Any = np.int64(DOWNLINK)
_BOTH_LINKS = 0b11  # in a user's `touched`
_LONGEST_CHAIN, _NOBODY, _FAILED = 3, -1, -2

# The chances within a move.
_SWAP = 0.6  # a user who changes its subchannel displaces another, although there is room for both
_TO_A_THIRD = 0.3  # the displaced one goes to a third subchannel, not to the vacated one
_REPLACE = 0.3  # a newcomer puts another user off the air, although there is room for both
_INHERIT_DOWNLINK = 0.3  # and then takes over that user's downlink too
_CHAIN_ENDS = 0.2  # one who was put off the air goes back to the device, although it has other APs to try

# The widest change of ln(power) in each kind of move.
_RETUNE_JITTER, _RELOCATE_JITTER, _JOIN_JITTER = 2.0, 1.0, 3.0
_STRONG_AP_BIAS = 1.5  # a power of a uniform number; candidates are in order of falling gain


@inner_kernel
def anneal(state: State, movers: np.ndarray, moves: int, temperature: float, uplink_share: float) -> None:
    """Propose `moves` moves, to the `movers` in turn."""
    offset, mix = pick(state, len(movers)), state.control[0]
    for move in range(moves):
        user = movers[(offset + move // IN_A_ROW) % len(movers)]
        roams = mix.hand_over > 0 and state.candidates[user, 1] - state.candidates[user, 0] > 1
        user = _candidate_on_air(state, user) if roams else user
        link, kind = int(random(state) >= uplink_share), random(state)
        if state.radios[_UP, user].subchannel == OFF_AIR or (roams and random(state) < mix.hand_over):
            possible = _enter(state, user)
        elif kind < mix.retune:
            possible = _retune(state, link, user)
        elif kind < mix.retune + mix.leave:
            possible = _leave(state, user)
        else:
            possible = _relocate(state, link, user)
        limit = -temperature * math.log(random(state))
        if possible and cost_change(state, limit) < limit:
            commit(state)
        else:
            undo(state)


@inner_kernel
def random(state: State) -> float:
    state.control[0].draws += 1
    return uniform(state.control[0].key, state.control[0].draws)


@inner_kernel
def pick(state: State, count: int) -> int:
    return int(random(state) * count)


@inner_kernel
def jitter(state: State, widest: float) -> float:
    """A factor around 1, mostly small, up to e^widest."""
    return math.exp(widest * (2 * random(state) - 1) * random(state) ** 2)


@inner_kernel
def promising_subchannel(state: State, link: int, user: int) -> int:
    """Any usable subchannel, the strong ones far more often. It is an open one, unless several tries find none."""
    m: Any = 0
    for _ in range(_TRIES):
        m = np.int64(state.ranking[link, user, int(state.usable[link, user] * random(state) ** _STRONG_BIAS)])
        if state.open[m]:
            break
    return m


@inner_kernel
def clearest_subchannel(state: State, link: int, user: int) -> int:
    """The best SINR of a few promising subchannels. A newcomer needs luck on both links at once."""
    best, best_ratio = 0, -1.0
    for _ in range(1 + int(_MOST_COMPARED * random(state))):
        m = promising_subchannel(state, link, user)
        own_gain = gain(state.channels, link, user, state.channels.ap[user], m)
        ratio = own_gain / (state.radios[link, user].floor_w + near_interference_w(state, link, user, m, own_gain))
        if ratio > best_ratio:
            best, best_ratio = m, ratio
    return best


@inner_kernel
def occupant(state: State, link: int, m: int, ap: int) -> int:
    return state.slots[link, m, ap, 1 + pick(state, state.slots[link, m, ap, 0])]


@inner_kernel
def _candidate_on_air(state: State, user: int) -> int:
    """The user itself, if none is."""
    for candidate in range(state.candidates[user, 0], state.candidates[user, 1]):
        if state.radios[_UP, candidate].subchannel != OFF_AIR:
            return candidate
    return user


@inner_kernel
def _can_use(state: State, link: int, user: int, m: int) -> bool:
    band = state.bands[link]
    return gain(state.channels, link, user, state.channels.ap[user], m) * band.max_power_w >= band.min_received_w


@inner_kernel
def _retune(state: State, link: int, user: int) -> bool:
    radio = state.radios[link, user]
    power_w = feasible_power_w(state, link, radio.gain, radio.power_w * jitter(state, _RETUNE_JITTER))
    if power_w == radio.power_w:
        return False
    save_record(state, link, user)
    propagate(state, link, user, power_w - radio.power_w, radio.power_w)
    radio.power_w = power_w
    return True


@inner_kernel
def _leave(state: State, user: int) -> bool:
    if state.local_cost[user] == math.inf:
        return False
    _go_off_air(state, user)
    return True


@inner_kernel
def _go_off_air(state: State, user: int) -> None:
    detach(state, _UP, user)
    detach(state, _DOWN, user)


@inner_kernel
def _relocate(state: State, link: int, user: int) -> bool:
    """Move to another subchannel. One of its users may be displaced: to the vacated one, or to a third."""
    ap, old = state.channels.ap[user], state.radios[link, user].subchannel
    new = promising_subchannel(state, link, user)
    if new == old or not state.open[new]:
        return False
    other, refuge = _NOBODY, old
    if state.slots[link, new, ap, 0] and (not has_room(state, link, new, ap) or random(state) < _SWAP):
        other = occupant(state, link, new, ap)
        third = promising_subchannel(state, link, other)
        if third != new and state.open[third] and has_room(state, link, third, ap) and random(state) < _TO_A_THIRD:
            refuge = third
        elif not _can_use(state, link, other, old):
            return False
    detach(state, link, user)
    if other != _NOBODY:
        detach(state, link, other)
    attach(state, link, user, new, jitter(state, _RELOCATE_JITTER), random(state))
    if other != _NOBODY:
        attach(state, link, other, refuge, 1.0, random(state))
    return True


@inner_kernel
def _enter(state: State, user: int) -> bool:
    """Start to offload, or change the AP. One who is displaced goes back to its device, or on to another AP."""
    vacated = _NOBODY
    if state.radios[_UP, user].subchannel != OFF_AIR:
        vacated = user
        _go_off_air(state, user)
    for _ in range(_LONGEST_CHAIN):
        first, count = state.candidates[user, 0], state.candidates[user, 1] - state.candidates[user, 0]
        if count > 1:
            user = first + int(count * random(state) ** _STRONG_AP_BIAS)
            if user == vacated or state.first_option[user] == state.first_option[user + 1]:
                return False
        user = vacated = _join(state, user)
        if user < 0:
            return user == _NOBODY
        if state.candidates[user, 1] - state.candidates[user, 0] == 1 or random(state) < _CHAIN_ENDS:
            break
    return state.local_cost[user] < math.inf


@inner_kernel
def _join(state: State, user: int) -> int:
    """Go on the air, perhaps in place of a user of the same AP. Returns that user, _NOBODY or _FAILED."""
    ap, other = state.channels.ap[user], _NOBODY
    up, down = clearest_subchannel(state, _UP, user), clearest_subchannel(state, _DOWN, user)
    crowded = not has_room(state, _UP, up, ap) or not state.cells[ap].places
    if crowded or random(state) < _REPLACE:
        m = up if state.slots[_UP, up, ap, 0] else pick(state, state.slots.shape[1])
        # Where users roam, an AP may fill its units with few subchannels in use, so look on for one that is.
        for _ in range(state.slots.shape[1] if state.candidates[user, 1] - state.candidates[user, 0] > 1 else 0):
            if state.slots[_UP, m, ap, 0]:
                break
            m = (m + 1) % state.slots.shape[1]
        if not state.slots[_UP, m, ap, 0]:
            return _FAILED
        other = occupant(state, _UP, m, ap)
        if not has_room(state, _DOWN, down, ap) or random(state) < _INHERIT_DOWNLINK:
            down = state.radios[_DOWN, other].subchannel
        if not _can_use(state, _DOWN, user, down):
            return _FAILED
        _go_off_air(state, other)
    if not has_room(state, _DOWN, down, ap):
        return _FAILED
    attach(state, _UP, user, up, jitter(state, _JOIN_JITTER), 0.0)
    attach(state, _DOWN, user, down, jitter(state, _JOIN_JITTER), 0.0)
    return other


@inner_kernel
def cost_change(state: State, limit: float) -> float:
    """Re-cost the users whom the move touched, and return how much the total rose, or infinity past `limit`."""
    entries, total = state.control[0].entries, 0.0
    # Those who only hear more interference come last: they cannot gain, so the count can stop early.
    for losers in (False, True):
        for index in range(entries):
            entry = state.journal[index]
            radio, record = state.radios[entry.link, entry.user], state.users[entry.user]
            bystander = radio.subchannel == entry.radio.subchannel and radio.power_w == entry.radio.power_w
            if losers != (bystander and radio.noise_w > entry.radio.noise_w):
                continue
            if losers and total >= limit:
                return math.inf
            if not bystander and record.touched == _BOTH_LINKS:
                update_rate(state, 1 - entry.link, entry.user)  # a newcomer's other rate is stale too
            update_rate(state, entry.link, entry.user)
            cost, units = record.cost, edge_units(state, entry.user)
            respond_to_move(state.risk, state, entry.user)
            total += record.cost - cost
            cell = state.cells[state.channels.ap[entry.user]]
            if cell.slope_up or cell.price:
                excess, more = cell.used + cell.change - cell.supply, edge_units(state, entry.user) - units
                cell.change += more
                total += _crowding(cell, excess + more) - _crowding(cell, excess)
    return total


@inner_kernel
def _crowding(cell: Cell, excess_units: float) -> float:
    """What the price misses: it would rise as an AP's users ask for more, and fall (to zero) as they ask less.

    It is the integral of that change in price over x, the units past the supply: slope_up x^2 / 2 above it, and
    slope_down x^2 / 2 below it, down to the x at which the price is zero.
    """
    if excess_units >= 0:
        return cell.slope_up * excess_units**2 / 2
    sloped = max(excess_units, -cell.price / cell.slope_down) if cell.slope_down else excess_units
    return cell.slope_down * sloped**2 / 2 - cell.price * (excess_units - sloped)
