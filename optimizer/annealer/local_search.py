"""After the annealing: basin hopping for a handful of users, or deadline repair for single late ones.

With few users, the best plan often has other subchannels and other powers at once, and annealing freezes before it gets
there. A hop forces a few changes and weights some users' deadlines above others'. It tunes all powers to suit, and only
then judges the result.

Where one late user is a noticeable share of the whole cost, bringing it in on time often takes many others making room
at once, for no gain until the last of them has. So a repair weights its penalty for a while, and smooths that over the
whole of its overrun.
"""

import math

import numpy as np

from optimizer.annealer.rounds import Rounds
from optimizer.annealer.search import Search
from optimizer.annealer.state import ALL_MOVES, MoveMix

# Basin hopping
_KICKS, _POWERS = MoveMix(hand_over=0.5, retune=0, leave=0.15), MoveMix(hand_over=0, retune=1, leave=0)
_KICK_ENDS, _SCRAMBLE = 0.3, 0.2  # the chances that a forced change is the last, and that all powers are shaken
_ONE_KICK_FEWER = 0.3  # a chance, so that some hops change only the penalties' weights
_LEAST_SMOOTHING, _SMOOTHING_RANGE = 0.05, 30  # a hop's smoothing width is drawn evenly in its logarithm
_POLISHING, _POLISH_MOVES = np.geomspace(1e-3, 1e-7, 4), 150  # temperatures, and moves for each user at each
_SCRAMBLE_MOVES = 20
_PENALTY_FACTORS = 0.0, 1.0, 1.0, 3.0  # factors on the penalty for being late
_MOVES, _WARM, _COOL = 30, 3e-3, 3e-4  # for each user in a stage of tuning, and the temperatures
_FREE = 0.3  # the chance that the middle stage may change subchannels too
_WANDER = 0.05  # hops go on from a plan that is about this much dearer

# Deadline repair
_NOTICEABLE = 0.003  # of the whole cost: one user's penalty
_USER_ROUNDS, _MOST_ROUNDS = 2_000, 12  # so a larger network gets fewer
_TRIES, _TRIES_EACH = 4, 8  # in a round, and for a user in all
_PENALTY_FACTOR, _REACH = 6.0, 1.3  # factors on the penalty, and on the overrun over which it builds up
_WEIGHTED, _COOLING = np.geomspace(0.06, 0.01, 7), np.geomspace(0.008, 5e-5, 6)  # temperatures, weighted and not
_SWEEPS, _SMOOTHING = 2, 10  # at each temperature
_STEP_S = 1e-15  # a ramp that is as good as the step
_SLIGHT = 0.03  # of a deadline: an overrun that cooling will see to


class BasinHopping:
    """Temperatures here are shares of the mean cost."""

    def __init__(self, search: Search, movers: np.ndarray, uplink_share: float, seed: int) -> None:
        self._search, self._movers, self._uplink_share = search, movers, uplink_share
        self._rng = np.random.default_rng(seed % 2**64)
        self._held = self._best = self._search.save()

    def run(self, hops: int) -> None:
        """Then leave the search at the best plan so far, finely tuned."""
        for _ in range(hops):
            self._hop()
        for temperature in _POLISHING:
            self._search.restore(self._best)
            self._tune(_POLISH_MOVES, temperature, 10 * temperature, _POWERS)
            self._accept_or_reject()
        self._search.restore(self._best)

    def _hop(self) -> None:
        search, rng = self._search, self._rng
        search.restore(self._held)
        if rng.random() < _SCRAMBLE:
            self._tune(_SCRAMBLE_MOVES, math.inf, 0.0, _POWERS)
        for _ in range(rng.geometric(_KICK_ENDS) - (rng.random() < _ONE_KICK_FEWER)):
            search.try_moves(self._movers, 1, math.inf, self._uplink_share, _KICKS)
        smoothing = _LEAST_SMOOTHING * _SMOOTHING_RANGE ** rng.random()
        with search.weighted_penalties(rng.choice(_PENALTY_FACTORS, search.problem.users)):
            self._tune(_MOVES, _WARM, smoothing, _POWERS)
            self._tune(_MOVES, _WARM / 2, smoothing / 6, ALL_MOVES if rng.random() < _FREE else _POWERS)
        self._tune(_MOVES, _COOL, 10 * _COOL, _POWERS)
        self._accept_or_reject()

    def _tune(self, moves_each: int, temperature: float, smoothing: float, mix: MoveMix) -> None:
        search = self._search
        search.approximate()
        search.smooth(smoothing)
        movers = np.flatnonzero(search.on_air) if mix is _POWERS else self._movers
        temperature *= self._best.cost + 1e-300
        search.try_moves(movers, moves_each * len(movers), temperature, self._uplink_share, mix)

    def _accept_or_reject(self) -> None:
        self._search.recompute()
        if self._search.cost < self._held.cost * (1 + _WANDER * self._rng.exponential()):
            self._held = self._search.save()
        if self._search.cost < self._best.cost:
            self._best = self._search.save()


