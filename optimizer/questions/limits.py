"""The best plan within limits, by Lagrangian relaxation: each limit gets a price, which rises while it is broken."""

import math
from typing import Annotated

import numpy as np

from optimizer import solvers
from optimizer.bounds.lower_bound import lower_bound
from optimizer.plans.schema import CheckedLimit, Plan, Prices
from optimizer.problems.builder import build_problem
from optimizer.problems.problem import Problem
from optimizer.questions.bottleneck import bottleneck_of
from optimizer.questions.trials import FIGURES, Trial, Trials, figure_of, interval_of, whole_run
from optimizer.scenarios.schema import Scenario
from optimizer.scenarios.values import within
from optimizer.solvers.pricing import priced
from splitcore.errors import InputError, unknown
from splitcore.files.records import Number, Positive, Record, canonical_key
from splitcore.progress import Progress, silent

OBJECTIVES = "cost", "energy", "device-energy", "latency", "units"
_LIMITED = {
    "max_late": "late",
    "max_energy_j": "energy",
    "max_device_energy_j": "device_energy",
    "max_latency_ms": "latency",
}

_TRIALS, _MORE_TRIALS = 9, 4  # for one limit, and for each further one
_FIRST_STEP, _LAST_STEP = 4.0, 1.05  # factors on a price
_CLOSE = 1e-3  # to a limit, as a share of it
_FIRST_LATE_PRICE, _STRICT = 4.0, 30.0  # in users' shares of the objective; and a factor on it that lets nobody be late
_TIE_BREAK = 1e-4  # the price of what is neither minimised nor limited, so that none of it is wasted
_JUDGED = 3  # the most plans to show to the scenario's own replay, before the plan that only aims at the limits
_ROUNDING = 1 + 1e-9


class Limits(Record):
    """Limits on a plan's means over its users. Each is None, or the most that is allowed.

    Attributes:
        max_late: The share of users, or of requests, that miss their deadline.
        max_energy_j: For a request, the server's and the AP's included.
        max_device_energy_j: The device's part of that.
        max_latency_ms: The mean latency.
    """

    max_late: Annotated[Number, within(0, 1)] | None = None
    max_energy_j: Positive | None = None
    max_device_energy_j: Positive | None = None
    max_latency_ms: Positive | None = None

    @property
    def by_figure(self) -> dict[str, float]:
        return {_LIMITED[key]: limit for key, limit in self if limit is not None}


class LimitsNotMet(InputError):
    """No plan that was found meets the limits.

    Attributes:
        plan: The nearest, whose `limits` say which it breaks.
        bottleneck: What holds it back.
        impossible: Whether a lower bound proves that no plan meets them.
    """

    def __init__(self, plan: Plan, bottleneck: str, impossible: bool) -> None:
        broken = ", ".join(f"{x.figure} is {x.value:.4g} against {x.limit:g}" for x in plan.limits if not x.met)
        verdict = (
            "no plan can meet the limits, as a lower bound proves"
            if impossible
            else "no plan that was found meets the limits"
        )
        verdict += f" ({plan.status}, so the search did not end)" * (plan.status != "finished" and not impossible)
        super().__init__(
            f"{verdict}. In the nearest, {broken or 'an interval passes its limit'}; it is held back by {bottleneck}"
        )
        self.plan, self.bottleneck, self.impossible = plan, bottleneck, impossible


def minimize(
    scenario: Scenario | Problem,
    objective: str = "cost",
    limits: Limits | dict[str, float] | None = None,
    solver: str | solvers.Solver = solvers.DEFAULT,
    *,
    seed: int | None = None,
    time_limit_s: float | None = None,
    progress: Progress = silent,
    margin: float | None = None,
    threads: int | None = None,
) -> Plan:
    """Find the plan with the least of one figure, among those that meet some limits.

    Args:
        scenario: A scenario or its problem.
        objective: cost, energy, device-energy, latency or units. Only the first uses the scenario's weights.
        limits: A `Limits`, or a dict of its keys.
        solver: As for `solve`. It is asked several times, with other weights each time.
        seed: As for `solve`.
        time_limit_s: For the whole search, which then ends with the best plan so far.
        progress: Called along the way with the stage's name, the trials done and the trials in all.
        margin: As for `solve`, but 0 by default.
        threads: As for `solve`.

    Returns:
        The plan, whose `limits` have each limit's figure. Under `traffic` or `uncertainty`, those come with intervals
        from a simulation that the search did not see.

    Raises:
        LimitsNotMet: No plan that was found meets them. The error has the nearest.
    """
    goal, allowed = objective_named(objective), parse_limits(limits)
    problem = scenario if isinstance(scenario, Problem) else build_problem(scenario, progress)
    with whole_run(problem.seed if seed is None else seed, time_limit_s, progress, margin, threads) as run:
        search = LimitSearch(Trials(problem, solver, run), allowed)
        plan = search.best_for(goal)
        plan.status, plan.solve_s = run.status, run.elapsed_s
        if not meets_its_limits(plan):
            raise LimitsNotMet(plan, bottleneck_of(problem, plan).text, search.proves_impossible())
        return plan


