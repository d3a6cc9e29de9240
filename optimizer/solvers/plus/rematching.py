"""One large move: deal an AP's subchannels out again, as an assignment problem.

Take one of the AP's users off each subchannel. If each subchannel then gets at most one of them back, their
costs, with the harm to everyone who stayed, simply add. So the best deal is exact, however long its chains are.
"""

import math

import numpy as np
from scipy.optimize import linear_sum_assignment

from optimizer.compiled import kernel
from optimizer.solvers.plus.moves import occupant, random, rise
from optimizer.solvers.plus.state import State, attach, commit, detach, undo

_CANDIDATES = 20  # subchannels costed for each user, the strongest first
_FOLLOW = 0.5  # power makes up for half of a change in SINR, in dB


def rematch(state: State, link: int, ap: int, temperature: float) -> None:
    users, costs = _withdraw(state, link, ap, temperature)
    _put_back(state, link, users, linear_sum_assignment(costs)[1])


@kernel
def _withdraw(state: State, link: int, ap: int, temperature: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the users taken off, and what each would add to the total on each subchannel."""
    subchannels = state.slots.shape[1]
    users, held, count = np.empty(subchannels, np.int64), np.empty(subchannels, np.int64), 0
    for m in range(subchannels):
        if state.slots[link, m, ap, 0]:
            users[count], held[count] = occupant(state, link, m, ap), m
            detach(state, link, users[count])
            count += 1
    rise(state, math.inf)
    commit(state)
    costs = np.full((count, subchannels), np.inf)
    for row in range(count):
        user = users[row]
        for rank in range(-1, min(_CANDIDATES, state.usable[link, user])):
            m = held[row] if rank < 0 else state.ranking[link, user, rank]
            if rank < 0 or m != held[row]:
                attach(state, link, user, m, 1.0, _FOLLOW if rank >= 0 else 0.0)
                # Gumbel noise makes the cheapest deal a sample at this temperature.
                costs[row, m] = rise(state, math.inf) + temperature * math.log(-math.log(random(state)))
                undo(state)
    return users[:count], costs


@kernel
def _put_back(state: State, link: int, users: np.ndarray, subchannels: np.ndarray) -> None:
    for row in range(len(users)):
        attach(state, link, users[row], subchannels[row], 1.0, _FOLLOW)
    rise(state, math.inf)
    commit(state)
