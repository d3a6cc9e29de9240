"""One solver on one problem, at one set of prices after another."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import NamedTuple

import numpy as np

from optimizer import solvers
from optimizer.compiled import announcing_compilation
from optimizer.compiled.threads import using_threads
from optimizer.costs.evaluator import STAGES
from optimizer.costs.rates import caching_sinr
from optimizer.planner import check_settings, stopping_on_interrupt
from optimizer.plans.conversion import to_decision, to_plan
from optimizer.plans.monte_carlo import expected
from optimizer.plans.schema import Expected, Plan, Prices
from optimizer.precompile import compile_kernels, needs_of
from optimizer.problems.problem import Problem, check_snapshot_holds
from optimizer.replanning import with_its_replay
from optimizer.scenarios.values import parse_margin
from optimizer.solvers.pricing import priced, with_prices
from optimizer.solvers.run import Run
from splitcore.errors import located
from splitcore.progress import Progress

# What can be minimised or limited: each one's name among the prices, and among a plan's figures.
FIGURES = {
    "cost": "cost",
    "latency": "mean_latency_ms",
    "energy": "mean_energy_j",
    "device_energy": "mean_device_energy_j",
    "late": "late_share",
    "units": "edge_units",
}
_INTERVALS = {"latency": "mean_latency_interval_ms", "energy": "mean_energy_interval_j", "late": "late_share_interval"}
_INTERVALS["device_energy"] = "mean_device_energy_interval_j"
_SEARCH_WORLD = -1_000  # a seed that no scenario and no pilot run has
_WARM_CHANGE = 0.5  # a warm start takes as long as if this share of the users were new


def figure_of(plan: Plan, name: str) -> float:
    """By the replay or the Monte Carlo, if there is one."""
    sources = plan.expected, plan.summary, plan
    return float(next(getattr(each, FIGURES[name]) for each in sources if hasattr(each, FIGURES[name])))


def interval_of(found: Expected | None, name: str) -> tuple[float, float] | None:
    return getattr(found, _INTERVALS[name], None)


class Trial(NamedTuple):
    snapshot: Plan  # with no figures but the snapshot's
    seen: Plan  # with those that the search goes by


@contextmanager
def whole_run(
    seed: int, time_limit_s: float | None, progress: Progress, margin: float | None, threads: int | None
) -> Iterator[Run]:
    """A question's settings and clock. The first Ctrl-C ends it as its time limit would."""
    check_settings(time_limit_s, threads)
    run = Run(seed, time_limit_s or math.inf, None, progress, margin=0 if margin is None else parse_margin(margin))
    with announcing_compilation(progress), using_threads(threads), stopping_on_interrupt(run, True):
        yield run


class Trials:
    def __init__(self, problem: Problem, solver: str | solvers.Solver, run: Run) -> None:
        solvers.check_size(solver, problem.users, problem.aps)
        check_snapshot_holds(problem)
        self.problem, self.run, self._solver = problem, run, solvers.find_solver(solver)
        self.starts_warm = self._solver.name == solvers.DEFAULT
        before_s = run.elapsed_s
        compile_kernels(self._solver.name if self._solver.built_in else "device-only", needs_of(problem), False)
        run.started_s += run.elapsed_s - before_s

    def solve(self, prices: Prices, start: Plan | None = None, exempt: np.ndarray | None = None) -> Plan:
        """The users of the mask `exempt` pay nothing for being late."""

        def pass_on_a_stop(*_: object) -> None:
            run.status = "interrupted" if whole.status == "interrupted" else run.status

        whole, problem = self.run, priced(self.problem, prices)
        if exempt is not None:
            problem.weights[1] = np.where(exempt, prices.cost * self.problem.weights[1], problem.weights[1])
        left_s = max(whole.time_limit_s - whole.elapsed_s, 1e-3)
        run = Run(whole.seed, left_s, start if self.starts_warm else None, pass_on_a_stop, margin=whole.margin)
        run.queues, run.least_change = np.zeros((len(STAGES), problem.users), int), _WARM_CHANGE
        with caching_sinr() if self._solver.built_in else nullcontext():
            decision = self._solver.decide(problem, run)
        margin = whole.margin if self.starts_warm else None
        with located(f"the solver {self._solver.name} gave no feasible decision"):
            keys = {"solver": self._solver.name, "margin": margin, "prices": prices, "solve_s": run.elapsed_s}
            return to_plan(self.problem, decision, expected=None, **keys)

    def scored(self, plan: Plan, seed: int | None = None) -> Plan:
        """With the figures of a replay or of Monte Carlo, by default in the scenario's own world."""
        problem = self.problem
        if problem.traffic:
            assert plan.prices
            return with_its_replay(problem, plan, with_prices(self._solver, plan.prices), seed)
        return plan.model_copy(
            update={"expected": expected(problem, to_decision(problem, plan), seed)} if problem.uncertain else {}
        )

    def attempt(self, prices: Prices, start: Trial | None = None, exempt: np.ndarray | None = None) -> Trial:
        """It is scored in another world than the scenario's, which is left to judge the result."""
        plan = self.solve(prices, start and start.snapshot, exempt)
        return Trial(plan, self.scored(plan, _SEARCH_WORLD))
