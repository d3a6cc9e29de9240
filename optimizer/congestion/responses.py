"""One sweep: each user in turn leaves its AP's sums, makes its best choice against the rest, and joins them again."""

import math
from typing import NamedTuple

import numpy as np

from optimizer.annealer.expected_cost import free_cost, outside_edge
from optimizer.annealer.faded_links import Record
from optimizer.annealer.stream_cost import pipeline, stream_figures
from optimizer.compiled import inner_kernel, kernel
from optimizer.congestion import queues as q
from optimizer.congestion.queues import LinkTime, cost_of_waiting, pool_queue, pool_wait, s_per_bit, scheduled_time
from optimizer.costs.best_response import EdgeLimits, Option
from optimizer.costs.scheduled_rates import Band

ON_DEVICE = -1
HOLD, RETUNE, CHOOSE = range(3)  # what a user may change: nothing; its units and powers; or its AP and split option too

# One link of one association candidate. On reserved subchannels it has a LinkTime, and otherwise the rest.
# The tolls are for being always on the air. Past the hopeless time requests are dropped, and more costs little.
_SCHEDULED = "gain", "drift", "noise_w", "mate_w", "toll", "toll_per_w", "hopeless_s_per_bit"
RADIO = np.dtype([(name, "f8") for name in (*LinkTime._fields, *_SCHEDULED)])
USER = np.dtype(
    [
        ("option", "i8"),
        ("units", "f8"),
        ("power_w", "f8", 2),
        # Its figures at its last turn.
        ("cost", "f8"),
        ("late", "f8"),
        ("regret", "f8"),  # what another AP or split option would save
        ("radio_toll", "f8"),
        ("pool_toll", "f8"),
        ("pool_wait_s", "f8"),
        ("per_noise_w", "f8", 2),  # what more interference would cost it, and through it the others
        ("per_mate_w", "f8", 2),
    ],
    align=True,
)

_LEVELS, _HALVINGS = 4, 4  # of the search for the units
_STEP = 0.05  # relative, for slopes
_WORTH_A_CHANGE = 1e-4  # of the cost; less would only be the model's noise
_INFEASIBLE = 1e9  # the cost of a reserved unit that the AP does not have


class Game(NamedTuple):
    edge: EdgeLimits
    bands: tuple[Band, Band]
    scheduled: bool
    slot_s: float
    compute_variance: float
    power_range_w: np.ndarray  # [link, 2]
    options: np.ndarray  # by association candidate, then by least cost
    first_option: np.ndarray  # [candidates + 1]
    first_candidate: np.ndarray  # [users + 1]
    ap: np.ndarray  # [candidates]
    handover_cost: np.ndarray  # [candidates]
    radios: np.ndarray  # [link, candidates] of RADIO
    streams: np.ndarray  # [users] of STREAM
    local_cost: np.ndarray  # [users]; infinite for one who must offload
    users: np.ndarray  # [users] of USER
    added: np.ndarray  # [users, SUMS]
    sums: np.ndarray  # [aps, SUMS]
    supply: np.ndarray  # [aps], of units
    unit_price: np.ndarray  # [aps], of reserved units


class Rules(NamedTuple):
    """Of one sweep."""

    freedom: int = HOLD
    pool_factor: float = 1.0  # on the pools' tolls
    power_step: float = 1.0  # a ratio
    price_slope: float = 1.0  # how a reserved unit's price rises with the share of the supply that is taken
    within_supply: bool = False
    units: float = 0.0  # if not 0, each request takes the part of its pool that is nearest to this many


class Choice(NamedTuple):
    total: float  # with the tolls
    option: int
    units: float
    up: LinkTime
    down: LinkTime


@kernel
def sweep(game: Game, rules: Rules, order: np.ndarray) -> None:
    for user in order:
        _turn(game, rules, user)


