"""The loop over cuts: lines 13 to 22 of the paper's Table I."""

from collections.abc import Sequence

import numpy as np

from optimizer.plans.schema import CutTrial
from optimizer.problems.costs.evaluator import evaluate
from optimizer.problems.problem import Decision, Problem
from optimizer.solvers.assignment import greedy_subchannels, nearest_allowed_cut
from optimizer.solvers.ligd.descent import MAX_ITERATIONS, descend
from optimizer.solvers.ligd.layout import from_dense
from optimizer.solvers.ligd.rounding import round_point
from optimizer.solvers.ligd.smoothed import Point, SmoothedCost, arrange_links
from optimizer.solvers.run import Run

NEAR_APS = 8  # on a grid, the ring around a cell
_MOST_GAINS = 40_000_000  # past this many, the smoothed cost hears only the near APs


def li_gd(problem: Problem, run: Run) -> Decision:
    """Descend for every cut, each from the optimum of the earlier cut that is nearest in data size."""
    return loop_over_cuts(problem, run, warm=True)


def gd(problem: Problem, run: Run) -> Decision:
    """Li-GD with a cold start for every cut."""
    return loop_over_cuts(problem, run, warm=False)


def loop_over_cuts(
    problem: Problem,
    run: Run,
    warm: bool,
    cuts: Sequence[Sequence[int]] | None = None,
    max_iterations: int = MAX_ITERATIONS,
) -> Decision:
    """Try `cuts` (default: all) of each model in turn, the other models at their best or else their first cut."""
    every_cut_fits = cuts is None and problem.own_gain[0].size * problem.aps <= _MOST_GAINS
    links = arrange_links(problem, problem.aps if every_cut_fits else NEAR_APS)
    cuts = cuts or [range(len(profile.cuts)) for profile in problem.profiles]
    subchannel = greedy_subchannels(problem)
    local = problem.all_on_device()
    one_hot = subchannel[..., None] == np.arange(problem.subchannels)
    cold = Point(tuple(map(from_dense, links, one_hot)), local.power_w, local.edge_units)

    best, best_cost = local, np.inf if problem.must_offload.any() else evaluate(problem, local).cost
    shared = np.array([each[0] for each in cuts])
    for model, profile in enumerate(problem.profiles):
        optima: dict[int, Point] = {}
        costs: dict[int, float] = {}
        for index in cuts[model]:
            if run.should_stop() and np.isfinite(best_cost):
                return best
            run.progress("Li-GD", len(run.cut_trials), sum(map(len, cuts)))
            shared[model] = index
            cut = np.where(subchannel[0] < 0, problem.last_cut, nearest_allowed_cut(problem, shared[problem.model]))
            gaps = {done: abs(profile.cuts[done].upload_bytes - profile.cuts[index].upload_bytes) for done in optima}
            source = min(reversed(gaps), key=gaps.__getitem__) if warm and gaps else None  # a tie goes to the later
            cost = SmoothedCost(problem, links, cut)
            start = cold if source is None else optima[source]
            optima[index], relaxed_cost, iterations = descend(cost, start, max_iterations, run)
            decision = round_point(cost, optima[index], cut)
            costs[index] = evaluate(problem, decision).cost
            if costs[index] < best_cost:
                best, best_cost = decision, costs[index]
            run.convergence.append(costs[index])
            run.cut_trials.append(
                CutTrial(
                    model=profile.model,
                    cut=profile.cuts[index].name,
                    warm_start=None if source is None else profile.cuts[source].name,
                    iterations=iterations,
                    relaxed_cost=relaxed_cost,
                    cost=costs[index],
                )
            )
        shared[model] = min(costs, key=costs.__getitem__)
    return best
