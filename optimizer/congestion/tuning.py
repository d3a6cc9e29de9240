"""The outer loop: toll factors, compared by pilot runs; and the annealer's turn, where subchannels are reserved."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from optimizer.annealer.schedule import anneal_plan
from optimizer.annealer.search import Search
from optimizer.congestion.queues import LinkTime
from optimizer.congestion.search import BestResponses
from optimizer.plans.schema import Predicted
from optimizer.problems.problem import Decision, Problem
from optimizer.solvers.run import Run

_SWEEPS, _WARM_SWEEPS = 10, 5
_FACTOR_STEP, _MOST_STEPS = 2.5, 3
_SLIGHT = 0.01  # tolls under this share of the cost are not worth tuning
_WORTH_A_STEP = 0.002  # of a pilot run's cost
_ANNEALERS_TOLL = 0.7  # of ours, so that it gives subchannels to rather too many: best responses can only take them away
_NEAR_APS = 16


def plan_shared(problem: Problem, run: Run, piloted: Callable[[Decision], Predicted]) -> Decision:
    """`problem` is as the search sees it, and `piloted` gives a pilot run's figures."""
    run.progress("Best responses", 0, 1)
    responses = BestResponses(problem, run)
    radio = None if problem.scheduled else _reserve_subchannels(responses, run)
    if run.start and problem.scheduled:
        responses.resume(run.start)

    def settled(toll_factor: float, sweeps: int) -> tuple[Predicted, Decision]:
        run.progress("Best responses and pilot runs", len(run.convergence), 2 + _MOST_STEPS)
        responses.settle(toll_factor, sweeps)
        decision = responses.decision()
        decision.subchannel = radio.subchannel if radio else decision.subchannel
        figures = responses.predicted if run.should_stop() else piloted(decision)
        run.convergence.append(figures.cost)
        return figures, decision

    run.predicted, best = settled(1.0, _WARM_SWEEPS if run.start else _SWEEPS)
    for step in (_FACTOR_STEP, 1 / _FACTOR_STEP) * (responses.toll_share > _SLIGHT):
        taken = 0
        while taken < _MOST_STEPS and not run.should_stop():
            responses.take(best)
            figures, decision = settled(step ** (taken + 1), _WARM_SWEEPS)
            if run.should_stop() or figures.cost > run.predicted.cost * (1 - _WORTH_A_STEP):
                break
            run.predicted, best, taken = figures, decision, taken + 1
        if taken:
            break
    return best


def _reserve_subchannels(responses: BestResponses, run: Run) -> Decision:
    """The annealer decides who is on the air, at which AP, and on which subchannels and powers.

    It sees the pools as a wait and a toll: first those of best responses on clear links, then those on its own links.
    """
    problem = responses.problem
    _take_links(responses, problem.all_on_device(), run.seed, everyone=True)
    responses.settle(1.0, _SWEEPS)
    for _ in range(2):
        own_run = replace(run, convergence=[])
        relaxed = responses.relaxed._replace(options=_with_pools(responses))
        radio = anneal_plan(replace(problem, units_per_ap=np.inf), own_run, relaxed=relaxed)
        run.status = own_run.status if run.status == "finished" else run.status
        _take_links(responses, radio, run.seed, everyone=False)
        responses.take(radio)
        responses.settle(1.0, _WARM_SWEEPS)
        if responses.toll_share < 10 * _SLIGHT or run.start or run.should_stop():
            break
    return radio


def _with_pools(responses: BestResponses) -> np.ndarray:
    """The options, with their APs' mean wait, and mean toll for a second of work."""
    game, options = responses.game, responses.relaxed.options.copy()
    work = game.streams["rate_hz"][responses.candidates.user[options["user"]]] * options["unit_s"] * (1 - options["cloud"])
    ap, users = game.ap[options["user"]], game.users[responses.on_air]

    def by_ap(values: np.ndarray) -> np.ndarray:
        return np.bincount(ap[users["option"]], values, len(game.sums))[ap]

    total_work = np.maximum(by_ap(work[users["option"]]), 1e-300)
    options["device_energy_cost"] += _ANNEALERS_TOLL * work * by_ap(users["pool_toll"]) / total_work
    options["wired_s"] += (work > 0) * by_ap(users["pool_wait_s"] * work[users["option"]]) / total_work
    return options


def _take_links(responses: BestResponses, decision: Decision, seed: int, everyone: bool) -> None:
    """The annealer's link times under a decision. With `everyone`, those off the air have the times of a clear link."""
    candidates, radios = responses.candidates, responses.game.radios
    unlimited = replace(candidates.problem, units_per_ap=np.inf)
    search = Search(unlimited, responses.relaxed, candidates.spread(decision), seed, candidates.first)
    if not everyone:
        search.track_near_cells(np.full(unlimited.aps, _NEAR_APS), exactly=True)
        search.recompute()
    for name in LinkTime._fields:
        radios[name] = search.state.radios[name] * (everyone | search.on_air)