@inner_kernel
def _turn(game: Game, rules: Rules, user: int) -> None:
    record, nothing = game.users[user], LinkTime(0.0, 0.0, 0.0, 0.0, 0.0)
    best = kept = Choice(game.local_cost[user], ON_DEVICE, 0.0, nothing, nothing)
    own, held = game.first_candidate[user], record.option
    if held != ON_DEVICE:
        own = game.options[held].user
        _add(game, user, own, -1.0)
        up, down = _link(game, 0, own, record.power_w[0]), _link(game, 1, own, record.power_w[1])
        kept = Choice(math.inf, held, record.units, up, down)
        if rules.freedom != HOLD:
            kept = _with_best_units(game, rules, user, kept)
            best = kept if kept.total * (1 - _WORTH_A_CHANGE) < best.total else best
    for candidate in range(game.first_candidate[user], game.first_candidate[user + 1] * (rules.freedom != HOLD)):
        up = _link(game, 0, candidate, record.power_w[0] if candidate == own else game.power_range_w[0, 1])
        down = _link(game, 1, candidate, record.power_w[1] if candidate == own else game.power_range_w[1, 1])
        for index in range(game.first_option[candidate], game.first_option[candidate + 1] * (up.s_per_bit > 0)):
            option, enough = game.options[index], best.total * (1 - _WORTH_A_CHANGE)
            if option.least_cost >= enough:
                break
            least = free_cost(option, outside_edge(option, up, down, 0.0)) + _radio_toll(game, user, option, up, down)
            if least < enough and index != held:
                other = _with_best_units(game, rules, user, Choice(math.inf, index, 0.0, up, down))
                best = other if other.total < enough else best
    if rules.freedom != HOLD:
        record.regret = kept.total - best.total if best.option != held else 0.0
    best = best if rules.freedom == CHOOSE else kept
    if best.option != ON_DEVICE and game.scheduled and rules.freedom != HOLD:
        best = _with_best_powers(game, rules, user, best)
    record.option, record.units = best.option, best.units
    if best.option != ON_DEVICE:
        _join(game, rules, user, best)


@inner_kernel
def _add(game: Game, user: int, candidate: int, sign: float) -> None:
    sums = game.sums[game.ap[candidate]]
    for column in range(q.SUMS):
        sums[column] = max(sums[column] + sign * game.added[user, column], 0.0)


@inner_kernel
def _link(game: Game, link: int, candidate: int, power_w: float) -> LinkTime:
    radio, sums = game.radios[link, candidate], game.sums[game.ap[candidate]]
    if game.scheduled:
        return scheduled_time(game.bands[link], radio, power_w, sums)
    return LinkTime(radio.s_per_bit, radio.usual_s_per_bit, radio.usual_variance, radio.outage_chance, radio.power_w)


@inner_kernel
def _with_best_units(game: Game, rules: Rules, user: int, choice: Choice) -> Choice:
    """Its own and a few levels; steps around the best, halved each time; and then the nearest that divide a pool."""
    _, index, units, up, down = choice
    option, ap = game.options[index], game.ap[game.options[index].user]
    low, high, supply = game.edge.min_units, option.max_units, game.supply[ap]
    pooled = game.streams[user].pooled and not option.cloud
    if rules.within_supply and not (pooled or option.cloud):
        high = max(min(high, supply - game.sums[ap, q.UNITS]), low)
    if rules.units and pooled:
        low = high = min(max(supply / max(np.rint(supply / rules.units), 1.0), low), high)
    step, least, found = (high / low) ** (1 / (_LEVELS - 1)), math.inf, low
    for trial in range(-1, _LEVELS + 2 * _HALVINGS + 2 * pooled if high > low else 1):
        side = (trial - _LEVELS) % 2
        if trial < _LEVELS:
            units = units if trial < 0 else min(low * step**trial, high)
        elif trial < _LEVELS + 2 * _HALVINGS:
            step = step if side else math.sqrt(step)
            units = found * step if side else found / step
        else:
            units = supply / (_at_once(supply, found) + side)
        if low <= units <= high:
            total = _total(game, rules, user, index, units, up, down)
            least, found = (total, units) if total < least else (least, found)
    return Choice(least, index, found, up, down)


@inner_kernel
def _at_once(supply: float, units: float) -> float:
    return max(np.floor(supply / units * (1 + 1e-9)), 1.0)


@inner_kernel
def _with_best_powers(game: Game, rules: Rules, user: int, best: Choice) -> Choice:
    """One step on each link."""
    least, up, down = math.inf, best.up, best.down
    for trial in range(5):  # as it is; then each link, down and up
        link, tried_up, tried_down = max(trial - 1, 0) // 2, up, down
        if trial:
            before_w, (low_w, high_w) = (best.down if link else best.up).power_w, game.power_range_w[link]
            power_w = min(max(before_w * rules.power_step ** (-1 if trial % 2 else 1), low_w), high_w)
            if power_w == before_w:
                continue
            time = _link(game, link, game.options[best.option].user, power_w)
            tried_up, tried_down = (up, time) if link else (time, down)
        total = _total(game, rules, user, best.option, best.units, tried_up, tried_down)
        if total < least:
            least, up, down = total, tried_up, tried_down
    return Choice(least, best.option, best.units, up, down)


