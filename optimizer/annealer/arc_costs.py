"""An arc's cost: what a user would add to the total on a subchannel, at a good power for it there. Nothing is changed.

arc_cost(p) = cost(s_per_bit at p) + sum of harm_j,  over the neighbours j who are there already
rise_j      = p rise_per_w_j,  so that j's SINR is divided by 1 + rise_j
harm_j      = price_j rise_j  while the rise is slight, and else j's new cost less its present one
price_j     = weight_j s_per_bit_j elasticity_j,  which is j's interference price

The weight is the slope of j's cost in its time for a bit, and the elasticity is -d ln(s_per_bit) / d ln(SINR).
"""

import math

import numpy as np

from optimizer.annealer.faded_links import Record
from optimizer.annealer.interference import lowest_ap
from optimizer.annealer.state import State
from optimizer.annealer.updates import feasible_power_w, link_time_and_energy
from optimizer.compiled import inner_kernel
from optimizer.costs.best_response import DEADLINE_MARGIN, best_response
from optimizer.costs.rates import is_weaker, nats_per_hz
from optimizer.radio.channels import UPLINK, gain

# A user who is on the subchannel already. A rise is a newcomer's interference, over all that the user has now.
NEIGHBOUR = np.dtype(
    [
        ("user", "i8"),
        ("ap", "i8"),
        ("power_w", "f8"),
        ("gain", "f8"),  # between it and the newcomer's AP
        ("per_noise_w", "f8"),
        ("sinr", "f8"),
        ("price", "f8"),  # its interference price: the slope of its cost in the rise
        ("headroom", "f8"),  # the rise past which it cannot meet its target
        ("rise_per_w", "f8"),
    ]
)
_SLIGHT = 0.05  # a rise
_NEWTON_STEPS, _LONGEST_STEP = 3, 1.4
_CONVERGED = 0.3  # a step that changes the power by less than this share is the last
_HALVED = 0.5  # of a neighbour's SINR: past this its interference price is taken anew
_NUDGE, _MOST_GAIN = 0.01, 0.1  # for a slope: the share by which a link is sped up, and of the cost that this may save
_CLEAR = 1 + 1e-9  # of a deadline, so that rounding does not cross it


@inner_kernel
def arc_cost(state: State, link: int, user: int, m: int, held: bool, neighbours: np.ndarray) -> tuple[float, float]:
    """For a user who is off this link: its own cost on `m` with its harm to the neighbours, and the power."""
    radio, band, ap = state.radios[link, user], state.bands[link], state.channels.ap[user]
    own_gain, noise_w, gentle_w = gain(state.channels, link, user, ap, m), radio.floor_w, math.inf
    cell, mine = -1, 0.0
    for index in range(len(neighbours)):
        each, incoming, outgoing = neighbours[index], 1.0, 1.0
        if each.ap != cell:
            cell, mine = each.ap, own_gain if each.ap == ap else gain(state.channels, link, user, each.ap, m)
        if cell == ap:
            cancels = is_weaker(each.gain, each.user, own_gain, user) != (link == UPLINK)
            incoming, outgoing = (band.sic_residual, 1.0) if cancels else (1.0, band.sic_residual)
        noise_w += incoming * each.power_w * (each.gain if link == UPLINK else mine)
        each.rise_per_w = outgoing * each.per_noise_w * (mine if link == UPLINK else each.gain)
        if each.rise_per_w * gentle_w > each.headroom:
            gentle_w = each.headroom / each.rise_per_w
    sinr_per_w = own_gain / noise_w
    low_w = feasible_power_w(state, link, own_gain, 0.0)
    high_w = max(min(band.max_power_w, band.top_sinr / sinr_per_w), low_w)
    start_w = radio.power_w * math.sqrt(radio.gain / radio.noise_w / sinr_per_w)
    smooth_w = _balanced_power_w(state, link, user, neighbours, sinr_per_w, start_w, low_w, high_w)
    # Slopes miss the deadlines. So also try enough power for the user's own, and little enough for the neighbours'.
    enough_w, least, best_w = state.users[user].least_sinr / sinr_per_w, math.inf, smooth_w
    for power_w, worth_trying in (
        (smooth_w, True),
        (enough_w, smooth_w < enough_w <= high_w),
        (gentle_w, low_w <= gentle_w < smooth_w),
        (radio.power_w, held),
    ):
        if not worth_trying:
            continue
        cost = _total(state, link, user, neighbours, sinr_per_w, power_w)
        if cost < least:
            least, best_w = cost, power_w
    return least, best_w


@inner_kernel
def _cost_with(state: State, link: int, user: int, s_per_bit: float, power_w: float) -> float:
    """The user's best response, if this link were so."""
    other, least = state.radios[1 - link, user], math.inf
    for index in range(state.first_option[user], state.first_option[user + 1]):
        option = state.options[index]
        if option.least_cost >= least:
            break
        here_s = s_per_bit * (option.upload_bits if link == UPLINK else option.result_bits)
        there_s = other.s_per_bit * (option.result_bits if link == UPLINK else option.upload_bits)
        link_j = power_w * here_s + other.power_w * there_s
        least = min(least, best_response(option, state.edge, here_s + there_s, link_j, state.control[0].smoothing)[0])
    return least


