"""A network's capacity: the most load, or the least of a resource, at which some plan meets the limits."""

import math
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple

from pydantic import Field

from optimizer import solvers
from optimizer.plans.intervals import estimate
from optimizer.plans.schema import Plan, Status
from optimizer.problems.builder import build_problem
from optimizer.questions.bottleneck import Bottleneck, bottleneck_of
from optimizer.questions.limits import Limits, LimitSearch, LimitsNotMet, meets_its_limits, parse_limits
from optimizer.questions.trials import FIGURES, Trial, Trials, figure_of, whole_run
from optimizer.scenarios.files import Resolver
from optimizer.scenarios.overrides import override, stated_values
from optimizer.scenarios.schema import Scenario
from optimizer.solvers.assignment import NoRoom
from optimizer.solvers.run import Run
from splitcore.errors import InputError, located
from splitcore.files.records import OpenRecord, canonical_key, match_key
from splitcore.progress import Progress, silent

LOADS = "count", "frame_rate_hz"
RESOURCES = "uplink_mhz", "downlink_mhz", "units_per_ap", "unit_gflops", "aps"
_WHOLE = "count", "aps"
MOST_SEEDS = 100

_FARTHEST = 64  # times the scenario's own value, either way
_FIRST_STEP, _NEAR_STEP = 2.0, 1.15  # from the scenario's value, and from another seed's result
_RESOLUTION, _EASIER = 1.02, 1.03  # ratios: of the last two values, and to one that must pass too
_CURVE = "late", "latency", "energy", "device_energy"


class CurvePoint(OpenRecord):
    """The plan that came nearest the limits at one value. Its figures are None if there was no feasible plan."""

    seed: int
    value: int | float
    met: bool
    late_share: float | None = None
    mean_latency_ms: float | None = None
    mean_energy_j: float | None = None
    mean_device_energy_j: float | None = None


class Capacity(OpenRecord):
    """What `capacity` found.

    Attributes:
        value: The most load or the least of the resource, for the scenario's own seed.
        bounded: False if no harder value was seen to fail, so that the true one lies beyond.
        values: By seed, the scenario's first. One is None if no value passed.
        interval: The 95% interval of the mean of those, if there are several.
        full_first: What holds back the nearest plan that fails: a stage, `subchannels` or `edge units`. It is
            `scenario` if the next value has no feasible plan at all.
        bottleneck: The same in words.
        curve: Every value that was tried. One that failed its confirmation is not `met`.
        plan: One that meets the limits at `value`.
    """

    key: str
    solver: str
    value: int | float
    bounded: bool
    status: Status
    values: dict[int, int | float | None]
    mean: float
    interval: tuple[float, float] | None
    full_first: str | None
    bottleneck: str | None
    curve: list[CurvePoint]
    plan: Plan = Field(exclude=True)


def capacity(
    scenario: Scenario,
    key: str,
    limits: Limits | dict[str, float],
    solver: str | solvers.Solver = solvers.DEFAULT,
    *,
    seeds: int = 3,
    time_limit_s: float | None = None,
    progress: Progress = silent,
    margin: float | None = None,
    threads: int | None = None,
) -> Capacity:
    """Find how far one key can go while some plan still meets the limits.

    Args:
        scenario: The search starts from its own value of the key.
        key: As for `override`. It finds the most of a `count` or `frame_rate_hz`, and the least of `uplink_mhz`,
            `downlink_mhz`, `units_per_ap`, `unit_gflops` or `aps`.
        limits: A `Limits`, or a dict of its keys.
        solver: As for `minimize`.
        seeds: For how many networks to search: the scenario's own, and those of the next seeds.
        time_limit_s: For all of it, which then ends with the best value so far.
        progress: Called along the way with the value that is tried, the seeds done and the seeds in all.
        margin: As for `solve`, but 0 by default.
        threads: As for `solve`.

    Returns:
        The value for the scenario's seed, at which `minimize` meets the limits, with its spread over the seeds.

    Raises:
        LimitsNotMet: No value that was tried meets them.
    """
    allowed, axis = parse_limits(limits), Axis.of(scenario := Resolver()(scenario), key)
    if not allowed:
        raise InputError("a capacity needs a limit, such as max_late")
    if not (isinstance(seeds, Integral) and 1 <= seeds <= MOST_SEEDS):
        raise InputError(f"seeds must be a whole number from 1 to {MOST_SEEDS}, found {seeds!r}")
    with whole_run(scenario.seed, time_limit_s, progress, margin, threads) as run:
        own = ValueSearch(scenario, axis, allowed, solver, run, (0, seeds))
        if (value := own.find(axis.start, _FIRST_STEP)) is None:
            raise own.refusal()
        values, searches = {scenario.seed: value}, [own]
        for done in range(1, seeds):
            run.seed = (scenario.seed + done) % 2**63
            other = ValueSearch(
                scenario.model_copy(update={"seed": run.seed}), axis, allowed, solver, run, (done, seeds)
            )
            found = None if run.should_stop() else other.find(value, _NEAR_STEP)
            if run.should_stop():
                break
            values, searches = values | {run.seed: found}, [*searches, other]
        spread = estimate([each for each in values.values() if each is not None])
        full = own.full_past(value)
        return Capacity(
            key=key,
            solver=own.plan.solver,
            value=value,
            bounded=full is not None,
            status=run.status,
            values=values,
            mean=spread.mean,
            interval=spread.interval,
            full_first=full and full.name,
            bottleneck=full and full.text,
            curve=[point for each in searches for point in each.curve()],
            plan=own.plan,
        )


