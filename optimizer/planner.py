"""The one way in: run a solver, then check, score and bound what it returns."""

import math
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from numbers import Integral
from pathlib import Path
from typing import Any, Literal

import numpy as np

from optimizer import solvers
from optimizer.bounds.lower_bound import lower_bound
from optimizer.compiled import announcing_compilation
from optimizer.compiled.threads import using_threads
from optimizer.costs.evaluator import STAGES
from optimizer.costs.rates import caching_sinr
from optimizer.plans.conversion import to_plan
from optimizer.plans.replay_results import with_replay
from optimizer.plans.schema import Plan
from optimizer.precompile import compile_kernels, needs_of
from optimizer.problems.builder import build_problem, size_of
from optimizer.problems.problem import Problem, check_snapshot_holds
from optimizer.replanning import run_with_solver
from optimizer.replay.network import Network
from optimizer.scenarios.schema import Scenario
from optimizer.scenarios.values import parse_margin
from optimizer.solvers.run import Run, margin_of
from splitcore.errors import InputError, located
from splitcore.progress import Progress, silent


def solve(
    scenario: Scenario | Problem,
    solver: str | solvers.Solver = solvers.DEFAULT,
    *,
    seed: int | None = None,
    time_limit_s: float | None = None,
    start: Plan | str | Path | None = None,
    progress: Progress = silent,
    certify: bool | Literal["tight"] = True,
    margin: float | None = None,
    threads: int | None = None,
) -> Plan:
    """Choose each user's cut, subchannels, powers and edge units.

    Args:
        scenario: A scenario, or its problem if several solves are to share the work of building it.
        solver: A name in `SOLVERS`, `file.py:function`, or a function from a `Problem` to a `Decision`.
        seed: Fixes the search. By default it is the scenario's.
        time_limit_s: After this long, or on Ctrl-C, li-gd-plus, li-gd and gd return their best plan so far.
        start: An earlier plan, or its file, for li-gd-plus to adapt.
        progress: Called along the way with the stage's name, the steps done and the steps in all.
        certify: False skips the lower bound, and "tight" takes the slower, tighter one.
        margin: The share of each deadline by which li-gd-plus aims early: by default 0.02, or 0 if the scenario has
            `uncertainty` or `traffic`. The other built-in solvers have no use for it.
        threads: The most to use; by default one for each core, or OMP_NUM_THREADS. The plan does not depend on it.

    Returns:
        A feasible plan, scored exactly. Its latencies are in ms, its energies in J and its powers in dBm. Under
        `traffic` its figures are from a replay, in which the solver is asked again every `traffic.replan_s`.

    Raises:
        InputError: The scenario has no feasible plan, or the solver gave none.
    """
    asked = solvers.find_solver(solver)
    name, built_in = asked.name, asked.built_in
    check_settings(time_limit_s, threads)
    if start is not None and built_in and name != "li-gd-plus":
        raise InputError(f"only li-gd-plus can start from a plan, not {name}")
    if isinstance(certify, str) and certify != "tight":
        raise InputError(f'certify must be True, False or "tight", found {certify!r}')
    solvers.check_size(solver, *size_of(scenario))
    margin = None if margin is None else parse_margin(margin)
    start = Plan.load(start) if isinstance(start, str | Path) else start

    with announcing_compilation(progress), using_threads(threads), caching_sinr() if built_in else nullcontext():
        problem = scenario if isinstance(scenario, Problem) else build_problem(scenario, progress)
        check_snapshot_holds(problem)
        network = Network(problem, problem.seed, progress=progress) if problem.traffic else None  # it checks limits
        tight = certify == "tight"
        compile_kernels(name if built_in else "device-only", needs_of(problem), tight)
        run = Run(problem.seed if seed is None else seed, time_limit_s or math.inf, start, progress, margin=margin)
        run.queues = np.zeros((len(STAGES), problem.users), int)
        with stopping_on_interrupt(run, name in solvers.ANYTIME):
            decision = asked.decide(problem, run)
        bound = _bound(problem, run, tight) if certify and not problem.shared else None
        details: dict[str, Any] = {"status": run.status, "cut_trials": run.cut_trials, "convergence": run.convergence}
        details |= {"solve_s": run.elapsed_s, "predicted": run.predicted}
        details["margin"] = margin_of(problem, margin) if name == "li-gd-plus" else None
        with located(f"the solver {name} gave no feasible decision"):
            plan = to_plan(problem, decision, solver=name, lower_bound=bound, **details)
        return _replayed(plan, network, problem, asked, run) if network else plan


def check_settings(time_limit_s: float | None, threads: int | None) -> None:
    if time_limit_s is not None and not time_limit_s > 0:
        raise InputError(f"the time limit must be above 0 seconds, found {time_limit_s}")
    if threads is not None and not (isinstance(threads, Integral) and threads > 0):
        raise InputError(f"threads must be a whole number above 0, found {threads!r}")


def _bound(problem: Problem, run: Run, tight: bool) -> float | None:
    """Ctrl-C keeps the plan: with the tight bound so far, or with none."""

    def interrupted() -> bool:
        return run.status == "interrupted"

    try:
        with stopping_on_interrupt(run, tight):
            return None if interrupted() else lower_bound(problem, tight=tight, progress=run.progress, stop=interrupted)
    except KeyboardInterrupt:
        run.status = "interrupted"
        return None


def _replayed(plan: Plan, network: Network, problem: Problem, solver: solvers.LoadedSolver, run: Run) -> Plan:
    """Ctrl-C leaves the plan with its choices, and with no figures but the snapshot's."""
    if plan.status != "interrupted":
        try:
            run_with_solver(network, problem, plan, solver, run)
            return with_replay(plan, network)
        except KeyboardInterrupt:
            plan.status = "interrupted"
    return with_replay(plan, None)


@contextmanager
def stopping_on_interrupt(run: Run, anytime: bool) -> Iterator[None]:
    """The first Ctrl-C asks the solver to wind up; a second one acts as usual."""
    main_thread = threading.current_thread() is threading.main_thread()
    if not (anytime and main_thread and signal.getsignal(signal.SIGINT) is signal.default_int_handler):
        yield
        return

    def wind_up(*_: object) -> None:
        run.status = "interrupted"
        signal.signal(signal.SIGINT, signal.default_int_handler)

    signal.signal(signal.SIGINT, wind_up)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
