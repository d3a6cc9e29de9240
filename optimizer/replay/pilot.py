"""Pilot runs: short replays of one decision, in other worlds than the one by which its plan will be judged."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import count, cycle, islice

import numpy as np

from optimizer.problems.problem import Decision, Problem
from optimizer.replay.dynamics import Dynamics
from optimizer.replay.forecast import FRAME_S, SAMPLES
from optimizer.replay.network import Network
from optimizer.replay.tally import RequestFigures
from optimizer.scenarios.traffic import horizon_s, length_s

_REQUESTS, _EACH = 8_000, 200  # to count: in all, or for each user if that is fewer
_SHORTEST_S, _LONGEST_S, _WARM_UP_S = 2, 3_600, 1
_MOST_RUNS, _LONGEST_WALK_S = 8, 120


class Forecasted(Dynamics):
    """Nobody moves, but each frame takes its mean gains from `gains`, which come from a forecast."""

    def __init__(self, problem: Problem, seed: int, gains: Iterator[np.ndarray], frame_s: float) -> None:
        assert problem.traffic
        self._gains, self._slots = gains, math.ceil(frame_s * 1e3 / problem.traffic.settings.slot_ms)
        super().__init__(problem, seed)

    def _begin_frame(self, slot: int) -> None:
        if not slot:
            super()._begin_frame(slot)
        self.frame_end, self.mean = slot + self._slots, [next(self._gains)] * 2
        if self.handover:
            self.handover.measure(slot * self.slot_s, self.mean[0], np.zeros(self.everyone.users, bool))


def _paths(walk: Callable[[int], Iterator[np.ndarray]], run: int) -> Iterator[np.ndarray]:
    """The users come to their places during the warm-up. A path that ends is retraced, so that no gain jumps."""
    yield from reversed(list(islice(walk(run), round(_WARM_UP_S / FRAME_S))))
    for index in count(run + _MOST_RUNS, _MOST_RUNS):
        frames = []
        for gains in walk(index):
            frames.append(gains)
            yield gains
        yield from reversed(frames)


def pilot(problem: Problem, decision: Decision, seed: int) -> RequestFigures:
    """The means over each user's requests, [users]; NaN for one who sent none.

    A periodic user keeps its phase for a whole run, so with any of those there are several runs. With `mobility`, which
    must be random, the users move for as long as the plan is held. With a forecast's `walk`, each run has other paths.
    """
    traffic = problem.traffic
    assert traffic
    total_s = min(min(_REQUESTS, _EACH * problem.users) / problem.frame_rate_hz.sum(), _LONGEST_S)
    runs = 1 if traffic.poisson.all() else int(np.clip(total_s // _SHORTEST_S, 1, _MOST_RUNS))
    sample, walk = (traffic.forecast.sample, traffic.forecast.walk) if traffic.forecast else (None, None)
    if walk:
        total_s = min(total_s, _LONGEST_WALK_S)
        runs = int(np.clip(total_s // max(horizon_s(traffic.settings), _SHORTEST_S), runs, _MOST_RUNS))
    counted_s = max(total_s / runs, _SHORTEST_S)
    keys = {"seconds": _WARM_UP_S + counted_s, "warm_up_s": _WARM_UP_S, "replan_s": None}
    if not walk:  # samples follow each other far faster than places do, so a handover between two takes no time
        keys["handover_ms"] = 0
    if traffic.mobility:
        held_s = length_s(traffic.settings, problem.frame_rate_hz.sum())
        keys = {"seconds": (held_s := min(held_s, traffic.settings.warm_up_s + _LONGEST_WALK_S))}
        runs = int(np.clip(total_s // held_s, 1, _MOST_RUNS))
    problem = replace(problem, traffic=traffic._replace(settings=traffic.settings.model_copy(update=keys)))
    sums = np.zeros((len(RequestFigures._fields), problem.users))
    for run in range(runs):
        world = -1 - (seed * _MOST_RUNS + run)  # no scenario's seed is negative
        dynamics = None
        if walk:
            dynamics = Forecasted(problem, world, _paths(walk, run), FRAME_S)
        elif sample:
            dynamics = Forecasted(problem, world, map(sample, cycle(range(SAMPLES))), counted_s / SAMPLES)
        network = Network(problem, world, dynamics=dynamics)
        network.follow(problem, decision)
        network.finish()
        sums += network.tally.by_batch.sum(axis=1)
    return RequestFigures._make(sums / np.where(sums[0], sums[0], np.nan))
