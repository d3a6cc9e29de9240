"""What the search minimises: the cost or its expectation, with a penalty for missing the margin.

penalty = w_qoe MARGIN_WEIGHT (1 + used) / 2  if used > 0,  where used = (T - (1 - margin) D) / (margin D), up to 1

T is a user's latency, and D its deadline.
"""

from dataclasses import replace

import numpy as np

from optimizer.annealer.expected_cost import elsewhere, lognormal_overrun
from optimizer.annealer.search import Search
from optimizer.annealer.state import FADED_RADIO
from optimizer.annealer.stream_cost import pipeline, stream_figures
from optimizer.annealer.stream_links import streams_of
from optimizer.annealer.updates import fill_late_shares
from optimizer.bounds.single_user import Prospects, prospects, survey
from optimizer.compiled import kernel
from optimizer.costs.best_response import MARGIN_WEIGHT, options_for
from optimizer.costs.evaluator import Outcome, Ways, evaluate
from optimizer.plans.schema import Predicted
from optimizer.problems.association import Twins
from optimizer.problems.problem import Problem
from optimizer.replay.world import Surroundings

_NO_UNITS = 1e-300


def over_time(problem: Problem) -> Problem:
    """The problem that the search sees: with an outlook for users who move, and with a stream's share of the tails."""
    assert problem.traffic
    if mobility := problem.traffic.mobility:
        index = {name: user for user, name in enumerate(mobility.everyone.ids)}
        outlook = Surroundings(problem, problem.seed).outlook(np.array([index[name] for name in problem.ids]))
        problem = replace(problem, traffic=problem.traffic._replace(outlook=outlook, mobility=None))
    if (modems := problem.modems) is None or problem.traffic is None:
        return problem
    # The chance that a tail is still running when the next request comes. A transfer then takes its place.
    tails = problem.frame_rate_hz * modems.tail_s
    running = np.where(problem.traffic.poisson, -np.expm1(-tails), np.minimum(tails, 1))
    power_w = np.maximum(modems.power_w - running * modems.tail_w, 0)
    tail_j = modems.tail_w * running / problem.frame_rate_hz
    return replace(problem, modems=modems._replace(power_w=power_w, tail_j=tail_j))


def predicted(search: Search, twins: Twins, home: np.ndarray) -> Predicted:
    """As at the last `settle`. `home` is from `at_home`, for the twins."""
    state, on_air, late = search.state, search.on_air, np.zeros(twins.problem.users)
    assert state.risk and state.flow
    fill_late_shares(state.risk, state.flow, state, search.chosen, late)
    cost, late = np.add.reduceat(np.array([search.chosen["cost"], late]) * on_air, twins.first[:-1], axis=1)
    stays = ~np.logical_or.reduceat(on_air, twins.first[:-1])
    cost, late = np.where(stays, home[:, twins.first[:-1]], (cost, late)).mean(axis=1)
    return Predicted(cost=cost, late_share=late)


def at_home(problem: Problem, margin: float) -> np.ndarray:
    """Each user's expected cost and late share on its device, [2, users]."""
    nothing = np.zeros(problem.users, int)
    options = options_for(problem, Ways(np.arange(problem.users), problem.last_cut, nothing, nothing > 0))
    options["upload_bits"] = options["result_bits"] = options["unit_s"] = 0
    options["margin_s"] = margin * options["deadline_s"]
    return _at_home(options, streams_of(problem), np.zeros(1, FADED_RADIO), np.expm1(problem.compute_spread**2))


@kernel
def _at_home(options: np.ndarray, streams: np.ndarray, silent: np.ndarray, compute_variance: float) -> np.ndarray:
    figures = np.empty((2, len(options)))
    for user, option in enumerate(options):
        line = pipeline(
            option, streams[user], elsewhere(option, silent[0], silent[0], compute_variance), silent[0], silent[0]
        )
        figures[0, user], figures[1, user] = stream_figures(option, streams[user], line, _NO_UNITS, 0.0)
    return figures


def margin_penalty(problem: Problem, latency_s: np.ndarray, margin: float) -> np.ndarray:
    """For each user, as `best_response` counts it."""
    if not margin:
        return np.zeros(problem.users)
    used = ((latency_s / problem.deadline_s - 1) / margin + 1).clip(0, 1)
    return problem.weights[1] * MARGIN_WEIGHT / 2 * ((used > 0) + used)


def aimed_cost(problem: Problem, outcome: Outcome, margin: float) -> float:
    return outcome.cost + float(margin_penalty(problem, outcome.latency_s, margin).mean())


def aimed_prospects(problem: Problem, margin: float) -> Prospects:
    """The cuts that can matter to the goal, with its value on the device."""
    if not (margin or problem.risky):
        return prospects(problem)
    home = evaluate(problem, problem.all_on_device(), np.zeros((2, problem.users)))
    home_cost = (
        at_home(problem, margin)[0] if problem.traffic else home.user_cost + _home_penalty(problem, home, margin)
    )
    # Under uncertainty a user who is late as planned is sometimes on time, so it can cost less than it does then.
    view = survey(problem, np.where(problem.must_offload, np.inf, home_cost), deadlines=not problem.risky)
    view.options["margin_s"] = margin * view.options["deadline_s"]
    return view


def _home_penalty(problem: Problem, home: Outcome, margin: float) -> np.ndarray:
    """What the goal adds to each user's cost on the device."""
    if not problem.compute_spread:
        return margin_penalty(problem, home.latency_s, margin)
    overrun = np.vectorize(lognormal_overrun)
    variance = np.expm1(problem.compute_spread**2) * home.latency_s**2
    chance, overrun_s = overrun(home.latency_s, variance, problem.deadline_s)
    if margin:
        chance += MARGIN_WEIGHT * overrun(home.latency_s, variance, problem.deadline_s * (1 - margin))[0]
    return problem.weights[1] * (chance - home.late + (overrun_s - home.overrun_s) / problem.time_scale_s)
