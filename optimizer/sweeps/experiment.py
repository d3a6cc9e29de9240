"""The experiment file's schema, with the two keys that set deadlines as the paper's evaluation does."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, PrivateAttr, model_validator

from optimizer.plans.schema import EXPECTED_COLUMNS, GroupFigures, Plan, Summary
from optimizer.problems.problem import Problem
from optimizer.scenarios.values import Margin
from optimizer.solvers import DEFAULT, label_of
from splitcore import limits
from splitcore.errors import InputError, located, unknown
from splitcore.files.documents import read_yaml
from splitcore.files.records import FORMAT, Count, Format, Name, Positive, Record, canonical_key, parse_number
from splitcore.shipped import or_shipped

QOE_STEEPNESS = 6.0

# The summary's `users` is renamed, because a sweep can vary the scenario key of that name. Readers of results.csv may
# count its columns, so new ones go last.
_SUMMARY = list(Summary.model_fields)[1:]
_FIRST = _SUMMARY[: _SUMMARY.index("edge_units") + 1]
_LAST = *_SUMMARY[len(_FIRST) : -1], *EXPECTED_COLUMNS[:-2], "replay_s", *EXPECTED_COLUMNS[-2:], _SUMMARY[-1]
GROUP_METRICS = tuple(GroupFigures.model_fields)[1:]  # a column for each, after the group's id and a dot
COLUMNS = ("cost", "user_count", *_FIRST, "relative_overrun", "solve_s", "error", *_LAST)
METRICS = tuple(column for column in COLUMNS if column != "error")


class Deadlines(Record):
    qoe_level: Positive | None = Field(None, le=0.997)  # the curve starts just above that
    relative_deadline: Positive | None = None


def qoe_deadline_share(level: float) -> float:
    """When QoE(t) = 1 / (1 + exp(6 (t / D - 1))) has sunk to `level`, as a share of D, the time of 50% QoE."""
    return 1 + math.log(1 / level - 1) / QOE_STEEPNESS


def solve_with_deadlines(problem: Problem, deadlines: Deadlines, solve: Callable[[Problem], Plan]) -> Plan:
    """`qoe_level` reads each user's deadline as its D. `relative_deadline` solves once, gives everyone that
    multiple of the plan's mean latency as the deadline, and solves again."""
    if deadlines.qoe_level:
        share = qoe_deadline_share(deadlines.qoe_level)
        problem = _with_deadlines(problem, lambda deadline_s: share * deadline_s)
    if deadlines.relative_deadline:
        summary = solve(problem).summary
        assert summary
        same_s = deadlines.relative_deadline * summary.mean_latency_ms / 1e3
        problem = _with_deadlines(problem, lambda deadline_s: np.full_like(deadline_s, same_s))
    return solve(problem)


def _with_deadlines(problem: Problem, change: Callable[[np.ndarray], np.ndarray]) -> Problem:
    """Also for the users who come later."""
    if (traffic := problem.traffic) and traffic.mobility:
        everyone = _with_deadlines(traffic.mobility.everyone, change)
        traffic = traffic._replace(mobility=traffic.mobility._replace(everyone=everyone))
    return replace(problem, deadline_s=change(problem.deadline_s), traffic=traffic)


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def _as_seeds(value: Any) -> Any:
    """A number is that many seeds, from 0."""
    if isinstance(value := parse_number(value), int):
        limits.check("seeds", value, limits.SWEEP_POINTS)
        return list(range(value))
    return value


def _as_number_if_one(value: Any) -> Any:
    with suppress(InputError):
        return parse_number(value)
    return value


Names = Annotated[list[Name], Field(min_length=1), BeforeValidator(_as_list)]
Values = Annotated[list[Annotated[Any, BeforeValidator(_as_number_if_one)]], Field(min_length=1)]
Seeds = Annotated[list[Count], Field(min_length=1), BeforeValidator(_as_seeds)]


