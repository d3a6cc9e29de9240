"""What the search minimises: the cost or its expectation, with a penalty for missing the margin.

penalty = w_qoe MARGIN_WEIGHT (1 + used) / 2  if used > 0,  where used = (T - (1 - margin) D) / (margin D), up to 1

T is a user's latency, and D its deadline.
"""

import numpy as np

from optimizer.annealer.expected_cost import lognormal_overrun, outside_edge
from optimizer.annealer.search import Search
from optimizer.annealer.state import FADED_RADIO
from optimizer.annealer.stream_cost import pipeline, stream_figures
from optimizer.annealer.stream_links import streams_of
from optimizer.annealer.updates import fill_late_shares
from optimizer.bounds.single_user import Relaxation, relax, relaxation_of
from optimizer.compiled import kernel
from optimizer.costs.best_response import MARGIN_WEIGHT, options_for
from optimizer.costs.evaluator import Outcome, SplitOptions, evaluate
from optimizer.plans.schema import Predicted
from optimizer.problems.association import ApCandidates
from optimizer.problems.problem import Problem

_NO_UNITS = 1e-300


def predicted(search: Search, candidates: ApCandidates, local: np.ndarray) -> Predicted:
    """As at the last `recompute`. `local` is from `local_figures`, for the candidates."""
    state, on_air, late = search.state, search.on_air, np.zeros(candidates.problem.users)
    assert state.risk and state.traffic
    fill_late_shares(state.risk, state.traffic, state, search.chosen, late)
    cost, late = np.add.reduceat(np.array([search.chosen["cost"], late]) * on_air, candidates.first[:-1], axis=1)
    stays = ~np.logical_or.reduceat(on_air, candidates.first[:-1])
    cost, late = np.where(stays, local[:, candidates.first[:-1]], (cost, late)).mean(axis=1)
    return Predicted(cost=cost, late_share=late)


def local_figures(problem: Problem, margin: float) -> np.ndarray:
    """Each user's expected cost and late share on its device, [2, users]."""
    nothing = np.zeros(problem.users, int)
    options = options_for(problem, SplitOptions(np.arange(problem.users), problem.last_cut, nothing, nothing > 0))
    options["upload_bits"] = options["result_bits"] = options["unit_s"] = 0
    options["margin_s"] = margin * options["deadline_s"]
    return _local_figures(options, streams_of(problem), np.zeros(1, FADED_RADIO), np.expm1(problem.compute_spread**2))


@kernel
def _local_figures(options: np.ndarray, streams: np.ndarray, silent: np.ndarray, compute_variance: float) -> np.ndarray:
    figures = np.empty((2, len(options)))
    for user, option in enumerate(options):
        rest = outside_edge(option, silent[0], silent[0], compute_variance)
        line = pipeline(option, streams[user], rest, silent[0], silent[0])
        figures[0, user], figures[1, user] = stream_figures(option, streams[user], line, _NO_UNITS, 0.0)
    return figures


def margin_penalty(problem: Problem, latency_s: np.ndarray, margin: float) -> np.ndarray:
    """For each user, as `best_response` counts it."""
    if not margin:
        return np.zeros(problem.users)
    used = ((latency_s / problem.deadline_s - 1) / margin + 1).clip(0, 1)
    return problem.weights[1] * MARGIN_WEIGHT / 2 * ((used > 0) + used)


def cost_with_margin(problem: Problem, outcome: Outcome, margin: float) -> float:
    return outcome.cost + float(margin_penalty(problem, outcome.latency_s, margin).mean())


def search_relaxation(problem: Problem, margin: float) -> Relaxation:
    """The cuts that can matter to the goal, with its value on the device."""
    if not (margin or problem.stochastic):
        return relaxation_of(problem)
    local = evaluate(problem, problem.all_on_device(), np.zeros((2, problem.users)))
    if problem.traffic:
        local_cost = local_figures(problem, margin)[0]
    else:
        local_cost = local.user_cost + _local_penalty(problem, local, margin)
    # Under uncertainty a user who is late as planned is sometimes on time, so it can cost less than it does then.
    relaxed = relax(problem, np.where(problem.must_offload, np.inf, local_cost), deadlines=not problem.stochastic)
    relaxed.options["margin_s"] = margin * relaxed.options["deadline_s"]
    return relaxed


def _local_penalty(problem: Problem, local: Outcome, margin: float) -> np.ndarray:
    """What the goal adds to each user's cost on the device."""
    if not problem.compute_spread:
        return margin_penalty(problem, local.latency_s, margin)
    overrun = np.vectorize(lognormal_overrun)
    variance = np.expm1(problem.compute_spread**2) * local.latency_s**2
    chance, overrun_s = overrun(local.latency_s, variance, problem.deadline_s)
    if margin:
        chance += MARGIN_WEIGHT * overrun(local.latency_s, variance, problem.deadline_s * (1 - margin))[0]
    return problem.weights[1] * (chance - local.late + (overrun_s - local.overrun_s) / problem.time_scale_s)
