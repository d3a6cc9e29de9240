"""Bringing late users in on time, where one of them is a noticeable share of the whole cost.

That often takes many others making way at once, for no gain until the last of them has. So a late user's deadline
counts several times for a while, and its penalty falls all the way from where it is.
"""

import numpy as np

from optimizer.solvers.plus.searching.rounds import Rounds

_NOTICEABLE = 0.003  # of the whole cost: one user's penalty
_USER_ROUNDS, _MOST_ROUNDS = 2_000, 12  # so a larger network gets fewer
_TRIES, _TRIES_EACH = 4, 8  # in a round, and for a user in all
_FAVOUR, _REACH = 6.0, 1.3  # factors on the penalty, and on the overrun over which it builds up
_WARM, _COOLING = np.geomspace(0.06, 0.01, 7), np.geomspace(0.008, 5e-5, 6)  # temperatures, with the favour and without
_SWEEPS, _GRACE = 2, 10  # at each temperature
_STEP_S = 1e-15  # a ramp that is as good as the step
_SLIGHT = 0.03  # of a deadline: an overrun that cooling will see to


class Rescuer:
    def __init__(self, rounds: Rounds) -> None:
        self._rounds, self._search = rounds, rounds.search
        self._tried = np.zeros(rounds.search.problem.users, int)

    def play(self) -> None:
        """Try a few users, and keep each result only if it is cheaper."""
        self._search.settle()
        for _ in range(_TRIES):
            if (user := self._next()) is None:
                return
            self._try(user)

    def _try(self, user: int) -> None:
        search, before = self._search, self._search.snapshot()
        self._tried[user] += 1
        punctual, favoured = ~self._late(), np.arange(search.problem.users) == user
        # On a ramp, one who can come close to its deadline but not meet it would seem worth its place.
        step_s = np.where(punctual | favoured | ~search.on_air, 0, _STEP_S)
        for temperature in _WARM:
            favoured |= punctual & self._late(_SLIGHT) & search.on_air  # or the lateness would only be passed on
            reach_s = np.maximum(_REACH * search.overrun_s, _SLIGHT * search.problem.deadline_s)
            with search.favouring(np.where(favoured, _FAVOUR, 1)):
                self._rounds.play(temperature, _SWEEPS, _GRACE * temperature, np.where(favoured, reach_s, step_s))
        for temperature in _COOLING:
            self._rounds.play(temperature, _SWEEPS, _GRACE * temperature, step_s)
        search.settle()
        if search.cost >= before.cost:
            search.restore(before)

    def _late(self, by_share: float = 1e-9) -> np.ndarray:
        search = self._search
        return np.where(search.on_air, search.overrun_s > by_share * search.problem.deadline_s, search.late_at_home)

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


def rescues(favourites: np.ndarray, users: int) -> int:
    """How many rounds of them are worth playing."""
    noticeable = favourites["per_late"].max() > _NOTICEABLE * users * favourites["least_cost"].mean()
    return min(_USER_ROUNDS // users, _MOST_ROUNDS) if noticeable else 0