class Plot(Record):
    """One picture: the mean of a metric over seeds, a line for each of `series`, a panel for whatever else varies."""

    file: Name = Field(pattern=r"^\w[\w.-]{0,99}$")
    y: Name
    x: Name | None = None
    series: Names = ["solver"]
    title: str | None = None
    x_label: str | None = None
    y_label: str | None = None
    x_scale: Literal["linear", "log"] = "linear"
    y_scale: Literal["linear", "log"] = "linear"
    relative_to: dict[Name, Any] = {}  # plot (the metric in the rows with these values) / (the metric)


class Experiment(Record):
    """An experiment file's keys: a scenario, what to vary in it, and the solvers, models, seeds and plots."""

    format: Format = FORMAT
    title: str | None = None
    scenario: Any = None  # a path, or the scenario's keys
    set: dict[Name, Any] = {}
    vary: dict[Name, Values] = {}
    solvers: Names = [DEFAULT]
    models: Names | None = None
    seeds: Seeds | None = None
    margin: Margin | None = None  # for li-gd-plus; `set` and `vary` take it too
    plots: list[Plot] = []
    full: dict[Name, Any] = {}  # keys that replace the ones above under --full

    _folder: Path = PrivateAttr(Path())

    @property
    def folder(self) -> Path:
        """What the experiment's paths are relative to."""
        return self._folder

    @property
    def axes(self) -> dict[str, list[Any]]:
        """Everything that varies, except the seed."""
        models = {"model": self.models} if self.models else {}
        return {**self.vary, **models, "solver": list(map(label_of, self.solvers))}

    def with_margin(self, margin: float | None) -> Self:
        """Replace the margin that the experiment sets.

        Args:
            margin: A share of each deadline, or None to change nothing.

        Returns:
            A changed copy.
        """
        if margin is not None and "margin" in self.vary:
            raise InputError("the experiment varies the margin, so it cannot be given one")
        return self if margin is None else self.model_copy(update={"set": self.set | {"margin": margin}})

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not isinstance(self.scenario, str | Path | dict | None):
            raise InputError("scenario: expected a path, or the scenario's keys")
        for key in map(canonical_key, self.vary):
            if key in ("seed", "model", "solver"):
                raise InputError(f"vary: {key} cannot be varied here; list them under `{key}s`")
            if key == "users_model" and self.models:
                raise InputError("vary: users.model and `models` say the same thing; keep one")
        lists = {**self.axes, "seed": self.seeds or [0]}
        limits.check("sweep points", math.prod(map(len, lists.values())), limits.SWEEP_POINTS)
        for key, values in lists.items():
            if len({repr(value) for value in values}) < len(values):
                raise InputError(f"{key}: a value is listed twice")
        for index, plot in enumerate(self.plots):
            with located(f"plots[{index}]"):
                self._check_plot(plot)
        return self

    def _check_plot(self, plot: Plot) -> None:
        if plot.y not in METRICS and not ("." in plot.y and plot.y.rpartition(".")[2] in GROUP_METRICS):
            raise unknown("metric", plot.y, METRICS)
        for key in [*plot.relative_to, *plot.series, *([plot.x] if plot.x else [])]:
            if key not in self.axes:
                raise unknown("axis", key, self.axes)
        for key, value in plot.relative_to.items():
            if value not in self.axes[key]:
                raise InputError(f"relative_to: {value!r} is not among the values of {key}")
        if [other.file for other in self.plots].count(plot.file) > 1:
            raise InputError(f"duplicate file {plot.file!r}")


def load_experiment(path: str | Path, full: bool = False) -> Experiment:
    """Read an experiment.

    Args:
        path: A YAML file, whose paths are relative to it, or a shipped experiment's name.
        full: Let the keys under `full:` replace their namesakes.

    Returns:
        The experiment, for `run_sweep`.

    Raises:
        InputError: The file is missing or wrong.
    """
    document = read_yaml(file := or_shipped(path, "experiments"))
    with located(path):
        experiment = Experiment.parse({key: value for key, value in document.items() if value is not None})
        with located("full"):
            enlarged = Experiment.parse(dict(experiment) | experiment.full)
    chosen = enlarged if full else experiment
    chosen._folder = file.parent
    return chosen
