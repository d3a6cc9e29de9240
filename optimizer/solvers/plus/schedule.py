"""The solver's outer loop: where to start, and how long and how hot to anneal."""

import numpy as np

from optimizer.problems.evaluator import evaluate
from optimizer.problems.problem import Decision, Problem
from optimizer.solvers.ligd.loop import NEAR_APS, loop_over_cuts
from optimizer.solvers.plus.goal import aimed_cost, aimed_prospects
from optimizer.solvers.plus.moves import anneal
from optimizer.solvers.plus.rematching import rematch
from optimizer.solvers.plus.replanning import carry_over
from optimizer.solvers.plus.search import Search
from optimizer.solvers.run import Run, margin_of

_SEED_CUTS, _SEED_ITERATIONS = 2, 5
_HOT, _COLD, _FROZEN = 0.08, 7e-4, 1e-6  # temperatures, as shares of a user's mean cost
_MOVES_PER_USER = 16  # in each round
_FEWEST_ROUNDS, _MOST_ROUNDS = 26, 200
_USER_ROUNDS = 32_000  # so a small network gets more rounds
_FEWEST_MOVES = 2_500  # in each round; so a tiny one gets more moves
_TINY, _REHEATS = 30, 28  # so few users can freeze into the wrong plan, so they are cooled several times
_GRACE = 60  # times the temperature: the share of its deadline over which a user turns late while searching
_LEAST_REPLAN = 0.08  # of the rounds


def li_gd_plus(problem: Problem, run: Run, effort: int = 1) -> Decision:
    """Start from a short Li-GD run, or from `run.start`, and anneal subchannels, powers and who offloads.

    `effort` multiplies the rounds, so that it cools more slowly.
    """
    margin = margin_of(problem, run.margin)
    view = aimed_prospects(problem, margin)
    favourites = view.options[view.first[:-1][np.diff(view.first) > 0]]  # each user's best cut when alone
    if run.start is None:
        best = loop_over_cuts(problem, run, True, _likely_cuts(problem, favourites), _SEED_ITERATIONS)
        changed = np.ones(problem.users, bool)
    else:
        best, changed = carry_over(problem, run.start)
    if not len(favourites):
        return problem.all_on_device()
    best_cost = np.inf if problem.uncertain else aimed_cost(problem, evaluate(problem, best), margin)
    temperatures = _temperatures(len(favourites), changed.mean(), effort)
    rounds = _Rounds(problem, Search(problem, view, best, run.seed), favourites, changed)

    done, began_s = 0, run.elapsed_s
    while done < len(temperatures) and not run.should_stop():
        run.progress("Annealing, rounds", done, len(temperatures))
        last = done == len(temperatures) - 1
        decision = rounds.play(temperatures[done], done, last, run)
        outcome = evaluate(problem, decision)
        run.convergence.append(outcome.cost)
        cost = rounds.search.cost if problem.uncertain else aimed_cost(problem, outcome, margin)
        if cost < best_cost:
            best, best_cost = decision, cost
        # Short of time, skip rounds: a plan that has cooled quickly beats one that is still hot.
        due = int(len(temperatures) * (run.elapsed_s - began_s) / max(0.9 * run.time_limit_s - began_s, 1e-9))
        rounds.hurried |= due > done + 1
        done = max(done + 1, min(due, len(temperatures) - 1))
    if rounds.hurried and run.status == "finished":
        run.status = "time limit"
    return best


class _Rounds:
    """A round visits each AP: it deals out the subchannels again, then tries small moves for its users."""

    def __init__(self, problem: Problem, search: Search, favourites: np.ndarray, changed: np.ndarray) -> None:
        self.problem, self.search, self.hurried = problem, search, False
        turns = search.movable * (1 + changed * (0 if changed.all() else 4))  # a re-plan dwells on what changed
        self.movers = [np.repeat(cell, turns[cell]) for cell in problem.cells]
        self.moves_per_turn = max(_MOVES_PER_USER, _FEWEST_MOVES // int(turns.sum()))
        # More moves go to the link that takes more time.
        up, down = np.sqrt([favourites["upload_bits"].mean(), favourites["result_bits"].mean()] / problem.width_hz)
        self.uplink_share = float(np.clip(up / (up + down), 0.2, 0.8)) if up + down else 0.5
        search.hear(NEAR_APS)

    def play(self, temperature: float, index: int, last: bool, run: Run) -> Decision:
        state = self.search.state
        if last:
            self.search.hear(self.problem.aps)
        # A ramp in place of the late penalty's step lets several small moves bring one user in on time.
        self.search.soften(0.0 if last else _GRACE * temperature)
        temperature *= state.users["cost"][self.search.movable].mean()
        major = int(self.uplink_share < 0.5)
        links = [] if last else [major, 1 - major] if index % 3 == 0 else [major]
        for ap, movers in enumerate(self.movers):
            if len(movers) and not run.should_stop():
                for link in links:
                    rematch(state, link, ap, temperature)
                anneal(state, movers, self.moves_per_turn * len(movers), temperature, self.uplink_share)
        return self.search.settle()


def _temperatures(users: int, changed_share: float, effort: int) -> np.ndarray:
    """One for each round. A re-plan plays only the cool end, more of it the more has changed."""
    rounds = effort * int(np.clip(_USER_ROUNDS // users, _FEWEST_ROUNDS, _MOST_ROUNDS))
    if users <= _TINY:
        cooling = np.tile(np.geomspace(4 * _HOT, _COLD / 10, rounds // _REHEATS), _REHEATS)
    else:
        cooling = np.geomspace(_HOT, _COLD, rounds)
    played = max(1, round(len(cooling) * max(_LEAST_REPLAN, changed_share**2)))
    return np.append(cooling[-played:], _FROZEN)


def _likely_cuts(problem: Problem, favourites: np.ndarray) -> list[list[int]]:
    """For each model, the cuts that most of its users would take if they were alone."""
    cuts = []
    for model, profile in enumerate(problem.profiles):
        votes = np.bincount(favourites["cut"][problem.model[favourites["user"]] == model])
        top = [int(cut) for cut in np.argsort(-votes, kind="stable")[:_SEED_CUTS] if votes[cut]]
        cuts.append(sorted(top) or [len(profile.cuts) - 1])
    return cuts