def objective_named(objective: str) -> str:
    if (name := canonical_key(objective)) not in map(canonical_key, OBJECTIVES):
        raise unknown("objective", objective, OBJECTIVES)
    return name


def parse_limits(limits: Limits | dict[str, float] | None) -> dict[str, float]:
    return (limits if isinstance(limits, Limits) else Limits.parse(limits or {})).by_figure


def meets_its_limits(plan: Plan) -> bool:
    return all(each.met for each in plan.limits)


class Price:
    """Of one limit. It moves by a factor, which shrinks to its square root each time that the direction turns.

    Where nothing else moves, that is bisection; and a figure that is smooth in the price is then interpolated.
    """

    def __init__(self, name: str, limit: float, alone: bool) -> None:
        self.value, self.is_settled = _FIRST_LATE_PRICE if name == "late" else 1 / limit, False
        self._alone, self._smooth, self._step, self._rose = alone, name != "late", _FIRST_STEP, False
        self._last: dict[bool, tuple[float, float]] = {}  # the last price and excess, over the limit and within it

    def follow(self, excess: float) -> None:
        rises = excess > 0
        self._last[rises] = self.value, excess
        if len(self._last) > 1 and (self._alone or rises != self._rose):
            self._step **= 0.5
        self.value, self._rose = self.value * self._step ** (1 if rises else -1), rises
        self.is_settled = self._step < _LAST_STEP
        if self._alone and self._smooth and len(self._last) > 1:
            (low, over), (high, under) = self._last[True], self._last[False]
            share = (math.log1p(over) + _CLOSE / 2) / (math.log1p(over) - math.log1p(max(under, -0.99)))
            self.value, self.is_settled = low * (high / low) ** min(max(share, 0.05), 0.95), -_CLOSE < excess <= 0


