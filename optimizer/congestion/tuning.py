"""The outer loop: toll factors, compared by pilot runs; and the annealer's turn, where subchannels are reserved."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from optimizer.annealer.schedule import anneal_plan
from optimizer.annealer.search import Search
from optimizer.congestion.queues import LinkTime
from optimizer.congestion.responses import Rules
from optimizer.congestion.search import FEW, BestResponses
from optimizer.plans.schema import Predicted
from optimizer.problems.problem import Decision, Problem
from optimizer.solvers.run import Run

_STEPS, _FEW_STEPS = 24, 3
_SIZES, _HOPELESS = 7, 1.15  # of a request, to try; and a cost over the best's past which larger ones are not
_TOLL_STEP, _POWER_STEP = 2.5, 1.3
_MOST_STEPS, _USUAL_TRIALS = 8, 6
_SLIGHT = 0.01  # tolls under this share of the cost are not worth tuning
_WORTH_A_STEP = 0.002  # of a pilot run's cost
_ANNEALERS_TOLL = (
    0.7  # of ours, so that it gives subchannels to rather too many: best responses can only take them away
)
_NEAR_APS = 16


class Tuning:
    """It keeps the state with the cheapest pilot run, and each trial starts from that."""

    def __init__(self, problem: Problem, run: Run, piloted: Callable[[Decision], Predicted]) -> None:
        """`problem` is as the search sees it, and `piloted` gives a pilot run's figures."""
        run.progress("Best responses", 0, 1)
        self._run, self._piloted, self._responses = run, piloted, BestResponses(problem, run)
        self._subchannel = None if problem.scheduled else _reserve_subchannels(self._responses, run).subchannel
        self._pool_factor, self._saved = 1.0, self._responses.save()

    def decide(self) -> Decision:
        responses, run = self._responses, self._run
        if run.start and responses.problem.scheduled:
            responses.resume(run.start)
        responses.descend(1)
        if responses.band_is_busy and not run.start:  # the model is least sure there, so try what ignores the load too
            self._keep_if_better()
        responses.descend(_STEPS)
        self._keep_if_better()
        trials = {"radio_toll": self._scale_radio_tolls, "pool_toll": self._scale_pool_tolls}
        congested = [trial for toll, trial in trials.items() if responses.share_of(toll) > _SLIGHT]
        if self._scale_pool_tolls in congested and not run.should_stop():
            self._try_equal_units()
        for trial in congested:
            for direction in (-1, 1):
                steps = 0
                while steps < _MOST_STEPS and not run.should_stop() and trial(direction):
                    steps += 1
                if steps:
                    break
        return self._best

    def _keep_if_better(self) -> bool:
        responses, run = self._responses, self._run
        run.progress("Pilot runs", len(run.convergence), max(_USUAL_TRIALS, len(run.convergence) + 1))
        responses.keep_within_supply()
        decision = responses.decision()
        decision.subchannel = decision.subchannel if self._subchannel is None else self._subchannel
        stopped = run.should_stop()
        figures = responses.predicted if stopped else self._piloted(decision)
        run.convergence.append(figures.cost)
        if run.predicted and (stopped or figures.cost > run.predicted.cost * (1 - _WORTH_A_STEP)):
            responses.restore(self._saved)
            return False
        run.predicted, self._best, self._saved = figures, decision, responses.save()
        return True

    def _scale_radio_tolls(self, direction: int) -> bool:
        self._responses.step(Rules(pool_factor=self._pool_factor, power_step=_POWER_STEP), FEW, _TOLL_STEP**direction)
        return self._keep_if_better()

    def _scale_pool_tolls(self, direction: int) -> bool:
        self._steps(Rules(pool_factor=(factor := self._pool_factor * _TOLL_STEP**direction)))
        self._pool_factor = factor if (better := self._keep_if_better()) else self._pool_factor
        return better

    def _steps(self, rules: Rules) -> None:
        for _ in range(_FEW_STEPS):
            self._responses.step(rules, FEW if self._responses.band_is_busy else 1)

    def _try_equal_units(self) -> None:
        """Requests of one size pack a pool best, so no user gains by changing its units alone. Try each for all."""
        responses, problem, tried = self._responses, self._responses.problem, []
        supply, former = problem.ap_units.max(), responses.game.users["units"][responses.on_air]
        sizes = supply / np.rint(supply / np.geomspace(problem.min_units, min(problem.max_units, supply), _SIZES))
        for units in map(float, np.unique(sizes)):
            self._steps(Rules(units=units))
            tried.append((responses.predicted.cost, units))
            if self._run.should_stop() or tried[-1][0] > _HOPELESS * min(tried)[0]:
                break
        if np.allclose(former, units := min(tried)[1]):
            responses.restore(self._saved)
            return
        self._steps(Rules(units=units))
        responses.descend(_STEPS)
        self._keep_if_better()


def _reserve_subchannels(responses: BestResponses, run: Run) -> Decision:
    """The annealer decides who is on the air, at which AP, and on which subchannels and powers.

    It sees the pools as a wait and a toll: first those of best responses on clear links, then those on its own links.
    """
    problem = responses.problem
    _take_links(responses, problem.all_on_device(), run.seed, everyone=True)
    responses.descend(_STEPS)
    for _ in range(2):
        own_run = replace(run, convergence=[])
        relaxed = responses.relaxed._replace(options=_with_pools(responses))
        radio = anneal_plan(replace(problem, units_per_ap=np.inf), own_run, relaxed=relaxed)
        run.status = own_run.status if run.status == "finished" else run.status
        _take_links(responses, radio, run.seed, everyone=False)
        responses.take(radio)
        responses.descend(_STEPS)
        if responses.share_of("pool_toll") < 10 * _SLIGHT or run.start or run.should_stop():
            break
    return radio


def _with_pools(responses: BestResponses) -> np.ndarray:
    """The options, with their APs' mean wait, and mean toll for a second of work."""
    game, options = responses.game, responses.relaxed.options.copy()
    work = (
        game.streams["rate_hz"][responses.candidates.user[options["user"]]] * options["unit_s"] * (1 - options["cloud"])
    )
    ap, users = game.ap[options["user"]], game.users[responses.on_air]

    def by_ap(values: np.ndarray) -> np.ndarray:
        return np.bincount(ap[users["option"]], values, len(game.sums))[ap]

    total_work = np.maximum(by_ap(work[users["option"]]), 1e-300)
    options["device_energy_cost"] += _ANNEALERS_TOLL * work * by_ap(users["pool_toll"]) / total_work
    # It cannot see a toll rise as users come, so a change of AP must be worth more than the user's present toll.
    user = responses.candidates.user[options["user"]]
    own, moves = game.users[user], options["user"] != options["user"][game.users["option"][user]]
    options["device_energy_cost"] += moves * responses.on_air[user] * _TOLL_STEP * own["pool_toll"]
    options["wired_s"] += (work > 0) * by_ap(users["pool_wait_s"] * work[users["option"]]) / total_work
    return options


def _take_links(responses: BestResponses, decision: Decision, seed: int, everyone: bool) -> None:
    """The annealer's link times under a decision. With `everyone`, those off the air have the times of a clear link."""
    candidates, radios = responses.candidates, responses.game.radios
    unlimited = replace(candidates.problem, units_per_ap=np.inf)
    search = Search(unlimited, responses.relaxed, candidates.spread(decision), seed, candidates.first)
    if not everyone:
        search.track_near_cells(_NEAR_APS, exactly=True)
        search.recompute()
    for name in LinkTime._fields:
        radios[name] = search.state.radios[name] * (everyone | search.on_air)
