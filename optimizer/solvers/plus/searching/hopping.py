"""Basin hopping, for a handful of users.

With so few, the best plan often has other subchannels and other powers at once, and annealing freezes before it gets
there. A hop forces a few changes and favours some users' deadlines over others'. It tunes all powers to suit, and only
then judges the result.
"""

import math

import numpy as np

from optimizer.solvers.plus.bookkeeping.arrays import ALL_MOVES, Shares
from optimizer.solvers.plus.searching.search import Search

_KICKS, _POWERS = Shares(hand_over=0.5, retune=0, leave=0.15), Shares(hand_over=0, retune=1, leave=0)
_KICK_ENDS, _SCRAMBLE = 0.3, 0.2  # the chances that a forced change is the last, and that all powers are shaken
_ONE_KICK_FEWER = 0.3  # a chance, so that some hops change only the favours
_LEAST_GRACE, _GRACE_RANGE = 0.05, 30  # a hop's grace is drawn evenly in its logarithm
_POLISHING, _POLISH_MOVES = np.geomspace(1e-3, 1e-7, 4), 150  # temperatures, and moves for each user at each
_SCRAMBLE_MOVES = 20
_FAVOURS = 0.0, 1.0, 1.0, 3.0  # factors on the penalty for being late
_MOVES, _WARM, _COOL = 30, 3e-3, 3e-4  # for each user in a stage of tuning, and the temperatures
_FREE = 0.3  # the chance that the middle stage may change subchannels too
_WANDER = 0.05  # hops go on from a plan that is about this much dearer


class Hopper:
    """Temperatures here are shares of the mean cost."""

    def __init__(self, search: Search, movers: np.ndarray, uplink_share: float, seed: int) -> None:
        self._search, self._movers, self._uplink_share = search, movers, uplink_share
        self._rng = np.random.default_rng(seed % 2**64)
        self._held = self._best = self._search.snapshot()

    def play(self, hops: int) -> None:
        """Then leave the search at the best plan so far, finely tuned."""
        for _ in range(hops):
            self._hop()
        for temperature in _POLISHING:
            self._search.restore(self._best)
            self._tune(_POLISH_MOVES, temperature, 10 * temperature, _POWERS)
            self._judge()
        self._search.restore(self._best)

    def _hop(self) -> None:
        search, rng = self._search, self._rng
        search.restore(self._held)
        if rng.random() < _SCRAMBLE:
            self._tune(_SCRAMBLE_MOVES, math.inf, 0.0, _POWERS)
        for _ in range(rng.geometric(_KICK_ENDS) - (rng.random() < _ONE_KICK_FEWER)):
            search.try_moves(self._movers, 1, math.inf, self._uplink_share, _KICKS)
        grace = _LEAST_GRACE * _GRACE_RANGE ** rng.random()
        with search.favouring(rng.choice(_FAVOURS, search.problem.users)):
            self._tune(_MOVES, _WARM, grace, _POWERS)
            self._tune(_MOVES, _WARM / 2, grace / 6, ALL_MOVES if rng.random() < _FREE else _POWERS)
        self._tune(_MOVES, _COOL, 10 * _COOL, _POWERS)
        self._judge()

    def _tune(self, moves_each: int, temperature: float, grace: float, shares: Shares) -> None:
        search = self._search
        search.estimate()
        search.soften(grace)
        movers = np.flatnonzero(search.on_air) if shares is _POWERS else self._movers
        temperature *= self._best.cost + 1e-300
        search.try_moves(movers, moves_each * len(movers), temperature, self._uplink_share, shares)

    def _judge(self) -> None:
        self._search.settle()
        if self._search.cost < self._held.cost * (1 + _WANDER * self._rng.exponential()):
            self._held = self._search.snapshot()
        if self._search.cost < self._best.cost:
            self._best = self._search.snapshot()
