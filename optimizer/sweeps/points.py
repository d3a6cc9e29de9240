"""An experiment's points. Each carries all it needs, so a worker needs no shared disk."""

import hashlib
import itertools
import json
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from optimizer import solvers
from optimizer.compiled.cache import source_digest
from optimizer.compiled.threads import using_threads
from optimizer.planner import solve
from optimizer.plans.schema import Plan
from optimizer.problems.builder import build_problem, size_of
from optimizer.problems.problem import Problem
from optimizer.scenarios.files import MakeProfile, Resolver, anchored, parse_scenario, relative_to
from optimizer.scenarios.overrides import override
from optimizer.scenarios.schema import Scenario
from optimizer.scenarios.tracks import Tracks
from optimizer.scenarios.values import parse_margin
from optimizer.sweeps.experiment import Deadlines, Experiment, solve_with_deadlines
from splitcore.errors import InputError, located, unknown
from splitcore.files.documents import read_yaml
from splitcore.files.records import Record
from splitcore.profile import Profile
from splitcore.shipped import or_shipped

Metrics = dict[str, Any]

_code_digest = cache(source_digest)


@dataclass(frozen=True)
class Task:
    """What to do with a scenario."""

    solver: str
    solver_source: bytes | None  # a user's solver travels as its file's text
    seed: int
    deadlines: Deadlines
    code: str
    margin: float | None = None


@dataclass(frozen=True)
class SweepPoint:
    labels: dict[str, Any]  # its place in the experiment
    scenario: Scenario
    task: Task
    key: str  # changes with anything that could change the result


def expand(experiment: Experiment, make_profile: MakeProfile | None = None) -> list[SweepPoint]:
    """Every point, with every scenario validated, so that a typo stops the sweep before it starts."""
    sources = {name: _solver_source(name, experiment) for name in experiment.solvers}
    digests: dict[int, tuple[Any, str]] = {}
    points = []
    for labels, scenario, deadlines, margin in _settings(experiment, make_profile):
        digest = _digest(scenario.model_copy(update={"seed": 0, "users": scenario.groups}), digests)
        for solver, seed in itertools.product(experiment.solvers, experiment.seeds or [scenario.seed]):
            task = Task(solver, sources[solver], seed, deadlines, _code_digest(), margin)
            key = hashlib.sha256(f"{digest}{task}".encode()).hexdigest()[:32]
            points.append(SweepPoint({**labels, "solver": solvers.label_of(solver), "seed": seed}, scenario, task, key))
    named = {group.id for point in points for group in point.scenario.users if group.id and group.count}
    for plot in experiment.plots:
        if (group := plot.y.rpartition(".")[0]) and group not in named:
            raise unknown("group", group, named or ["none, as no group has an id and a count"])
    return points


def _solver_source(name: str, experiment: Experiment) -> bytes | None:
    if not solvers.is_file_solver(name):
        solvers.find_solver(name)
        return None
    _, file, function = solvers.parts_of(name)
    path = relative_to(experiment.folder, file)
    source = solvers.read_source(path)
    solvers.solver_from_source(source, str(path), function)
    return source


def _settings(
    experiment: Experiment, make_profile: MakeProfile | None
) -> Iterator[tuple[dict[str, Any], Scenario, Deadlines, float | None]]:
    folder, document, origin = experiment.folder, experiment.scenario or {}, "scenario"
    if not isinstance(document, dict):
        path = or_shipped(relative_to(Path(), str(document)), "scenarios", folder)
        folder, document, origin = path.parent, read_yaml(path), str(path)
    with located(origin):
        base = parse_scenario(document, folder)
    resolve = Resolver(folder, make_profile)
    axes = {key: values for key, values in experiment.axes.items() if key != "solver"}
    for values in itertools.product(*axes.values()):
        labels = dict(zip(axes, values, strict=True))
        changes = experiment.set | {"users.model" if key == "model" else key: value for key, value in labels.items()}
        with located(", ".join(f"{key} = {value}" for key, value in labels.items()) or "set"):
            deadlines = Deadlines.parse({key: changes.pop(key, None) for key in Deadlines.model_fields})
            margin = changes.pop("margin", experiment.margin)
            scenario = resolve(override(base, anchored(changes, experiment.folder)))
            for solver in experiment.solvers:
                solvers.check_size(solver, *size_of(scenario))
            yield labels, scenario, deadlines, None if margin is None else parse_margin(margin)


def _digest(scenario: Scenario, known: dict[int, tuple[Any, str]]) -> str:
    def plain(value: Any) -> Any:
        if isinstance(value, Record) and not isinstance(value, Profile):
            return dict(value)
        if isinstance(value, Tracks):
            return value.ids, value.in_degrees, value.digest
        if id(value) not in known:  # profiles and gains are large, and shared between points
            content = value.tobytes() if isinstance(value, np.ndarray) else value.to_json().encode()
            known[id(value)] = value, hashlib.sha256(content).hexdigest()
        return known[id(value)][1]

    return hashlib.sha256(json.dumps(scenario, default=plain).encode()).hexdigest()


def run_task(scenario: Scenario, task: Task) -> Metrics:
    """Runs on a worker."""
    if task.code != _code_digest():
        raise InputError("this worker has another version of splitplan than the sweep; install the same")
    solver: Any = task.solver
    if task.solver_source is not None:
        solver = solvers.solver_from_source(task.solver_source, *solvers.parts_of(task.solver)[1:])

    def finished_plan(problem: Problem) -> Plan:
        plan = solve(problem, solver, certify=False, margin=task.margin)
        if plan.status == "interrupted":  # it must not be saved as the point's result
            raise KeyboardInterrupt
        return plan

    with using_threads(1):  # points are the parallelism
        problem = build_problem(scenario.model_copy(update={"seed": task.seed}))
        plan = solve_with_deadlines(problem, task.deadlines, finished_plan)
    summary = dict(plan.summary or {})
    summary["user_count"] = summary.pop("users")
    relative_overrun = summary["overrun_ms"] / summary["user_count"] / summary["mean_latency_ms"]
    summary |= {"relative_overrun": relative_overrun, "solve_s": plan.solve_s}
    summary["replay_s"] = (plan.expected and plan.expected.seconds) or 0
    return {"cost": plan.cost, **summary, **plan.expected_columns, **plan.group_columns}
