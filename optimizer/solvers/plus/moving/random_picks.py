"""The annealer's random choices."""

import math
from typing import Any

import numpy as np

from optimizer.compiled import inner_kernel
from optimizer.problems.propagation.channels import gain
from optimizer.problems.random_streams import uniform
from optimizer.solvers.plus.bookkeeping.arrays import State
from optimizer.solvers.plus.bookkeeping.hearing import listen

_TRIES = 6
_STRONG_BIAS = 3  # a power of a uniform number; subchannels are ranked by falling gain
_MOST_COMPARED = 4


@inner_kernel
def random(state: State) -> float:
    state.clock[0].draws += 1
    return uniform(state.clock[0].key, state.clock[0].draws)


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
        ratio = own_gain / (state.radios[link, user].floor_w + listen(state, link, user, m, own_gain))
        if ratio > best_ratio:
            best, best_ratio = m, ratio
    return best


@inner_kernel
def occupant(state: State, link: int, m: int, ap: int) -> int:
    return state.slots[link, m, ap, 1 + pick(state, state.slots[link, m, ap, 0])]
