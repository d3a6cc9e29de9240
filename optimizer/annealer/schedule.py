"""The solver's outer loop: where to start, and how long and how hot to anneal."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from optimizer.annealer.local_search import BasinHopping, DeadlineRepair, repair_rounds
from optimizer.annealer.objective import cost_with_margin, local_figures, predicted, search_relaxation
from optimizer.annealer.rounds import Rounds
from optimizer.annealer.search import Search
from optimizer.annealer.start import best_options_of, greedy_start, is_plain, resume
from optimizer.bounds.single_user import Relaxation
from optimizer.costs.evaluator import evaluate
from optimizer.plans.schema import Predicted
from optimizer.problems.association import candidates_of
from optimizer.problems.problem import Decision, Problem
from optimizer.solvers.run import Run, margin_of

# Temperatures are shares of a user's mean cost. The more sweeps there are, the hotter they can start.
_SWEEPS, _HOT, _COLD = (30, 150), (0.05, 0.2), (7e-4, 3e-3)
_SMOOTH = 0.06, 5e-4  # hot and cold for an expected cost, which has no steps to climb over or to settle against
_TAIL, _FROZEN = 0.15, 0.02  # this share of the rounds more narrows the late penalty's ramp, to this share of cold
_USER_SWEEPS, _FEWEST_SWEEPS, _MOST_SWEEPS = 32_000, 14, 200  # so a small network gets more sweeps
_STEEP, _MOST_EXTRA, _MOST_USER_SWEEPS = 3, 4, 160_000  # and so does one where being late is this many times a cost
_MOST_ROUNDS = 36
_HANDFUL, _HOP_ROUNDS, _HOPS = 10, 20, 40  # users; the most rounds of hops, and the hops in each
_FEWEST_ROUNDS, _REHEATED, _REPLANNED = 3, 0.008, 1e-4  # of a re-plan, and its temperatures at the least
_ROUNDS_SHARE = 0.9  # of a time limit
_MOST_SCORED = 32  # users to a subchannel. Past it only the last round is scored, as that takes their square


def anneal_plan(problem: Problem, run: Run, effort: int = 1, relaxed: Relaxation | None = None) -> Decision:
    """Start from a greedy plan, or from `run.start`, and anneal subchannels, powers and who offloads.

    `effort` multiplies the rounds, so that it cools more slowly. `relaxed` takes the place of the problem's options.
    """
    run.progress("Weighing the cuts", 0, 1)
    margin, candidates = margin_of(problem, run.margin), candidates_of(problem)
    relaxed = relaxed or search_relaxation(candidates.problem, margin)
    best_options = best_options_of(relaxed)
    if run.start is None:
        best, changed = greedy_start(problem, candidates, relaxed), np.ones(problem.users, bool)
    else:
        best, changed = resume(problem, candidates, relaxed, run.start)
    local = local_figures(candidates.problem, margin) if problem.traffic else None
    if not len(best_options):
        if local is not None:
            cost, late_share = (figure[candidates.first[:-1]].mean() for figure in local)
            run.predicted = Predicted(cost=cost, late_share=late_share)
        return problem.all_on_device()
    search = Search(candidates.problem, relaxed, candidates.spread(best), run.seed, candidates.first)
    rounds = Rounds(candidates, search, best_options, changed, run.seed)
    if not is_plain(problem):
        best = candidates.gather(search.recompute())
    first, best_cost = best, np.inf

    def score() -> None:
        nonlocal best, best_cost
        decision = candidates.gather(search.recompute())
        if local is not None:
            figures = predicted(search, candidates, local)
            run.convergence.append(cost := figures.cost)
            run.predicted = figures if cost < best_cost else run.predicted
        else:
            outcome = evaluate(problem, decision, np.add.reduceat(search.rate_bps, candidates.first[:-1], axis=1))
            run.convergence.append(outcome.cost)
            cost = search.cost if problem.stochastic else cost_with_margin(problem, outcome, margin)
        if cost < best_cost:
            best, best_cost = decision, cost

    if problem.stochastic and run.start is not None:
        score()  # only the search knows what the start is expected to cost
    steps = _steps(rounds, best_options, max(changed.mean(), run.least_change), effort, run.seed)
    score_each = problem.traffic is not None or search.on_air.sum() <= _MOST_SCORED * problem.subchannels
    done, began_s, hurried = 0, run.elapsed_s, False
    while done < len(steps) and not run.should_stop():
        run.progress("Annealing, rounds", done, len(steps))
        steps[done]()
        if score_each or done == len(steps) - 1 or run.should_stop():
            score()
        else:
            search.approximate()
        # Short of time, skip rounds: a plan that has cooled quickly beats one that is still hot.
        due = int(len(steps) * (run.elapsed_s - began_s) / max(_ROUNDS_SHARE * run.time_limit_s - began_s, 1e-9))
        hurried |= due > done + 1
        done = max(done + 1, min(due, len(steps) - 1))
    if done and not run.convergence:
        score()
    if hurried and run.status == "finished":
        run.status = "time limit"
    # Scoring a large network takes seconds, so its start is weighed only if that may still be the best.
    in_doubt = not problem.stochastic and (score_each or run.start is not None or run.status != "finished")
    return first if in_doubt and cost_with_margin(problem, evaluate(problem, first), margin) <= best_cost else best


def _steps(rounds: Rounds, best_options: np.ndarray, changed_share: float, effort: int, seed: int) -> list[Callable]:
    """One for each round. A re-plan starts cooler and has fewer, the less has changed."""
    users, uncertain = len(rounds.movable), rounds.search.problem.stochastic
    # An expected cost is dear, and is computed at each AP that a user may join. Where subchannels are so plentiful that
    # users seldom meet on one, those take the place of more sweeps.
    aps_each = len(best_options) / users if uncertain and users > _HANDFUL else 1
    cooling, sweeps = _cooling(users, best_options, uncertain, effort, np.clip(rounds.load**2, 1 / aps_each, 1))
    if changed_share < 1:
        kept = max(_FEWEST_ROUNDS, round(len(cooling) * changed_share**2))
        cooling = np.geomspace(max(cooling[-kept:][0], _REHEATED), max(cooling[-1], _REPLANNED), kept)
    steps: list[Callable] = [partial(rounds.run, temperature, sweeps) for temperature in cooling]
    if users <= _HANDFUL:
        hopping = cache(partial(BasinHopping, rounds.search, rounds.movable, rounds.uplink_share, seed))
        return [*steps, rounds.finish, *[lambda: hopping().run(_HOPS)] * (effort * min(users**2, _HOP_ROUNDS))]
    if changed_share == 1 and not uncertain and (count := repair_rounds(best_options, users)):
        steps += [DeadlineRepair(rounds).run] * (effort * count) + steps[-1:]
    return [*steps, rounds.finish]


def _cooling(
    users: int, best_options: np.ndarray, uncertain: bool, effort: int, share: float
) -> tuple[np.ndarray, int]:
    """Each round's temperature, and the sweeps in a round. `share` is of the usual number of sweeps."""
    sweeps = np.clip(share * _USER_SWEEPS / users, _FEWEST_SWEEPS, min(_MOST_SWEEPS, 4 * users))
    steepness = best_options["per_late"].mean() / max(best_options["least_cost"].mean(), 1e-300)
    extra = max(1, min(steepness / _STEEP, _MOST_EXTRA, _MOST_USER_SWEEPS / (users * sweeps)) * (users > _HANDFUL))
    sweeps = int(sweeps * extra)
    each = -(-sweeps // _MOST_ROUNDS)
    count = effort * (sweeps // each)
    if uncertain:
        return np.geomspace(*_SMOOTH, count), each
    hot, cold = np.interp(sweeps, _SWEEPS, _HOT) * extra**0.5, np.interp(sweeps, _SWEEPS, _COLD)
    tail = np.geomspace(cold, cold * _FROZEN, 2 + int(_TAIL * count))[1:]
    return np.append(np.geomspace(hot, cold, count), tail), each
