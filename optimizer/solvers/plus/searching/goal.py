"""What the search minimises: the cost or, under uncertainty, its mean; and a penalty for missing the margin.

penalty = w_qoe MARGIN_WEIGHT (1 + used) / 2  if used > 0,  where used = (T - (1 - margin) D) / (margin D), up to 1

T is a user's latency, and D its deadline.
"""

import numpy as np

from optimizer.bounds.lone_user import Prospects, prospects, survey
from optimizer.problems.costs.best_response import MARGIN_WEIGHT
from optimizer.problems.costs.evaluator import Outcome, evaluate
from optimizer.problems.problem import Problem
from optimizer.solvers.plus.searching.forecast import at_home
from optimizer.solvers.plus.uncertainty.expected_cost import lognormal_overrun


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