@dataclass(frozen=True)
class Axis:
    key: str
    start: float
    sign: int  # 1 if more is harder
    whole: bool
    least: float

    @classmethod
    def of(cls, scenario: Scenario, key: str) -> "Axis":
        name = match_key(key.rpartition(".")[2], [*LOADS, *RESOURCES])
        if name is None:
            known = f"the most {' or '.join(LOADS)}, or the least {', '.join(RESOURCES)}"
            raise InputError(f"{key!r} has no capacity: it finds {known}")
        stated: list[Any] = stated_values(scenario, key)
        if cause := _why_it_cannot_vary(scenario, name, stated):
            raise InputError(f"{key} cannot be varied: {cause}")
        every_group = name == "count" and canonical_key(key) == "users_count"
        if name == "count":
            start = scenario.user_count if every_group else stated[0] or 1
        else:
            start = stated[0] or scenario.user_count / scenario.radio.ap_count
        least = len(scenario.users) if every_group else 1 if name in _WHOLE else 0
        return cls(key, start, 1 if name in LOADS else -1, name in _WHOLE, max(least, start / _FARTHEST))

    def stepped(self, value: float, ratio: float) -> float:
        """So many times as hard, and at least to the next whole number; within the range."""
        new = value * ratio**self.sign
        new = self.rounded(new + math.copysign(0.5, new - value) * self.whole)
        return self.rounded(min(max(new, self.least), self.start * _FARTHEST))

    def rounded(self, value: float) -> float:
        return max(round(value), 1) if self.whole else float(f"{value:.3g}")

    def is_harder(self, value: float, than: float) -> bool:
        return (value - than) * self.sign > 0


def _why_it_cannot_vary(scenario: Scenario, name: str, stated: list[Any]) -> str | None:
    sites, edge = scenario.radio.sites or [], scenario.edge
    if name == "aps" and sites:
        return "radio.sites lists the APs"
    if name in ("aps", "units_per_ap") and isinstance(edge.units_per_ap, list):
        return "edge.units_per_ap has a value for each AP"
    own = {"units_per_ap": "units", "unit_gflops": "unit_gflops"}.get(name)
    if own and any(getattr(site, own) is not None for site in sites):
        return f"sites have their own {own}"
    if name == "unit_gflops" and (edge.measured or (scenario.cloud and scenario.cloud.measured)):
        return "the server's times are measured ones"
    if name == "frame_rate_hz" and not scenario.traffic:
        return "a frame rate matters only over time; add `traffic: {}`"
    if name == "frame_rate_hz" and len(set(stated)) > 1:
        return "the groups have different rates; name one, as in users.0.frame_rate_hz"
    return None


class Probe(NamedTuple):
    search: LimitSearch
    trial: Trial


