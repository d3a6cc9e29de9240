"""What becomes of a plan: in draws of one snapshot, or over time, held or made anew."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, overload

import numpy as np

from optimizer import solvers
from optimizer.compiled import announcing_compilation
from optimizer.compiled.threads import using_threads
from optimizer.plans import simulating as drawing
from optimizer.plans.conversion import to_decision, to_plan
from optimizer.plans.expectation import DRAWS
from optimizer.plans.over_time.results import replay_of
from optimizer.plans.over_time.schema import Replay
from optimizer.plans.schema import Expected, Plan
from optimizer.problems.assembly.building import build_problem, size_of
from optimizer.problems.costs.constraints import check_feasible
from optimizer.problems.problem import Decision, Problem
from optimizer.replay.network import Network
from optimizer.replay.world.surroundings import check_snapshots
from optimizer.scenarios.loading import check_traffic
from optimizer.scenarios.overrides import override
from optimizer.scenarios.schema import Scenario
from optimizer.scenarios.traffic.keys import Traffic
from optimizer.solvers.run import Run
from optimizer.solving import solve
from splitcore.errors import InputError, located
from splitcore.progress import Progress, silent

_Network = Scenario | Problem
_Plan = Plan | str | Path
_Solver = str | solvers.Solver


@overload
def simulate(
    scenario: _Network,
    plan: _Plan | None = None,
    *,
    draws: int | None = None,
    seed: int | None = None,
    progress: Progress = silent,
    solver: _Solver | None = None,
) -> drawing.Simulation: ...


@overload
def simulate(
    scenario: _Network,
    plan: _Plan | None = None,
    *,
    seed: int | None = None,
    progress: Progress = silent,
    seconds: float | None,
    solver: _Solver | None = None,
    replan_s: float | None = None,
    plan_delay_ms: float | None = None,
    keep_requests: bool = False,
) -> Replay: ...


def simulate(
    scenario: _Network,
    plan: _Plan | None = None,
    *,
    draws: int | None = None,
    seed: int | None = None,
    progress: Progress = silent,
    seconds: float | None = None,
    solver: _Solver | None = None,
    replan_s: float | None = None,
    plan_delay_ms: float | None = None,
    keep_requests: bool = False,
) -> drawing.Simulation | Replay:
    """Replay a plan over time or, in a scenario without `traffic`, over draws of its uncertainty.

    Args:
        scenario: A scenario or its problem. It must have the plan's users; the plan may have been made with other
            traffic or uncertainty, or none.
        plan: Any solver's plan, or its file. Without one, the solver makes it.
        draws: How many of the snapshot: by default 1,000. The intervals narrow with the square root.
        seed: Fixes the draws, or the arrivals, fading and movement; and the solver. By default it is the scenario's.
        progress: Called along the way with the stage's name, the draws or seconds done, and those in all.
        seconds: For how long requests arrive. This and the two times below take the place of the `traffic` keys of
            their names, and give a scenario `traffic` if it has none.
        solver: As for `solve`. Its `Run` also has the time and the queues. By default it is the plan's, or li-gd-plus.
        replan_s: Ask the solver for a new plan this often.
        plan_delay_ms: A new plan takes effect this long after the moment that it was made for.
        keep_requests: Also give a `request_table`, whose memory grows with the seconds.

    Returns:
        A `Replay`, or for draws a `Simulation`. Both have the expected `cost` and `late_share` with 95% intervals,
        latency percentiles in ms, and each user's figures.

    Raises:
        InputError: The plan is for other users or is not feasible, a user has no frame rate, or a limit is passed.
    """
    times = {"seconds": seconds, "replan_s": replan_s, "plan_delay_ms": plan_delay_ms}
    scenario = _with_times(scenario, {key: value for key, value in times.items() if value is not None})
    check_simulation(scenario, draws, keep_requests)
    plan = Plan.load(plan) if isinstance(plan, str | Path) else plan
    with announcing_compilation(progress), using_threads():
        problem = scenario if isinstance(scenario, Problem) else build_problem(scenario)
        seed = problem.seed if seed is None else seed
        if plan and solver and not (problem.traffic and problem.traffic.settings.replan_s):
            raise InputError(
                "with a plan, a solver is only used to plan again; give replan_s, or leave one of them out"
            )
        if problem.traffic:
            return replay(problem, plan, solver, Run(seed, progress=progress), seed, keep_requests)
        plan = plan or solve(problem, solver or solvers.DEFAULT, seed=seed, progress=progress, certify=False)
        return drawing.simulate(problem, plan, draws=draws or DRAWS, seed=seed, progress=progress)


def check_simulation(network: _Network, draws: int | None, keep_requests: bool) -> None:
    """What can be refused before anything is built."""
    if network.traffic is None:
        if keep_requests:
            raise InputError("only a replay over time has requests to keep; give seconds")
        drawing.check_draws(DRAWS if draws is None else draws, *size_of(network))
    elif draws is not None:
        raise InputError("draws are of one snapshot, so they do not go with seconds, or with a scenario's traffic")
    elif isinstance(network, Scenario):
        check_traffic(network, keep_requests)


def _with_times(network: _Network, times: dict[str, Any]) -> _Network:
    if not times:
        return network
    if isinstance(network, Scenario):
        return override(network, {f"traffic.{key}": value for key, value in times.items()})
    if network.traffic is None:
        raise InputError(f"{next(iter(times))} needs a problem whose scenario has `traffic`")
    settings = Traffic.parse(dict(network.traffic.settings) | times)
    return replace(network, traffic=network.traffic._replace(settings=settings))


def replay(
    problem: Problem, plan: Plan | None, solver: _Solver | None, run: Run, seed: int, keep_requests: bool = False
) -> Replay:
    """`run` holds the solver's seed, margin and time limit for each plan, and `seed` is the world's."""
    network = Network(problem, seed, keep_requests, run.progress)
    every_s = network.settings.replan_s
    if solver is None and plan and every_s and plan.solver not in solvers.SOLVERS:
        raise InputError(f"to plan again, name the solver: the plan's, {plan.solver!r}, is not a built-in one")
    solver = solver or (plan.solver if plan else solvers.DEFAULT)
    if every_s and problem.traffic and (problem.traffic.mobility or problem.traffic.speed_mps.any()):
        check_snapshots(problem.users, problem.aps, problem.subchannels)
    if every_s or not plan:
        planner = _Planner(network, solver, run)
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
    return replay_of(network, first, planner.name if every_s else first.solver, seed)


class _Planner:
    """Asks a solver, and hands what it decides to the network."""

    def __init__(self, network: Network, solver: _Solver, run: Run) -> None:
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
        network, settings = self._network, self._run
        queues = np.ascontiguousarray(network.queues()[:, network.users_of(problem)])
        run = Run(
            settings.seed, settings.time_limit_s, last, margin=settings.margin, time_s=network.time_s, queues=queues
        )
        return self._function(problem if self._built_in else solvers.private_copy(problem), run)

    def _follow(self, problem: Problem, decision: Any) -> Plan:
        with located(f"the solver {self.name} gave no feasible decision"):
            plan = to_plan(problem, decision, solver=self.name, expected=None)
        self._network.follow(problem, decision)
        return plan


def replayed(problem: Problem, plan: Plan, solver: _Solver, run: Run) -> Replay:
    """For a comparison. Every solver meets the scenario's own world, and `plan.expected` becomes this replay's."""
    with using_threads():
        result = replay(problem, plan, solver, run, problem.seed)
    plan.expected = Expected(**{name: getattr(result, name) for name in Expected.model_fields})
    return result


def held(problem: Problem, plan: Plan, progress: Progress) -> Replay:
    """The replay that the plan's own `expected` comes from."""
    network = Network(problem, problem.seed, progress=progress)
    network.follow(problem, to_decision(problem, plan))
    with using_threads():
        network.finish()
    return replay_of(network, plan, plan.solver, problem.seed)
