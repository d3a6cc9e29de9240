"""What a problem knows of time: how its users' requests come, and where those users will go."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from optimizer.radio.path_loss import PathLossLaw
from optimizer.scenarios.traffic import Traffic


class Paths(NamedTuple):
    """Tracks on the scenario's plane."""

    track: np.ndarray  # [users]: each one's, or -1 for a user who stays in place
    first: np.ndarray  # [tracks + 1]: where each one's points begin
    times_s: np.ndarray  # [points]
    places_m: np.ndarray  # [points, 2]
    away: np.ndarray  # [points]: whether the user is away from this point until its track's next

    @property
    def end_s(self) -> float:
        """When the last user who follows a track leaves."""
        return float(self.times_s[self.first[self.track[self.track >= 0] + 1] - 1].max())


class Mobility(NamedTuple):
    """Its arrays are over all users, also those who come later, and who are not in the snapshot at time 0."""

    everyone: Any  # their Problem, with each at its first place
    law: PathLossLaw
    named_ap: np.ndarray  # [users]; NaN for one who names none
    cell_m: float  # the side of the square around an AP
    paths: Paths | None  # None: random waypoints


class Forecast(NamedTuple):
    """The mean gains to expect while a plan holds, for users who keep their speed in an unknown direction."""

    mean_gain: np.ndarray  # [link, users, aps]: the geometric mean over that time
    drift: np.ndarray  # [users, aps]: the deviation of its logarithm
    sample: Callable[[int], np.ndarray] | None = None  # the n-th of the samples that those are of, [users, aps]
    # Only if users change AP between plans: the n-th path from now on, in frames of [users, aps].
    walk: Callable[[int], Iterator[np.ndarray]] | None = None

    def of(self, users: np.ndarray) -> "Forecast":
        sample, walk = self.sample, self.walk
        return Forecast(
            self.mean_gain[:, users],
            self.drift[users],
            sample and (lambda index: sample(index)[users]),
            walk and (lambda index: (gains[users] for gains in walk(index))),
        )


class Streams(NamedTuple):
    """A problem's `traffic`. The rates are the problem's `frame_rate_hz`."""

    settings: Traffic  # without its tracks
    poisson: np.ndarray  # [users], false where the arrivals are periodic
    speed_mps: np.ndarray  # [users]
    wavelength_m: float
    mobility: Mobility | None = None
    forecast: Forecast | None = None  # in a snapshot after time 0

    def of(self, users: np.ndarray) -> "Streams":
        """For a problem of these users, which knows nothing of where they will go."""
        forecast = self.forecast and self.forecast.of(users)
        return Streams(self.settings, self.poisson[users], self.speed_mps[users], self.wavelength_m, None, forecast)
