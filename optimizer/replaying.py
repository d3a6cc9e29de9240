"""A replay that asks a solver for its plans as it goes."""

from collections.abc import Callable
from typing import Any

import numpy as np

from optimizer import solvers
from optimizer.compiled.threads import using_threads
from optimizer.plans.conversion import to_decision, to_plan
from optimizer.plans.over_time.results import replay_of
from optimizer.plans.over_time.schema import Replay
from optimizer.plans.schema import Plan
from optimizer.problems.costs.constraints import check_feasible
from optimizer.problems.problem import Decision, Problem
from optimizer.replay.network import Network
from optimizer.replay.world.surroundings import check_snapshots
from optimizer.solvers.run import Run
from splitcore.errors import InputError, located


def replay(
    problem: Problem,
    plan: Plan | None,
    solver: str | solvers.Solver | None,
    run: Run,
    seed: int,
    keep_requests: bool = False,
) -> Replay:
    """`run` has the solver's seed, margin and time limit for each plan, and the progress. `seed` is the world's."""
    network = Network(problem, seed, keep_requests, run.progress)
    first, name = run_to_the_end(network, problem, plan, solver, run)
    return replay_of(network, first, name, seed)


def run_to_the_end(
    network: Network, problem: Problem, plan: Plan | None, solver: str | solvers.Solver | None, run: Run
) -> tuple[Plan, str]:
    """Returns the first plan, and the name of the solver whose plans were followed."""
    every_s = network.settings.replan_s
    if solver is None and plan and every_s and plan.solver not in solvers.SOLVERS:
        raise InputError(f"to plan again, name the solver: the plan's, {plan.solver!r}, is not a built-in one")
    if every_s and problem.traffic and (problem.traffic.mobility or problem.traffic.speed_mps.any()):
        check_snapshots(problem.users, problem.aps, problem.subchannels)
    with using_threads():
        if every_s or not plan:
            planner = _Planner(network, solver or (plan.solver if plan else solvers.DEFAULT), run)
        if plan:
            check_feasible(problem, decision := to_decision(problem, plan))
            network.follow(problem, decision)
        first = last = plan or planner.first(problem)
        rounds = 1
        while every_s and (slot := network.slots(rounds * every_s)) < network.end_slot:
            network.run_until(slot)
            if present := network.snapshot():
                with located(f"at {network.time_s:g} s"):
                    last = planner.again(present, last)
            rounds += 1
        network.finish()
    return first, planner.name if every_s else first.solver


class _Planner:
    """Asks a solver, and hands what it decides to the network."""

    def __init__(self, network: Network, solver: str | solvers.Solver, run: Run) -> None:
        solvers.check_size(solver, network.everyone.users, network.everyone.aps)
        self._network, self._run = network, run
        self._function: Callable[[Problem, Run], Decision | None] = solvers.find_solver(solver)
        self._built_in = isinstance(solver, str) and solver.lower() in solvers.SOLVERS
        self.name = solvers.solver_name(solver).lower() if self._built_in else solvers.solver_name(solver)

    def first(self, problem: Problem) -> Plan:
        return self._follow(problem, self._decide(problem, None))

    def again(self, problem: Problem, last: Plan) -> Plan:
        """A solver that returns None keeps the last plan."""
        all_new = self._built_in and {user.id for user in last.users}.isdisjoint(problem.ids)
        decision = self._decide(problem, None if all_new else last)
        return last if decision is None else self._follow(problem, decision)

    def _decide(self, problem: Problem, last: Plan | None) -> Decision | None:
        network, asked = self._network, self._run
        run = Run(asked.seed, asked.time_limit_s, last, margin=asked.margin, time_s=network.time_s)
        run.queues = np.ascontiguousarray(network.queues()[:, network.users_of(problem)])
        return self._function(problem if self._built_in else solvers.private_copy(problem), run)

    def _follow(self, problem: Problem, decision: Any) -> Plan:
        with located(f"the solver {self.name} gave no feasible decision"):
            plan = to_plan(problem, decision, solver=self.name, expected=None)
        self._network.follow(problem, decision)
        return plan
