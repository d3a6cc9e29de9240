"""Users whose AP is a decision. Each becomes several association candidates, one at each of its likely APs."""

from dataclasses import replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from optimizer.problems.problem import Decision, Encodings, Modems, Problem
from optimizer.radio.channels import known_gains
from splitcore import limits

_MOST_APS = 8
_PER_USER = (
    *("model", "last_cut", "device_s", "unit_s", "upload_bits", "allowed", "result_bits", "device_power_w"),
    *("deadline_s", "frame_rate_hz", "measured", "places_m"),
)


class ApCandidates(NamedTuple):
    """At most one candidate of a user may be on the air. The first is at the AP that the problem gives the user."""

    problem: Problem  # whose users are the candidates
    user: np.ndarray  # [candidates]
    first: np.ndarray  # [users + 1]: where each user's candidates begin

    def spread(self, decision: Decision) -> Decision:
        """Give each user's choices to its candidate at the decided AP. With none there, it stays on its device."""
        spread = Decision(**{name: array[..., self.user] for name, array in vars(decision).items()})
        is_first = np.arange(len(self.user)) == self.first[self.user]
        chosen = np.where(spread.ap < 0, is_first, spread.ap == self.problem.ap)
        spread.cut, spread.ap[:] = np.where(chosen, spread.cut, self.problem.last_cut), -1
        return spread

    def gather(self, decision: Decision) -> Decision:
        """From the candidates' decision to the users'."""
        chosen, on_air = self.first[:-1].copy(), np.flatnonzero(decision.cut != self.problem.last_cut)
        chosen[self.user[on_air]] = on_air
        gathered = Decision(**{name: array[..., chosen] for name, array in vars(decision).items()})
        gathered.ap = np.where(chosen == self.first[:-1], -1, self.problem.ap[chosen])
        return gathered


_known: WeakKeyDictionary[Problem, ApCandidates] = WeakKeyDictionary()  # the solver and the bound both ask


def candidates_of(problem: Problem) -> ApCandidates:
    """A roaming user has candidates at its strongest APs that can serve anyone; in a very large network, at fewer."""
    if problem.roaming is None:
        return ApCandidates(problem, np.arange(problem.users), np.arange(problem.users + 1))
    if problem not in _known:
        channels = problem.channels
        copied = max(channels.given.size // 2, channels.mean_gain.size, 1)
        room = min(
            limits.USERS_TIMES_SUBCHANNELS // (problem.users * problem.subchannels), limits.GIVEN_GAINS // copied
        )
        counts = np.where(problem.roaming, min(max(room, 2), _MOST_APS, problem.aps), 1)
        aps, gains = known_gains(channels)
        strength = np.where(aps == problem.ap[:, None], np.inf, np.where(problem.air_places[aps] > 0, gains, -1))
        ranked = np.take_along_axis(aps, np.argsort(-strength, axis=1, kind="stable")[:, :_MOST_APS], axis=1)
        user, rank = np.nonzero(np.arange(ranked.shape[1]) < counts[:, None])
        _known[problem] = ApCandidates(
            copies(problem, user).associated(ranked[user, rank]), user, np.append(0, counts.cumsum())
        )
    return _known[problem]


def copies(problem: Problem, user: np.ndarray) -> Problem:
    """The problem whose users are these, with the same channels and scales."""
    channels, others, cloud = problem.channels, problem.encodings, problem.cloud
    given = np.ascontiguousarray(channels.given[:, user]) if channels.given.size else channels.given
    return replace(
        problem,
        **{name: getattr(problem, name)[user] for name in _PER_USER},
        ids=[problem.ids[index] for index in user],
        weights=problem.weights[:, user],
        channels=channels._replace(
            ap=channels.ap[user],
            given=given,
            mean_gain=channels.mean_gain[user],
            key=channels.key[user],
            near=channels.near and channels.near._replace(row=channels.near.row[user]),
        ),
        encodings=others and Encodings._make([others.first, *(table[user] for table in others[1:])]),
        cloud=cloud and cloud._replace(unit_s=cloud.unit_s[user], decode_s=cloud.decode_s[user]),
        roaming=None,
        traffic=problem.traffic and problem.traffic.of(user),
        max_leakage=None if problem.max_leakage is None else problem.max_leakage[user],
        group=None if problem.group is None else problem.group[user],
        round_trips=None if problem.round_trips is None else problem.round_trips[user],
        modems=problem.modems and Modems._make(column[user] for column in problem.modems),
    )


def subset(problem: Problem, users: np.ndarray) -> Problem:
    """Like `copies`, but those whose AP is a decision keep that choice."""
    roaming = None if problem.roaming is None or not problem.roaming[users].any() else problem.roaming[users]
    return replace(copies(problem, users), roaming=roaming)
