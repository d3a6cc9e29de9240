"""A replay that asks a solver for its plans as it goes."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from statistics import fmean

import numpy as np

from optimizer import solvers
from optimizer.compiled.threads import using_threads
from optimizer.costs.evaluator import check_feasible
from optimizer.plans.conversion import to_decision, to_plan
from optimizer.plans.replay_results import replay_of, with_replay
from optimizer.plans.replay_schema import Replay
from optimizer.plans.schema import Plan, Predicted
from optimizer.problems.problem import Problem
from optimizer.replay.dynamics import check_snapshots
from optimizer.replay.network import Network
from optimizer.solvers.assignment import NoRoom
from optimizer.solvers.pricing import with_prices
from optimizer.solvers.run import Run
from splitcore.errors import InputError, InputWarning, located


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
    asked = _solver_to_ask(network, problem, plan, solver)
    first = run_with_solver(network, problem, plan, asked, run)
    return replay_of(network, first, asked.name if asked else first.solver, seed)


def with_its_replay(
    problem: Problem, plan: Plan, solver: solvers.LoadedSolver | None = None, seed: int | None = None
) -> Plan:
    """A plan that was scored as a snapshot, with the figures that `solve` would give it. `seed` is the world's."""
    network, run = Network(problem, problem.seed if seed is None else seed), Run(problem.seed, margin=plan.margin)
    run_with_solver(network, problem, plan, solver or _solver_to_ask(network, problem, plan, None), run)
    return with_replay(plan, network)


def _solver_to_ask(
    network: Network, problem: Problem, plan: Plan | None, solver: str | solvers.Solver | None
) -> solvers.LoadedSolver | None:
    """None if the plan is held to the end."""
    if plan and not network.settings.replan_s:
        return None
    if solver is None and plan and plan.solver not in solvers.SOLVERS:
        advice = "name the solver to `simulate`"
        raise InputError(f"to plan again, {advice}: the plan's, {plan.solver!r}, is not a built-in one")
    solver = solver or (plan.solver if plan else solvers.DEFAULT)
    solvers.check_size(solver, problem.users, problem.aps)
    found = solvers.find_solver(solver)
    return with_prices(found, plan.prices) if plan and plan.prices and found.name == plan.solver else found


def run_with_solver(
    network: Network, problem: Problem, plan: Plan | None, solver: solvers.LoadedSolver | None, run: Run
) -> Plan:
    """Returns the first plan. It needs that or a solver, and a solver to plan again."""
    every_s = network.settings.replan_s
    if every_s and problem.traffic and (problem.traffic.mobility or problem.traffic.speed_mps.any()):
        check_snapshots(problem)
    with using_threads():
        if plan:
            check_feasible(problem, decision := to_decision(problem, plan))
            network.follow(problem, decision)
        first = last = plan or _ask(network, problem, solver, run, None)
        rounds, predicted = 1, []
        while every_s and (slot := network.slots(rounds * every_s)) < network.end_slot:
            network.run_until(slot)
            if present := network.snapshot():
                with located(f"at {network.time_s:g} s"), keeping_the_plan_if_no_room():
                    last = _ask(network, present, solver, run, last)
                    predicted += [last.predicted] if last.predicted else []
            rounds += 1
        network.finish()
    if first.predicted and predicted and problem.shared:  # each of these had its pilot run
        first.predicted = Predicted(**{key: fmean(dict(x)[key] for x in predicted) for key in Predicted.model_fields})
    return first


@contextmanager
def keeping_the_plan_if_no_room() -> Iterator[None]:
    """Users who must offload can move into one cell. No new plan is feasible then, but the last one still runs."""
    try:
        yield
    except NoRoom:
        cause = "an AP had no room for all whom max_device_mb makes offload"
        warnings.warn(f"at times {cause}, so the last plan was kept", InputWarning, 1)


def _ask(
    network: Network, problem: Problem, solver: solvers.LoadedSolver | None, settings: Run, last: Plan | None
) -> Plan:
    """Hand the network what the solver decides. After the first plan, None keeps the last."""
    assert solver
    all_new = solver.built_in and last and {user.id for user in last.users}.isdisjoint(problem.ids)
    run = Run(settings.seed, settings.time_limit_s, None if all_new else last, margin=settings.margin)
    run.time_s, run.queues = network.time_s, np.ascontiguousarray(network.queues()[:, network.users_of(problem)])
    decision = solver.decide(problem, run)
    if decision is None and last:
        return last
    with located(f"the solver {solver.name} gave no feasible decision"):
        plan = to_plan(problem, decision, solver=solver.name, predicted=run.predicted)
    network.follow(problem, decision)
    return plan
