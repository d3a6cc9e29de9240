"""`simulate`: Monte Carlo over one snapshot or, with traffic, a replay over time, with the plan held or made anew."""

from dataclasses import replace
from pathlib import Path
from typing import Any, overload

from optimizer import solvers
from optimizer.compiled import announcing_compilation
from optimizer.compiled.threads import using_threads
from optimizer.costs.evaluator import check_feasible
from optimizer.planner import solve
from optimizer.plans.conversion import to_decision
from optimizer.plans.monte_carlo import DRAWS, Simulation, check_draws, monte_carlo
from optimizer.plans.replay_schema import Replay
from optimizer.plans.schema import Plan
from optimizer.problems.builder import build_problem, size_of
from optimizer.problems.problem import Problem, check_snapshot_holds
from optimizer.replanning import replay
from optimizer.scenarios.files import check_traffic
from optimizer.scenarios.overrides import override
from optimizer.scenarios.schema import Scenario
from optimizer.scenarios.traffic import Traffic
from optimizer.solvers.run import Run
from splitcore.errors import InputError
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
) -> Simulation: ...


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
) -> Simulation | Replay:
    """Replay a plan over time or, in a scenario without `traffic`, score it by Monte Carlo over its uncertainty.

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
        A `Replay`, or from Monte Carlo a `Simulation`. Both have the expected `cost` and `late_share` with 95%
        intervals, latency percentiles in ms, and each user's figures.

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
            advice = "give replan_s, or leave one of them out"
            raise InputError(f"with a plan, a solver is only used to plan again; {advice}")
        if problem.traffic:
            return replay(problem, plan, solver, Run(seed, progress=progress), seed, keep_requests)
        plan = plan or solve(problem, solver or solvers.DEFAULT, seed=seed, progress=progress, certify=False)
        check_snapshot_holds(problem)
        decision = to_decision(problem, plan)
        check_feasible(problem, decision)
        return monte_carlo(problem, decision, plan.solver, draws or DRAWS, seed, progress)


def check_simulation(network: _Network, draws: int | None, keep_requests: bool) -> None:
    """What can be refused before anything is built."""
    if network.traffic is None:
        if keep_requests:
            raise InputError("only a replay over time has requests to keep; give seconds")
        check_draws(DRAWS if draws is None else draws, *size_of(network))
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