@inner_kernel
def _duty(game: Game, stream: Record, option: Option, link: int, s_per_bit: float) -> float:
    """The share of slots in which it is on the air."""
    airtime_s = (option.result_bits if link else option.upload_bits) * s_per_bit + game.slot_s
    return min(airtime_s / max(1 / stream.rate_hz, option.device_s), 1.0)


@inner_kernel
def _radio_toll(game: Game, user: int, option: Option, up: LinkTime, down: LinkTime) -> float:
    toll = 0.0
    for link in range(2 * game.scheduled):
        time, radio = down if link else up, game.radios[link, option.user]
        duty = _duty(game, game.streams[user], option, link, time.s_per_bit)
        toll += duty * (radio.toll + radio.toll_per_w * time.power_w)
    return toll


@kernel
def _total(game: Game, rules: Rules, user: int, index: int, units: float, up: LinkTime, down: LinkTime) -> float:
    """The cost with the tolls. It leaves its parts in the user's record, and the edge's sums in the user's row."""
    option, stream, record, own = game.options[index], game.streams[user], game.users[user], game.added[user]
    speedup, ap = units**game.edge.exponent, game.ap[option.user]
    rest = outside_edge(option, up, down, game.compute_variance)
    line = pipeline(option, stream, rest, up, down)
    record.cost, record.late = stream_figures(option, stream, line, speedup, 0.0)
    record.pool_toll = record.pool_wait_s = payment = 0.0
    for column in range(q.SUMS):
        own[column] = 0
    if stream.pooled and not option.cloud:
        alone_s = rest.usual_s + rest.delay_s[0] + rest.delay_s[1] + option.unit_s / speedup
        _wait_for_pool(game, user, option, units, speedup, line.before_edge_s, alone_s)
        record.pool_toll *= rules.pool_factor
    elif not option.cloud and game.supply[ap] < math.inf:
        own[q.UNITS], payment = units, _unit_payment(game, rules, ap, units)
    record.radio_toll = _radio_toll(game, user, option, up, down)
    return record.cost + record.radio_toll + record.pool_toll + payment + game.handover_cost[option.user]


@inner_kernel
def _wait_for_pool(
    game: Game, user: int, option: Option, units: float, speedup: float, before_s: float, alone_s: float
) -> None:
    stream, record, own, ap = game.streams[user], game.users[user], game.added[user], game.ap[option.user]
    sums, supply, edge_s = game.sums[ap], game.supply[ap], option.unit_s / speedup
    others_cost = cost_of_waiting(pool_queue(sums, own, supply), sums)
    rate_hz = 1 / max(1 / stream.rate_hz, option.device_s, before_s - option.device_s)
    patience_s, slack_s = max(option.deadline_s - before_s, 0.0), max(option.deadline_s - alone_s, 0.0)
    own[q.RATE], own[q.WORK], own[q.PATIENCE] = rate_hz, rate_hz * edge_s, rate_hz * patience_s
    own[q.WORK_SQUARED] = rate_hz * edge_s**2 * (1 + game.compute_variance)
    own[q.UNIT_WORK], own[q.ALIKE_WORK] = rate_hz * edge_s * units, rate_hz * edge_s / _at_once(supply, units)
    own[q.HELD], own[q.HELD_SQUARED] = rate_hz * units, rate_hz * units**2
    own[q.BURST] = rate_hz * (1.0 if stream.poisson else q.PERIODIC_BURST)
    instead_s = max(before_s + stream.local_s - alone_s, 0.0)
    own[q.WAITING], own[q.SLACK], own[q.SLACK_SQUARED] = 1.0, slack_s, slack_s**2
    own[q.PER_S] = option.per_s + record.late * option.per_overrun_s
    own[q.PER_OVERRUN_S], own[q.PER_LATE] = (
        (1 - record.late) * option.per_overrun_s,
        (1 - record.late) * option.per_late,
    )
    own[q.PER_DROP] = stream.local_cost + (option.per_s + option.per_overrun_s) * instead_s
    queue = pool_queue(sums, own, supply)
    # A request for more units than the usual also waits for those that are running to end.
    larger = max(units - sums[q.HELD] / sums[q.RATE], 0.0) / supply if sums[q.WAITING] > 0.5 else 0.0
    draining_s = larger * sums[q.WORK] / sums[q.RATE] * min(sums[q.WORK], 1.0) if larger else 0.0
    wait = pool_wait(queue, max(slack_s - draining_s, 0.0), patience_s)
    record.pool_wait_s, record.pool_toll = (
        wait.mean_s + draining_s,
        max(cost_of_waiting(queue, sums) - others_cost, 0.0),
    )
    late = max(wait.late, min(sums[q.WORK], 1.0) * (1 - math.exp(-draining_s / (slack_s + 1e-12))) ** 2)
    record.cost += own[q.PER_S] * record.pool_wait_s + own[q.PER_OVERRUN_S] * wait.past_slack_s
    record.cost += own[q.PER_LATE] * late + own[q.PER_DROP] * wait.dropped
    record.late += (1 - record.late) * late