class LimitSearch:
    def __init__(self, trials: Trials, limits: dict[str, float]) -> None:
        self._trials, self._limits, self.problem, self._run = trials, limits, trials.problem, trials.run
        self._tried: list[Trial] = []

    def best_for(self, objective: str) -> Plan:
        """Judged. If none meets the limits, the nearest."""
        usual = self._attempt(Prices(cost=1))
        sizes = {name: max(figure_of(usual.seen, name), 1e-12) for name in ("latency", "energy", objective)}
        base = {name: (1 if name == objective else _TIE_BREAK) / size for name, size in sizes.items()}
        count = _TRIALS + _MORE_TRIALS * (len(self._limits) - 1) if self._limits else 1
        if objective != "cost" or not self.meets(usual):
            self._adapt_prices(base, count)
            self._exempt_some(objective)
        passing = sorted((x for x in self._tried if self.meets(x)), key=lambda x: figure_of(x.seen, objective))
        for _ in range(_JUDGED):
            if passing and meets_its_limits(plan := self.judged(passing[0])):
                return plan
            # The next must have more room, or it would only be a second throw of the dice.
            passing = [x for x in passing if self._excess(x) < self._excess(passing[0])]
        return self.judged(self.nearest())

    def nearest(self, start: Trial | None = None) -> Trial:
        """With the limits priced far above all else, until they are met. No earlier trial has a part in it."""
        earlier, self._tried = self._tried, []
        if not (earlier and self._run.should_stop()):
            self._adapt_prices({"cost": 1 / _STRICT}, 3 * len(self._limits) - 1, start, until_met=True)
        meeting = [each for each in self._tried if self.meets(each)]
        return min(meeting or earlier + self._tried, key=self._excess)

    def _adapt_prices(
        self, base: dict[str, float], count: int, start: Trial | None = None, until_met: bool = False
    ) -> None:
        prices = {name: Price(name, limit, len(self._limits) == 1) for name, limit in self._limits.items()}
        for done in range(count):
            if self._tried and self._run.should_stop():
                return
            self._run.progress("Pricing the limits, trials", done, count)
            total = base | {name: base.get(name, 0) + price.value for name, price in prices.items()}
            last = self._attempt(Prices(**total), start)
            # A warm start makes users late more easily than it brings them back, so start from one within the limits.
            start = start if done and start and self.meets(start) and not self.meets(last) else last
            for name, price in prices.items():
                price.follow(self._excess(last, name))
            if self.meets(last) and (until_met or all(price.is_settled for price in prices.values())):
                return

    def _exempt_some(self, objective: str) -> None:
        """No price may make just the allowed number late. So name them: those who gain most by it."""
        problem, figure = self.problem, {"energy": "energy_j", "device_energy": "device_energy_j"}.get(objective)
        allowed = int(self._limits.get("late", 0) * problem.users * _ROUNDING)
        passing = [each for each in self._tried if self.meets(each)]
        too_late = [each for each in self._tried if "late" in self._limits and self._excess(each, "late") > 0]
        if problem.stochastic or not (allowed and passing and too_late) or self._run.should_stop():
            return
        best, loose = min(passing, key=lambda x: figure_of(x.seen, objective)), min(too_late, key=self._excess)
        figure = figure or ("edge_units" if objective == "units" else "latency_ms")
        gains = [
            -math.inf if not b.late else math.inf if a.late else (getattr(a, figure) or 0) - (getattr(b, figure) or 0)
            for a, b in zip(best.seen.users, loose.seen.users, strict=True)
        ]
        exempt = np.isin(np.arange(problem.users), np.argsort(gains)[-allowed:])
        prices = best.snapshot.prices if best is not self._tried[0] else loose.snapshot.prices
        assert prices
        self._attempt(prices.model_copy(update={"late": _STRICT * max(prices.late, _FIRST_LATE_PRICE)}), best, exempt)

    def _attempt(self, prices: Prices, start: Trial | None = None, exempt: np.ndarray | None = None) -> Trial:
        self._tried.append(trial := self._trials.attempt(prices, start, exempt))
        return trial

    def _excess(self, trial: Trial, only: str | None = None) -> float:
        """The most by which it passes a limit, as a share of that. An interval counts at its upper end."""
        excesses = []
        for name, limit in self._limits.items():
            value = figure_of(trial.seen, name)
            # With none late in the simulation, no plan could do better.
            value = value and (interval_of(trial.seen.expected, name) or (0, value))[1]
            excesses += [(value - limit * _ROUNDING) / (limit or 1)] * (only in (None, name))
        return max(excesses, default=0)

    def judged(self, trial: Trial) -> Plan:
        plan = self._trials.scored(trial.snapshot)
        for name, limit in self._limits.items():
            value, interval = figure_of(plan, name), interval_of(plan.expected, name)
            checked = CheckedLimit(
                figure=FIGURES[name], limit=limit, value=value, interval=interval, met=value <= limit * _ROUNDING
            )
            plan.limits = [*plan.limits, checked]
        return plan

    def meets(self, trial: Trial) -> bool:
        return self._excess(trial) <= 0

    def proves_impossible(self) -> bool:
        """At any prices, a plan within the limits costs at most the priced limits. It tries each alone, then all."""
        if self.problem.stochastic or self._run.status == "interrupted":
            return False
        limits = {name: limit for name, limit in self._limits.items() if name != "device_energy"}
        last = self._tried[-1].snapshot.prices if self._tried else None
        tries = [{name: 1 / (limit or 1)} for name, limit in limits.items()]
        tries += [{name: getattr(last, name) for name in limits}] if last and len(limits) > 1 else []
        return any(
            lower_bound(priced(self.problem, Prices(**prices)))
            > 1e-6 + sum(x * limits[name] for name, x in prices.items())
            for prices in tries
        )
