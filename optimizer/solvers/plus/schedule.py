"""The solver's outer loop: where to start, and how long and how hot to anneal."""

import numpy as np

from optimizer.problems.evaluator import evaluate
from optimizer.problems.problem import Decision, Problem
from optimizer.problems.twins import Twins, twins_of
from optimizer.solvers.ligd.loop import NEAR_APS
from optimizer.solvers.plus.goal import aimed_cost, aimed_prospects
from optimizer.solvers.plus.moves import anneal
from optimizer.solvers.plus.rematching import rematch
from optimizer.solvers.plus.replanning import resume
from optimizer.solvers.plus.search import Search
from optimizer.solvers.plus.seeding import favourites_of, is_plain, seed
from optimizer.solvers.plus.state import OFF_AIR
from optimizer.solvers.run import Run, margin_of

_HOT, _COLD, _FROZEN = 0.08, 7e-4, 1e-6  # temperatures, as shares of a user's mean cost
_SMOOTH = 0.035, 1.2e-3  # hot and cold for an expected cost, which has no steps to climb over or to settle against
_MOVES_PER_USER = 16  # in each round
_FEWEST_ROUNDS, _MOST_ROUNDS = 26, 200
_USER_ROUNDS = 32_000  # so a small network gets more rounds
_FEWEST_MOVES = 2_500  # in each round; so a tiny one gets more moves
_TINY, _REHEATS = 30, 28  # so few users can freeze into the wrong plan, so they are cooled several times
_GRACE = 60  # times the temperature: the share of its deadline over which a user turns late while searching
_MOST_NEAR_APS = 128
_LEAST_REPLAN = 0.08  # of the rounds


def li_gd_plus(problem: Problem, run: Run, effort: int = 1) -> Decision:
    """Start from a short Li-GD run, or from `run.start`, and anneal subchannels, powers and who offloads.

    `effort` multiplies the rounds, so that it cools more slowly.
    """
    margin, twins = margin_of(problem, run.margin), twins_of(problem)
    view = aimed_prospects(twins.problem, margin)
    favourites = favourites_of(view)
    if run.start is None:
        best, changed = seed(problem, twins, view, run), np.ones(problem.users, bool)
    else:
        best, changed = resume(problem, twins, view, run.start)
    if not len(favourites):
        return problem.all_on_device()
    temperatures = _temperatures(
        len(np.unique(twins.user[favourites["user"]])), changed.mean(), effort, problem.uncertain
    )
    rounds = _Rounds(twins, Search(twins.problem, view, twins.spread(best), run.seed, twins.first), favourites, changed)
    if not is_plain(problem):
        best = twins.gather(rounds.search.settle())
    best_cost = np.inf if problem.uncertain else aimed_cost(problem, evaluate(problem, best), margin)

    done, began_s = 0, run.elapsed_s
    while done < len(temperatures) and not run.should_stop():
        run.progress("Annealing, rounds", done, len(temperatures))
        last = done == len(temperatures) - 1
        decision = twins.gather(rounds.play(temperatures[done], done, last, run))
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

    def __init__(self, twins: Twins, search: Search, favourites: np.ndarray, changed: np.ndarray) -> None:
        problem = twins.problem
        self.problem, self.search, self.hurried = problem, search, False
        # A user's turns go to one of its twins, and pass from that to whichever is on the air.
        self.movable = np.flatnonzero(search.movable)[np.unique(twins.user[search.movable], return_index=True)[1]]
        self.owner = twins.user
        turns = np.zeros(problem.users, int)
        turns[self.movable] = (1 + changed * (0 if changed.all() else 4))[
            twins.user[self.movable]
        ]  # a re-plan dwells on what changed
        self.movers = [np.repeat(cell, turns[cell]) for cell in problem.cells]
        self.moves_per_turn = max(_MOVES_PER_USER, _FEWEST_MOVES // int(turns.sum()))
        # More moves go to the link that takes more time.
        up, down = np.sqrt([favourites["upload_bits"].mean(), favourites["result_bits"].mean()] / problem.width_hz)
        self.uplink_share = float(np.clip(up / (up + down), 0.2, 0.8)) if up + down else 0.5
        # The emptier the subchannels, the more APs can be tracked for the same work.
        load = len(self.movable) / (problem.aps * problem.subchannels)
        search.hear(int(np.clip(NEAR_APS / load, NEAR_APS, _MOST_NEAR_APS)))

    def play(self, temperature: float, index: int, last: bool, run: Run) -> Decision:
        state = self.search.state
        if last:
            self.search.hear(self.problem.aps)
        # A ramp in place of the late penalty's step lets several small moves bring one user in on time.
        self.search.soften(0.0 if last else _GRACE * temperature)
        on_air, each = state.radios["subchannel"][0] != OFF_AIR, np.zeros(self.owner[-1] + 1)
        each[self.owner[self.movable]] = state.users["cost"][self.movable]
        each[self.owner[on_air]] = state.users["cost"][on_air]
        temperature *= each[self.owner[self.movable]].mean()
        major = int(self.uplink_share < 0.5)
        links = [] if last else [major, 1 - major] if index % 3 == 0 else [major]
        for ap, movers in enumerate(self.movers):
            if run.should_stop():
                break
            for link in links if len(movers) or on_air[self.problem.cells[ap]].any() else []:
                rematch(state, link, ap, temperature)
            if len(movers):
                anneal(state, movers, self.moves_per_turn * len(movers), temperature, self.uplink_share)
        return self.search.settle()


def _temperatures(users: int, changed_share: float, effort: int, smooth: bool) -> np.ndarray:
    """One for each round. A re-plan plays only the cool end, more of it the more has changed."""
    rounds = effort * int(np.clip(_USER_ROUNDS // users, _FEWEST_ROUNDS, _MOST_ROUNDS))
    if users <= _TINY:
        cooling = np.tile(np.geomspace(4 * _HOT, _COLD / 10, rounds // _REHEATS), _REHEATS)
    else:
        cooling = np.geomspace(*(_SMOOTH if smooth else (_HOT, _COLD)), rounds)
    played = max(1, round(len(cooling) * max(_LEAST_REPLAN, changed_share**2)))
    return np.append(cooling[-played:], _FROZEN)