class DeadlineRepair:
    def __init__(self, rounds: Rounds) -> None:
        self._rounds, self._search = rounds, rounds.search
        self._tried = np.zeros(rounds.search.problem.users, int)

    def run(self) -> None:
        """Try a few users, and keep each result only if it is cheaper."""
        self._search.recompute()
        for _ in range(_TRIES):
            if (user := self._next()) is None:
                return
            self._try(user)

    def _try(self, user: int) -> None:
        search, before = self._search, self._search.save()
        self._tried[user] += 1
        punctual, weighted = ~self._late(), np.arange(search.problem.users) == user
        # On a ramp, one who can come close to its deadline but not meet it would seem worth its place.
        step_s = np.where(punctual | weighted | ~search.on_air, 0, _STEP_S)
        for temperature in _WEIGHTED:
            weighted |= punctual & self._late(_SLIGHT) & search.on_air  # or the lateness would only be passed on
            reach_s = np.maximum(_REACH * search.overrun_s, _SLIGHT * search.problem.deadline_s)
            with search.weighted_penalties(np.where(weighted, _PENALTY_FACTOR, 1)):
                self._rounds.run(temperature, _SWEEPS, _SMOOTHING * temperature, np.where(weighted, reach_s, step_s))
        for temperature in _COOLING:
            self._rounds.run(temperature, _SWEEPS, _SMOOTHING * temperature, step_s)
        search.recompute()
        if search.cost >= before.cost:
            search.restore(before)

    def _late(self, by_share: float = 1e-9) -> np.ndarray:
        search = self._search
        return np.where(search.on_air, search.overrun_s > by_share * search.problem.deadline_s, search.late_on_device)

    def _next(self) -> int | None:
        """Of those who would be on time alone, and have a place: the least tried, then the one who would gain most."""
        search, state, users = self._search, self._search.state, self._rounds.present()
        gain = search.user_cost[users] - state.options["least_cost"][state.first_option[users]]
        late, on_air, ap = self._late()[users], search.on_air[users], search.problem.ap[users]
        has_place = (state.cells["places"][ap] > 0) | np.isin(ap, ap[late & on_air])  # a late user's will do
        hopeful = late & has_place & (gain > search.problem.weights[1, users] / 2)
        users, gain = users[hopeful], gain[hopeful]
        first = users[np.lexsort((-gain, self._tried[users]))[:1]]
        return int(first[0]) if len(first) and self._tried[first[0]] < _TRIES_EACH else None


def repair_rounds(best_options: np.ndarray, users: int) -> int:
    """How many rounds of `DeadlineRepair` are worth running."""
    noticeable = best_options["per_late"].max() > _NOTICEABLE * users * best_options["least_cost"].mean()
    return min(_USER_ROUNDS // users, _MOST_ROUNDS) if noticeable else 0