@inner_kernel
def _unit_payment(game: Game, rules: Rules, ap: int, units: float) -> float:
    """The augmented Lagrangian's: the price rises with each unit that is taken."""
    slope, over = rules.price_slope / game.supply[ap], game.sums[ap, q.UNITS] - game.supply[ap]
    before, after = max(game.unit_price[ap] + slope * over, 0.0), max(game.unit_price[ap] + slope * (over + units), 0.0)
    lacking = rules.within_supply and over + units > 1e-10 * game.supply[ap]
    return (after**2 - before**2) / (2 * slope) + _INFEASIBLE * lacking * min(over + units, units)


@inner_kernel
def _join(game: Game, rules: Rules, user: int, choice: Choice) -> None:
    """Note its figures and how they follow the others' load, and add it to its AP's sums."""
    record, own, option = game.users[user], game.added[user], game.options[choice.option]
    sums, slower = game.sums[game.ap[option.user]], 1 + _STEP
    up_cost = up_total = down_cost = down_total = total = 0.0
    for link in range(2 if not game.scheduled else 0, 3):  # with each link slower, and last as it is
        up, down = _scaled(choice.up, slower if link == 0 else 1.0), _scaled(choice.down, slower if link == 1 else 1.0)
        total = _total(game, rules, user, choice.option, choice.units, up, down) - record.pool_toll
        up_cost, up_total = (record.cost, total) if link == 0 else (up_cost, up_total)
        down_cost, down_total = (record.cost, total) if link == 1 else (down_cost, down_total)
    own[q.USERS], record.power_w[0], record.power_w[1] = 1.0, choice.up.power_w, choice.down.power_w
    for link in range(2 * game.scheduled):
        time, band, radio = choice.down if link else choice.up, game.bands[link], game.radios[link, option.user]
        # Slopes in the logarithm of the link's time.
        per_time = max((down_cost if link else up_cost) - record.cost, 0.0) / _STEP
        with_toll = max((down_total if link else up_total) - total, 0.0) / _STEP
        received_w, crowd, noise_w, mate_w = (
            time.power_w * radio.gain,
            sums[q.CROWD + link],
            radio.noise_w,
            radio.mate_w,
        )
        now, more, more_w = s_per_bit(band, received_w, crowd, noise_w, mate_w), _STEP * (1 + crowd), _STEP * noise_w
        by_crowd = max(s_per_bit(band, received_w, crowd + more, noise_w, mate_w) / now - 1, 0.0) / more
        by_noise = (s_per_bit(band, received_w, crowd, noise_w + more_w, mate_w) / now - 1) / more_w
        more_w += _STEP * mate_w
        by_mate = (s_per_bit(band, received_w, crowd, noise_w, mate_w + more_w) / now - 1) / more_w
        duty, stream = _duty(game, game.streams[user], option, link, time.s_per_bit), game.streams[user]
        own[q.CROWD + link], own[q.PER_CROWD + link] = duty, per_time * by_crowd
        own[q.FEEDBACK + link] = (_duty(game, stream, option, link, time.s_per_bit * slower) - duty) / _STEP * by_crowd
        record.per_noise_w[link], record.per_mate_w[link] = with_toll * by_noise, with_toll * by_mate
    _add(game, user, option.user, 1.0)


@inner_kernel
def _scaled(time: LinkTime, factor: float) -> LinkTime:
    usual, variance = time.usual_s_per_bit * factor, time.usual_variance * factor**2
    return LinkTime(time.s_per_bit * factor, usual, variance, time.outage_chance, time.power_w)
