"""The two shared queues as the search models them, each from sums over an AP's users.

A scheduled link is a processor-sharing queue. A request meets k others on average, whose number is geometric, so

groups = E[ceil((1 + others) / m)] = 1 / (1 - (k / (1 + k))^m),   with m for `users_per_subchannel`

A pool is a queue for c servers, in which no wait passes the deadline: `stream_cost`'s formula, with

alpha = rho^(sqrt(2 (c + 1)) - 1),   theta = 2 c (1 - rho) / (S (ca^2 + cs^2))

The first is Sakasegawa's approximation of Erlang C. S is the mean service time, and ca and cs are the coefficients of
variation of the arrivals and of the service.
"""

import math
from typing import NamedTuple

import numpy as np

from optimizer.annealer.faded_links import Record
from optimizer.annealer.stream_cost import NEARLY_FULL, STEEPEST, Waits, bounded_wait
from optimizer.compiled import inner_kernel
from optimizer.costs.scheduled_rates import Band, ergodic_bits_per_hz

# What each user adds to its AP's sums. Those of a link are followed by the downlink's.
USERS, UNITS = 0, 1  # the second of reserved units
CROWD, FEEDBACK, PER_CROWD = 2, 4, 6  # its share of time on the air, that share's slope in k, and its cost's slope
# For the pool, times its requests a second: 1, the service time, its square, and so on.
RATE, WORK, WORK_SQUARED, HELD, HELD_SQUARED, BURST, PATIENCE = range(8, 15)
UNIT_WORK, ALIKE_WORK = 15, 16  # the service time times its units; and times its share of the pool were all like it
# For the pool, once for each user: 1, its slack, and what waiting, overrunning, being late and being dropped cost it.
WAITING, SLACK, SLACK_SQUARED, PER_S, PER_OVERRUN_S, PER_LATE, PER_DROP = range(17, 24)
SUMS = 24

PERIODIC_BURST = 0.4  # ca^2 of several periodic streams together, over the time of a wait
_UNAVERAGED = 0.7  # of the deviation in the number on the air: the rest averages out over a transfer
_STRANDED = 0.4  # of a request's units: where sizes are mixed, so many stay idle while the first in the queue waits
_MIXED = 0.2  # of a request's units: a deviation in the units that are running from which sizes count as mixed
_SLOWEST_S_PER_BIT = 1e6


class LinkTime(NamedTuple):
    """As the annealer's record of a link."""

    s_per_bit: float
    usual_s_per_bit: float
    usual_variance: float
    outage_chance: float
    power_w: float


@inner_kernel
def s_per_bit(band: Band, received_w: float, crowd: float, noise_w: float, mate_w: float) -> float:
    """Among `crowd` others. `mate_w` is what is heard of one of the same group, on average."""
    groups = 1 / (1 - (crowd / (1 + crowd)) ** band.group_size)
    mates, rise = max((1 + crowd) / groups - 1, 0.0), groups * mate_w / noise_w
    if rise:  # one who is there for a share of the time takes that share of the bits, not of the SINR
        noise_w *= 1 + mates * rise if mates > 1 else (1 + rise) ** mates
    return min(groups / (band.width_hz * ergodic_bits_per_hz(band, groups * received_w / noise_w)), _SLOWEST_S_PER_BIT)


@inner_kernel
def scheduled_time(band: Band, radio: Record, power_w: float, sums: np.ndarray) -> LinkTime:
    """Among the users in `sums`. A gain that drifts is averaged by Gauss and Hermite's three points."""
    received_w, noise_w, mate_w = power_w * radio.gain, radio.noise_w, radio.mate_w
    crowd, feedback = sums[CROWD + band.link], sums[FEEDBACK + band.link]
    mean = usual = s_per_bit(band, received_w, crowd, noise_w, mate_w)
    more = _UNAVERAGED * math.sqrt(
        crowd * max(1 - crowd / max(sums[USERS], 1.0), 0.0) / max(1 - feedback, 1 / (1 + crowd))
    )
    variance = (s_per_bit(band, received_w, crowd + more, noise_w, mate_w) - usual) ** 2
    if radio.drift:
        step = math.exp(math.sqrt(3) * radio.drift)
        worse = min(s_per_bit(band, received_w / step, crowd, noise_w, mate_w), max(usual, radio.hopeless_s_per_bit))
        better = s_per_bit(band, received_w * step, crowd, noise_w, mate_w)
        mean = (worse + 4 * usual + better) / 6
        variance = variance * (mean / usual) ** 2 + max((worse**2 + 4 * usual**2 + better**2) / 6 - mean**2, 0.0)
    return LinkTime(mean, mean, variance, 0.0, power_w)


class PoolQueue(NamedTuple):
    load: float
    waits: float  # alpha
    decay_per_s: float
    patience_s: float


@inner_kernel
def pool_queue(sums: np.ndarray, own: np.ndarray, supply: float) -> PoolQueue:
    """Of the users in `sums`, and one more."""
    rate_hz, work, unit_work = sums[RATE] + own[RATE], sums[WORK] + own[WORK], sums[UNIT_WORK] + own[UNIT_WORK]
    if not min(rate_hz, work, unit_work) > 1e-12:
        return PoolQueue(0.0, 0.0, 1.0, 0.0)
    held, held_squared = (sums[HELD] + own[HELD]) / rate_hz, (sums[HELD_SQUARED] + own[HELD_SQUARED]) / rate_hz
    mixed = min(math.sqrt(max(held_squared / held**2 - 1, 0.0) * supply / held) / _MIXED, 1.0)
    usable = max(supply - _STRANDED * held_squared / held, held)
    load = (1 - mixed) * (sums[ALIKE_WORK] + own[ALIKE_WORK]) + mixed * unit_work / usable
    idle, servers = 1 - load, max(work / load, 1.0)
    idle = math.copysign(max(abs(idle), NEARLY_FULL), idle)
    variation = (sums[BURST] + own[BURST]) / rate_hz + (sums[WORK_SQUARED] + own[WORK_SQUARED]) * rate_hz / work**2 - 1
    decay_per_s = 2 * servers * idle * rate_hz / (work * max(variation, PERIODIC_BURST))
    waits = math.exp(min((math.sqrt(2 * (servers + 1)) - 1) * math.log(1 - idle), STEEPEST))
    return PoolQueue(1 - idle, waits, decay_per_s, (sums[PATIENCE] + own[PATIENCE]) / rate_hz)


@inner_kernel
def pool_wait(queue: PoolQueue, slack_s: float, patience_s: float) -> Waits:
    patience_s = max(patience_s, queue.patience_s, 1e-9)
    decay_per_s = max(queue.decay_per_s, -STEEPEST / patience_s)
    return bounded_wait(queue.load, queue.waits, decay_per_s, min(slack_s, patience_s), patience_s)


@inner_kernel
def cost_of_waiting(queue: PoolQueue, sums: np.ndarray) -> float:
    """To all the users in `sums`. Half are taken to have a deviation more slack than the mean, and half one less."""
    if sums[WAITING] < 0.5:
        return 0.0
    mean_s, cost = sums[SLACK] / sums[WAITING], 0.0
    deviation_s = math.sqrt(max(sums[SLACK_SQUARED] / sums[WAITING] - mean_s**2, 0.0))
    for side in (-1, 1):
        wait = pool_wait(queue, max(mean_s + side * deviation_s, 0.0), 0.0)
        cost += sums[PER_S] * wait.mean_s + sums[PER_OVERRUN_S] * wait.past_slack_s
        cost += sums[PER_LATE] * wait.late + sums[PER_DROP] * wait.dropped
    return cost / 2
