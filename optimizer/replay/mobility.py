"""Where each user is at any time, and how far it has come."""

from typing import NamedTuple

import numpy as np

from optimizer.problems.problem import Problem
from optimizer.problems.traffic import Mobility, Paths
from optimizer.radio.channels import places_in_cells_m
from optimizer.random_streams import uniforms, user_keys

_RETURN_M = 0.1  # what a return at another place counts as: enough for new fading, and too little to pass for speed


class Stays(NamedTuple):
    """A row for each time that a user comes."""

    user: np.ndarray
    enter_s: np.ndarray
    leave_s: np.ndarray


class InPlace:
    """Users who keep their places. Their fading still changes as if they moved at `speed_mps`.

    Attributes:
        enter_s, leave_s: [users], when each first comes and last goes.
    """

    def __init__(self, everyone: Problem) -> None:
        assert everyone.traffic
        self._first_m, self._speed_mps = everyone.places_m, everyone.traffic.speed_mps
        self.enter_s, self.leave_s = np.zeros(everyone.users), np.full(everyone.users, np.inf)

    def stays(self) -> Stays:
        return Stays(np.arange(len(self.enter_s)), self.enter_s, self.leave_s)

    def away(self, users: np.ndarray, times_s: np.ndarray | float) -> np.ndarray:
        """A mask of those who have left by then, and will return."""
        return np.zeros(len(users), bool)

    def places_m(self, time_s: float) -> np.ndarray:
        """[users, 2]. Ask in the order of time."""
        return self._first_m

    def travelled_m(self, time_s: float) -> np.ndarray:
        return self._speed_mps * time_s


class Waypoints(InPlace):
    """Each goes straight to a waypoint at its own speed, and on to the next without a pause.

    A waypoint is drawn as a user's first place is: anywhere in the cells, or in that of the AP which it names.
    """

    def __init__(self, mobility: Mobility, seed: int) -> None:
        super().__init__(everyone := mobility.everyone)
        self._mobility, self._keys = mobility, user_keys(f"{seed} waypoints", everyone.ids)
        self._from_m, self._to_m = self._first_m.copy(), self._first_m.copy()
        self._legs = np.zeros(everyone.users, np.int64)
        self._behind_m, self._leg_m = np.zeros(everyone.users), np.zeros(everyone.users)

    def places_m(self, time_s: float) -> np.ndarray:
        travelled_m = self.travelled_m(time_s)
        while len(there := np.flatnonzero(travelled_m > self._behind_m + self._leg_m)):
            self._turn(there)
        share = np.divide(travelled_m - self._behind_m, self._leg_m, np.zeros(len(self._legs)), where=self._leg_m > 0)
        return np.asarray(self._from_m + share[:, None] * (self._to_m - self._from_m))

    def _turn(self, users: np.ndarray) -> None:
        area = self._mobility
        shares = np.array([uniforms(self._keys[users], 3 * self._legs[users] + draw) for draw in range(3)])
        self._from_m[users] = self._to_m[users]
        self._to_m[users] = places_in_cells_m(area.everyone.sites_m, area.cell_m, area.named_ap[users], shares)
        self._behind_m[users] += self._leg_m[users]
        self._leg_m[users] = np.linalg.norm(self._to_m[users] - self._from_m[users], axis=1)
        self._legs[users] += 1


class OnTracks(InPlace):
    """Straight, and at a steady speed, from each point of a track to the next. A user with no track stays in place.

    One who is away keeps its last place, from which its last requests finish, until it returns at the next point.
    """

    def __init__(self, everyone: Problem, paths: Paths) -> None:
        super().__init__(everyone)
        self._users = np.flatnonzero(paths.track >= 0)
        track = paths.track[self._users]
        self._begins = paths.first[track]
        self.enter_s[self._users] = paths.times_s[self._begins]
        self.leave_s[self._users] = paths.times_s[paths.first[track + 1] - 1]
        # The tracks are laid end to end on one clock, so that one call interpolates them all.
        ends_s = paths.times_s[paths.first[1:] - 1]
        offsets_s = np.cumsum(ends_s + 1) - ends_s
        self._clock_s = paths.times_s + np.repeat(offsets_s, np.diff(paths.first))
        self._offsets_s = np.zeros(everyone.users)
        self._offsets_s[self._users] = offsets_s[track]
        self._paths, self._points_m = paths, paths.places_m.T.copy()
        legs_m = np.linalg.norm(np.diff(paths.places_m, axis=0), axis=1)
        self._along_m = np.append(0, np.where(paths.away[:-1], np.minimum(legs_m, _RETURN_M), legs_m).cumsum())

    def stays(self) -> Stays:
        paths, whole = self._paths, super().stays()
        user_on = np.full(len(paths.first) - 1, -1)
        user_on[paths.track[self._users]] = self._users
        user = np.repeat(user_on, np.diff(paths.first))
        gaps = np.flatnonzero(paths.away & (user >= 0))
        user = np.append(whole.user, user[gaps])
        enter_s = np.append(whole.enter_s, paths.times_s[gaps + 1])
        leave_s = np.append(whole.leave_s, paths.times_s[gaps])
        return Stays(np.sort(user), enter_s[np.lexsort((enter_s, user))], leave_s[np.lexsort((leave_s, user))])

    def away(self, users: np.ndarray, times_s: np.ndarray | float) -> np.ndarray:
        clock_s, point = self._on_the_clock(users, times_s)
        return np.asarray((self._paths.track[users] >= 0) & self._paths.away[point] & (clock_s > self._clock_s[point]))

    def places_m(self, time_s: float) -> np.ndarray:
        places_m = self._first_m.copy()
        places_m[self._users] = np.column_stack([self._at(time_s, axis_m) for axis_m in self._points_m])
        return places_m

    def travelled_m(self, time_s: float) -> np.ndarray:
        travelled_m = super().travelled_m(time_s)
        travelled_m[self._users] = self._at(time_s, self._along_m) - self._along_m[self._begins]
        return travelled_m

    def _on_the_clock(self, users: np.ndarray, times_s: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """Their times on the one clock, and the last point that each has reached."""
        clock_s = np.clip(times_s, self.enter_s[users], self.leave_s[users]) + self._offsets_s[users]
        return clock_s, self._clock_s.searchsorted(clock_s, "right") - 1

    def _at(self, time_s: float, values: np.ndarray) -> np.ndarray:
        clock_s, point = self._on_the_clock(self._users, time_s)
        return np.where(self._paths.away[point], values[point], np.interp(clock_s, self._clock_s, values))


def movement_of(problem: Problem, seed: int) -> InPlace:
    if not (mobility := problem.traffic and problem.traffic.mobility):
        return InPlace(problem)
    return OnTracks(mobility.everyone, mobility.paths) if mobility.paths else Waypoints(mobility, seed)