class ValueSearch:
    """For one seed: steps that grow until the verdict turns, then bisection, and then a confirmation."""

    def __init__(
        self,
        scenario: Scenario,
        axis: Axis,
        limits: dict[str, float],
        solver: str | solvers.Solver,
        run: Run,
        seeds: tuple[int, int],
    ) -> None:
        self._scenario, self._axis, self._limits, self._solver, self._run = scenario, axis, limits, solver, run
        self._seeds, self._points, self.faults = seeds, dict[float, CurvePoint](), dict[float, str]()
        self._cold: set[float] = set()
        self.tried: dict[float, Probe | None] = {}

    def _meets(self, value: float, cold: bool = False) -> bool:
        """Unless `cold`, it starts from the plan of the nearest value that passed."""
        passed = [x for x, point in self._points.items() if point.met and not cold]
        if value not in self.tried or (cold and value not in self._cold):
            near = self.tried[min(passed, key=lambda x: abs(x - value))] if passed else None
            self._cold |= set() if near else {value}
            self._run.progress(f"Trying {self._axis.key} = {value:g}; seeds", *self._seeds)
            self.tried[value], figures, met = None, {}, False
            try:
                with located(f"at {self._axis.key} = {value:g}"):
                    problem = build_problem(override(self._scenario, {self._axis.key: value}))
                search = LimitSearch(Trials(problem, self._solver, self._run), self._limits)
                self.tried[value] = probe = Probe(search, search.nearest(near and near.trial))
                figures, met = {FIGURES[x]: figure_of(probe.trial.seen, x) for x in _CURVE}, search.meets(probe.trial)
            except InputError as error:  # past the scenario's own value, that is where the range ends
                if not (self._points or isinstance(error, NoRoom)):
                    raise
                self.faults[value] = str(error)
            self._points[value] = CurvePoint(seed=self._scenario.seed, value=value, met=met, **figures)
        return self._points[value].met

    def find(self, start: float, step: float) -> float | None:
        """None if no value passes."""
        axis, stop, value = self._axis, self._run.should_stop, self._axis.rounded(start)
        first = self._meets(value)
        while (following := axis.stepped(value, step if first else 1 / step)) != value and not stop():
            if self._meets(following) != first:
                break
            value, step = following, min(step**2, _FIRST_STEP)
        else:
            return self._confirmed(value) if first else None
        good, bad = (value, following) if first else (following, value)
        while max(good / bad, bad / good) > _RESOLUTION and not stop():
            if (middle := axis.rounded(math.sqrt(good * bad))) in (good, bad):
                break
            good, bad = (middle, bad) if self._meets(middle) else (good, middle)
        return self._confirmed(good)

    def _confirmed(self, value: float) -> float | None:
        """Verdicts are noisy, so it must pass again from a cold start, as `minimize` has one.

        The scenario's own simulation must agree, and a slightly easier value must pass too.
        """
        while True:
            easier, stopped = self._axis.stepped(value, 1 / _EASIER), self._run.should_stop()
            if stopped:  # only what is known already
                known = [x for x, point in self._points.items() if point.met and self._axis.is_harder(value, x)]
                easier = max(known, key=lambda x: x * self._axis.sign, default=value)
            if self._meets(value, cold=not stopped) and (probe := self.tried[value]) and self._meets(easier):
                self.plan = probe.search.judged(probe.trial)
                if meets_its_limits(self.plan):
                    return value
            self._points[value].met = False
            if easier == value:
                return None
            value = easier

    def full_past(self, value: float) -> Bottleneck | None:
        """At the nearest harder value that was tried."""
        harder = [each for each in self.tried if self._axis.is_harder(each, value)]
        if not harder:
            return None
        if probe := self.tried[nearest := min(harder, key=lambda x: x * self._axis.sign)]:
            return bottleneck_of(probe.search.problem, probe.search.judged(probe.trial))
        return Bottleneck("scenario", self.faults[nearest])

    def refusal(self) -> InputError:
        """For when no value passes: what is wrong at the easiest that has a plan."""
        planned = {value: probe for value, probe in self.tried.items() if probe}
        value = min(planned or self.tried, key=lambda x: x * self._axis.sign)
        where = f"{'even ' * (self._run.status == 'finished')}at {self._axis.key} = {value:g}"
        if not planned:
            return InputError(f"{where}: {self.faults[value]}")
        plan = planned[value].search.judged(planned[value].trial)
        plan.status = self._run.status
        return LimitsNotMet(plan, f"{bottleneck_of(planned[value].search.problem, plan).text}, {where}", False)

    def curve(self) -> list[CurvePoint]:
        return [self._points[value] for value in sorted(self._points)]