@inner_kernel
def linearize(state: State, link: int, user: int) -> None:
    """Note how the user's cost follows this link. It holds while the other link stays as it is."""
    radio, record, band = state.radios[link, user], state.users[user], state.bands[link]
    option = state.options[record.option]
    bits = option.upload_bits if link == UPLINK else option.result_bits
    room_s = option.deadline_s * (1 - DEADLINE_MARGIN) - option.margin_s - option.device_s - option.wired_s
    room_s += bits * radio.s_per_bit - link_time_and_energy(state, user, record.option)[0]
    record.linear_s = (room_s - option.unit_s / option.prompt_speedup) / bits
    record.weight = bits * (option.per_s + option.per_j * (radio.power_w + option.radio_power_w))
    if radio.s_per_bit > record.linear_s:
        faster = _cost_with(state, link, user, (1 - _NUDGE) * radio.s_per_bit, radio.power_w)
        # Just past a deadline, the difference holds the penalty's step, which is no slope.
        saved = min(record.cost - faster, _MOST_GAIN * record.cost)
        record.weight = max(record.weight, saved / (_NUDGE * radio.s_per_bit))
    room_s -= option.unit_s / option.max_speedup
    record.least_sinr = math.inf
    if room_s > 0 and option.per_late:
        record.least_sinr = band.snr_gap * math.expm1(math.log(2) * bits / (band.width_hz * room_s)) * _CLEAR


@inner_kernel
def list_neighbours(state: State, link: int, ap: int, m: int, neighbours: np.ndarray) -> int:
    """Fill in those whom a newcomer to this AP and subchannel would meet, and return how many."""
    band, count = state.bands[link], 0
    for word in range(state.near.shape[1]):
        bits = state.near[ap, word] & state.busy[link, m, word]
        while bits:
            n, bits = lowest_ap(word, bits), bits & (bits - 1)
            for slot in range(1, state.slots[link, m, n, 0] + 1):
                user, each = state.slots[link, m, n, slot], neighbours[count]
                radio, record = state.radios[link, user], state.users[user]
                each.user, each.ap, each.power_w, each.per_noise_w = user, n, radio.power_w, 1 / radio.noise_w
                each.gain = radio.gain if n == ap else gain(state.channels, link, user, ap, m)
                each.sinr = radio.power_w * radio.gain * each.per_noise_w
                each.price = record.weight * radio.s_per_bit * _elasticity(band, each.sinr, radio.s_per_bit)
                each.headroom = each.sinr / record.least_sinr - 1 if each.sinr >= record.least_sinr else math.inf
                count += 1
    return count


@inner_kernel
def _s_per_bit(band: Record, sinr: float) -> float:
    return math.log(2) / (band.width_hz * nats_per_hz(min(sinr, band.top_sinr) / band.snr_gap))


@inner_kernel
def _elasticity(band: Record, sinr: float, s_per_bit: float) -> float:
    """-d ln(time) / d ln(SINR), below the cap."""
    return sinr / (sinr + band.snr_gap) * s_per_bit * band.width_hz * (1 / math.log(2))


@inner_kernel
def _balanced_power_w(
    state: State,
    link: int,
    user: int,
    neighbours: np.ndarray,
    sinr_per_w: float,
    power_w: float,
    low_w: float,
    high_w: float,
) -> float:
    """Where more power costs the user and its neighbours what it saves the user, by Newton's method in ln(power)."""
    band, option = state.bands[link], state.options[state.users[user].option]
    per_w = option.per_j * (option.upload_bits if link == UPLINK else option.result_bits)
    weight = max(state.users[user].weight - per_w * state.radios[link, user].power_w, 0.0)
    power_w = min(max(power_w, low_w), high_w)
    for _ in range(_NEWTON_STEPS):
        sinr = power_w * sinr_per_w
        s_per_bit = _s_per_bit(band, sinr)
        elasticity, spent = _elasticity(band, sinr, s_per_bit), per_w * power_w * s_per_bit
        saved = (weight * s_per_bit + spent) * elasticity
        slope, bend = spent - saved, spent + 2 * saved * elasticity
        for index in range(len(neighbours)):
            each = neighbours[index]
            unharmed, price, steeper = 1 / (1 + each.rise_per_w * power_w), each.price, 0.0
            if unharmed < _HALVED:  # a slower link has a higher price
                slowed = _s_per_bit(band, each.sinr * unharmed)
                steeper = _elasticity(band, each.sinr * unharmed, slowed)
                price = state.users[each.user].weight * slowed * steeper
            harm = price * (1 - unharmed)
            slope, bend = slope + harm, bend + harm * (unharmed + 2 * steeper)
        step = min(max(-slope / (bend + 1e-300), -_LONGEST_STEP), _LONGEST_STEP)
        before_w, power_w = power_w, min(max(power_w * (2 + step) / (2 - step), low_w), high_w)  # about e^step
        if abs(power_w - before_w) < _CONVERGED * power_w:
            break
    return power_w


@inner_kernel
def _total(state: State, link: int, user: int, neighbours: np.ndarray, sinr_per_w: float, power_w: float) -> float:
    band = state.bands[link]
    total = _cost_with(state, link, user, _s_per_bit(band, power_w * sinr_per_w), power_w)
    for index in range(len(neighbours)):
        each = neighbours[index]
        rise = each.rise_per_w * power_w
        if rise < min(_SLIGHT, each.headroom):
            total += each.price * rise
            continue
        record, s_per_bit = state.users[each.user], _s_per_bit(band, each.sinr / (1 + rise))
        if s_per_bit < record.linear_s:
            total += record.weight * (s_per_bit - state.radios[link, each.user].s_per_bit)
        else:
            total += _cost_with(state, link, each.user, s_per_bit, each.power_w) - record.cost
    return total
