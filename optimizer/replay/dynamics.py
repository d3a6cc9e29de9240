"""How the network changes over time: movement, mean gains and fading; and the snapshot of any moment, for a solver."""

import math
from dataclasses import replace

import numpy as np

from optimizer.compiled.threads import parallel_map
from optimizer.problems.association import subset
from optimizer.problems.problem import Problem
from optimizer.problems.traffic import Forecast
from optimizer.random_streams import user_keys
from optimizer.replay.fading import MeanGains, fill_gains
from optimizer.replay.forecast import FRAME_S, forecast_of
from optimizer.replay.handover import EventA3
from optimizer.replay.mobility import movement_of
from optimizer.scenarios.traffic import horizon_s
from splitcore import limits

_MANY_GAINS = 20_000  # enough work for a thread


class Dynamics:
    """Time passes in frames, within which places, speeds and mean gains are held. With no mobility there is one.

    Attributes:
        everyone: The problem of all users, whenever they come. The arrays here are over those.
        frame_end: The first slot of the next frame.
        first_mean: [link, users, aps], at each user's first place.
        mean: The same in this frame, as a list over the links.
        handover: Each user's serving AP, if the traffic has event A3.
    """

    def __init__(self, problem: Problem, seed: int) -> None:
        assert problem.traffic
        self._mobility, self._wavelength_m = problem.traffic.mobility, problem.traffic.wavelength_m
        self.everyone: Problem = self._mobility.everyone if self._mobility else problem
        self._horizon_s = horizon_s(problem.traffic.settings)
        self.slot_s = problem.traffic.settings.slot_ms / 1e3
        self.movement = movement_of(problem, seed)
        self.fading_keys = user_keys(f"{seed} fading", self.everyone.ids)
        self.first_mean = self.everyone.mean_gain
        self.mean = list(self.first_mean)
        self._frame_slots = math.ceil(FRAME_S / self.slot_s - 1e-9)
        if self._mobility:
            keys = user_keys(f"{seed} shadowing", self.everyone.ids)
            self._means = MeanGains(self._mobility.law, self.first_mean[0], keys)
            self.mean = [self._means.gains] * 2
        everyone, settings = self.everyone, problem.traffic.settings
        self._away = np.zeros(everyone.users, bool)
        fixed = ~np.isnan(self._mobility.named_ap) if self._mobility else self._away
        self.handover = EventA3(settings, everyone.ap, fixed, everyone.aps) if settings.has_event_a3 else None
        self._begin_frame(0)

    def _begin_frame(self, slot: int) -> None:
        self.frame_s, end_s = slot * self.slot_s, (slot + self._frame_slots) * self.slot_s
        self.frame_end = slot + self._frame_slots if self._mobility else math.inf
        self.places_m, travelled_m = self.movement.places_m(self.frame_s), self.movement.travelled_m(self.frame_s)
        self.speed_mps = (self.movement.travelled_m(end_s) - travelled_m) / (end_s - self.frame_s)
        self.wavelengths, self.wavelengths_per_s = travelled_m / self._wavelength_m, self.speed_mps / self._wavelength_m
        if slot:
            self._means.move(self.places_m)
        if slot and self.handover:
            self.handover.measure(self.frame_s, self.mean[0], self._away)
            self._away = self.movement.away(np.arange(self.everyone.users), self.frame_s)

    def go_to(self, slot: int) -> None:
        while slot >= self.frame_end:
            self._begin_frame(int(self.frame_end))

    def hold(self) -> None:
        """Let this frame last for ever."""
        self.frame_end = math.inf

    def present(self, time_s: float) -> np.ndarray:
        """A mask of the users."""
        movement = self.movement
        away = movement.away(np.arange(self.everyone.users), time_s)
        return np.asarray((movement.enter_s <= time_s) & (time_s <= movement.leave_s) & ~away)

    def forecast(self, users: np.ndarray) -> Forecast:
        if not self._mobility:
            return Forecast(self.first_mean[:, users], np.zeros((len(users), self.everyone.aps)))
        following, reach_m = np.full(self.everyone.users, -1), self.speed_mps * self._horizon_s
        if self.handover and self.everyone.hands_over_between_plans:
            following = np.where(self.handover.fixed, -1, self.handover.serving)
        return forecast_of(self._mobility, self._means, self.places_m, reach_m, self._horizon_s, following).of(users)

    def snapshot(self, time_s: float, own_fading_only: bool = False) -> Problem | None:
        """The problem of those who are there at a time in this frame, each at its serving AP; None if nobody is.

        With `own_fading_only`, which is quicker, gains to other APs are their means, and there is no forecast.
        """
        users = np.flatnonzero(self.present(time_s))
        if not len(users):
            return None
        problem = subset(self.everyone, users)
        wavelengths = self.wavelengths + self.wavelengths_per_s * (time_s - self.frame_s)
        if wavelengths[users].any():
            problem = self._moved(problem, users, wavelengths, own_fading_only)
        assert problem.traffic
        forecast = None if own_fading_only else self.forecast(users)
        problem = replace(problem, traffic=problem.traffic._replace(speed_mps=self.speed_mps[users], forecast=forecast))
        # No plan could serve one that must offload and is out of reach. It keeps what it has.
        if problem.must_offload.any() and (lost := problem.must_offload & ~problem.reachable).any():
            return None if lost.all() else subset(problem, np.flatnonzero(~lost))
        return problem

    def _moved(self, problem: Problem, users: np.ndarray, wavelengths: np.ndarray, own_fading_only: bool) -> Problem:
        check_snapshots(problem)
        mean_gain = problem.channels.mean_gain
        if self._mobility:
            mean_gain, named = self.mean[0][users], self._mobility.named_ap[users]
            serving = self.handover.serving[users] if self.handover else mean_gain.argmax(axis=1)
            problem = problem.associated(np.where(np.isnan(named), serving, named).astype(np.int64))
        problem = replace(
            problem, channels=problem.channels._replace(mean_gain=mean_gain), places_m=self.places_m[users]
        )
        if problem.scheduled:  # only the mean gains matter
            return problem
        gains = np.empty((2, problem.users, problem.aps, problem.subchannels))
        only_ap = problem.ap if own_fading_only else np.full(problem.users, -1)

        def fill(link: int) -> None:
            means = self.first_mean[link], self.mean[link]
            fill_gains(self.everyone.channels, self.fading_keys, wavelengths, *means, users, only_ap, link, gains[link])

        parallel_map(fill, range(2), gains.size > _MANY_GAINS)
        return replace(problem, channels=problem.channels._replace(given=gains))


def check_snapshots(problem: Problem) -> None:
    what = "users x radio.aps x radio.subchannels, to plan again for users who move"
    limits.check(what, problem.users * problem.aps * problem.subchannels * (not problem.scheduled), limits.GIVEN_GAINS)
