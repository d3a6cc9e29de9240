"""What the search's model expects of streams: on the device, and for a whole decision."""

from dataclasses import replace

import numpy as np

from optimizer.compiled import kernel
from optimizer.plans.schema import Predicted
from optimizer.problems.costs.best_response import options_for
from optimizer.problems.costs.demands import Ways
from optimizer.problems.problem import Problem
from optimizer.problems.twins import Twins
from optimizer.replay.world.surroundings import Surroundings
from optimizer.solvers.plus.bookkeeping.arrays import FADED_RADIO
from optimizer.solvers.plus.bookkeeping.responses import fill_late_shares
from optimizer.solvers.plus.searching.search import Search
from optimizer.solvers.plus.uncertainty.expected_cost import elsewhere
from optimizer.solvers.plus.uncertainty.stream_cost import pipeline, stream_figures
from optimizer.solvers.plus.uncertainty.stream_tables import streams_of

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
