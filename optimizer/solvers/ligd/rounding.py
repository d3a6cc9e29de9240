"""From relaxed shares to a feasible decision."""

import numpy as np

from optimizer.problems.costs.evaluator import device_cost, evaluate
from optimizer.problems.costs.power_cap import trimmed_power_w
from optimizer.problems.costs.rates import chosen_gain
from optimizer.problems.problem import Decision, Problem
from optimizer.solvers.assignment import assign
from optimizer.solvers.ligd.layout import to_dense
from optimizer.solvers.ligd.smoothed import Point, SmoothedCost


def round_point(cost: SmoothedCost, point: Point, cut: np.ndarray) -> Decision:
    """The surest users first, each takes its largest share that has room."""
    problem = cost.problem
    shares = np.array([to_dense(*pair) for pair in zip(cost.links, point.shares, strict=True)])
    subchannel = assign(problem, cost.remote, np.argsort(-shares[0].max(axis=1), kind="stable"), shares)
    cut = np.where(subchannel[0] < 0, problem.last_cut, cut)
    return repair(problem, Decision(cut, subchannel, point.power_w.copy(), point.edge_units.copy()))


def heard(problem: Problem, decision: Decision) -> Decision:
    """Raise powers to the received-power limit."""
    with np.errstate(divide="ignore"):
        needed_w = problem.min_received_w / chosen_gain(problem, decision.subchannel)
    decision.power_w = np.minimum(np.maximum(decision.power_w, needed_w), problem.max_power_w[:, None])
    return decision


def repair(problem: Problem, decision: Decision) -> Decision:
    """Raise powers to the received-power limit, trim them at the cap, and send home whoever is better off there."""
    decision = heard(problem, decision)
    decision.power_w = trimmed_power_w(problem, decision)
    # Leaving only takes interference away, so one pass leaves nobody worse off than on the device.
    worse_off = evaluate(problem, decision).user_cost > device_cost(problem)
    decision.cut = np.where(worse_off, problem.last_cut, decision.cut)
    decision.power_w = trimmed_power_w(problem, decision)
    return decision
