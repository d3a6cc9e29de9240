"""Projected gradient descent for one choice of cuts: lines 3 to 11 of the paper's Table I."""

import math

import numpy as np

from optimizer.solvers.ligd.projection import project_units, step_shares
from optimizer.solvers.ligd.smoothed import Gradient, Point, SmoothedCost
from optimizer.solvers.run import Run

ACCURACY = 1e-5  # the paper's epsilon
MAX_ITERATIONS = 100

_SUFFICIENT_DECREASE = 1e-4  # Armijo's constant
_LONGEST_STEP = 1e3
_BACKTRACKS = 40


def descend(cost: SmoothedCost, point: Point, max_iterations: int, run: Run) -> tuple[Point, float, int]:
    """Return the point reached, its smoothed cost per user, and the number of gradients taken."""
    problem = cost.problem
    point = Point(point.shares, point.power_w, project_units(problem, point.edge_units, cost.remote))
    value = cost.value(point)
    step, iterations = 1.0, 0
    while cost.remote.any() and iterations < max_iterations and not run.should_stop():
        value, gradient = cost.value_and_gradient(point)
        iterations += 1
        for _ in range(_BACKTRACKS):
            trial, slope, length = _take_step(cost, point, gradient, step)
            trial_value = cost.value(trial)
            if trial_value <= value + _SUFFICIENT_DECREASE * slope:
                break
            step /= 4
        else:
            break
        gain, point, value = value - trial_value, trial, trial_value
        # The paper's three rules: a small (projected) gradient, a small change in cost, or a small move.
        if length / step < ACCURACY or gain < ACCURACY * abs(value) or length < ACCURACY:
            break
        step = min(2 * step, _LONGEST_STEP)
    return point, value / problem.users, iterations


def _take_step(cost: SmoothedCost, point: Point, gradient: Gradient, step: float) -> tuple[Point, float, float]:
    """Return the projected point, the first-order change in cost, and the length of the move."""
    problem = cost.problem
    links = zip(cost.links, point.shares, gradient.by_share, strict=True)
    shares, slopes, squares = zip(*(step_shares(*link, step) for link in links), strict=True)
    # Powers span decades, so they move on a log scale.
    by_log_power = gradient.by_power * point.power_w
    lowest, highest = np.log(problem.min_power_w[:, None]), np.log(problem.max_power_w[:, None])
    power_w = np.exp(np.clip(np.log(point.power_w) - step * by_log_power, lowest, highest))
    units = project_units(problem, point.edge_units - step * gradient.by_units, cost.remote)
    log_move, units_move = np.log(power_w / point.power_w), units - point.edge_units
    slope = sum(slopes) + np.sum(by_log_power * log_move) + np.sum(gradient.by_units * units_move)
    length = math.sqrt(sum(squares) + np.sum(log_move**2) + np.sum(units_move**2))
    return Point(shares, power_w, units), float(slope), length
