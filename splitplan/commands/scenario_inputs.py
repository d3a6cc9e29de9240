"""From command-line flags to a problem. Loads torch only to make a missing built-in profile."""

import math
from collections.abc import Callable, Sequence
from importlib.util import find_spec
from pathlib import Path

from optimizer.compiled import COMPILING, announcing_compilation, when_compiling
from optimizer.plans.replay_schema import Replay
from optimizer.plans.schema import Plan
from optimizer.precompile import Needs, compile_kernels, likely_needs, needs_of
from optimizer.problems.builder import build_problem, size_of
from optimizer.problems.problem import Problem
from optimizer.replanning import replay
from optimizer.scenarios.files import anchored, read_scenario, resolve_scenario, shipped_profile
from optimizer.scenarios.overrides import parse_settings
from optimizer.scenarios.schema import Scenario
from optimizer.scenarios.values import parse_margin
from optimizer.solvers import SOLVERS, check_size, find_solver, is_file_solver
from optimizer.solvers.run import Run
from profiler.loading.builtin import BUILT_IN
from splitcore.errors import InputError, located, unknown
from splitcore.profile import PROFILE_FOLDER, Profile, default_path
from splitcore.progress import Progress
from splitplan import terminal
from splitplan.commands.options import ReplayFlags, ScenarioFlags, SolverFlags, without_none
from splitplan.precompile import Compiler


def load_problem(
    path: Path | None,
    flags: ScenarioFlags,
    solvers: Sequence[str] = (),
    traffic: ReplayFlags | None = None,
    check: Callable[[Scenario], object] | None = None,
) -> Problem:
    return problem_of(load_scenario(path, flags, solvers, traffic, check), path, solvers)


def load_scenario(
    path: Path | None,
    flags: ScenarioFlags,
    solvers: Sequence[str] = (),
    traffic: ReplayFlags | None = None,
    check: Callable[[Scenario], object] | None = None,
) -> Scenario:
    """A second process shares the compiling of the `solvers`, also while a model is profiled.

    A network that is too large for one of them is refused before any work; so is one that `check` raises an error for.
    """
    short = [f"traffic.{key}={value}" for key, value in without_none(vars(traffic or ReplayFlags())).items()]
    changes = parse_settings([*(flags.settings or []), *short]) | without_none({"users.model": flags.model})
    stated = read_scenario(path, anchored(changes, Path()))
    for solver in solvers:
        check_size(solver, *size_of(stated))
    if check:
        check(stated)

    built_in = _built_in(solvers)

    def make_profile(name: str) -> Profile | None:
        if name in BUILT_IN and find_spec("torch"):
            compiler.start(built_in[:1], likely_needs(stated))
        profile = profile_built_in(name, compiler.pause)
        compiler.resume()
        return profile

    with Compiler() as compiler:
        scenario = resolve_scenario(stated, path, make_profile)
        if compiler.busy:
            terminal.note(COMPILING)
            for name in built_in[1:]:
                compile_kernels(name, likely_needs(stated), False)
            compiler.finish()
    return scenario


def _built_in(solvers: Sequence[str]) -> list[str]:
    return [solver.lower() for solver in solvers if solver.lower() in SOLVERS]


def problem_of(scenario: Scenario, path: Path | None, solvers: Sequence[str]) -> Problem:
    with announcing_compilation(lambda message, *_: terminal.note(message)):  # a bar would not outlast the block
        with located(path or "the scenario"), terminal.progress() as progress:
            problem = build_problem(scenario, progress)
        if len(built_in := _built_in(solvers)) > 1:
            _compile_in_parallel(built_in, needs_of(problem))
    return problem


def _compile_in_parallel(solvers: Sequence[str], needs: Needs) -> None:
    """If the first is not in the cache, the others are unlikely to be, so a second process compiles those meanwhile."""
    with Compiler() as compiler:
        with when_compiling(lambda: compiler.start(solvers[1:], needs)):
            compile_kernels(solvers[0], needs, False)
        compiler.finish()


def solver_names(listed: Sequence[str]) -> list[str]:
    """A flag may join several by commas. A typo should not have to wait for a profile, so each is looked up."""
    names = list(dict.fromkeys(name.strip() for each in listed for name in each.split(",") if name.strip()))
    labels = [find_solver(name).name for name in names]
    if twice := [label for label in labels if labels.count(label) > 1 and label not in SOLVERS]:
        raise InputError(f"two solvers have the label {twice[0]!r}")
    return names


def replay_again(problem: Problem, plan: Plan, solver: str, flags: SolverFlags, progress: Progress) -> Replay:
    """The replay behind a plan's `expected`, with all that a page plots."""
    seed = problem.seed if flags.seed is None else flags.seed
    run = Run(seed, flags.time_limit or math.inf, None, progress, margin=plan.margin)
    if plan.prices:  # its first plan was the best of many
        return replay(problem, plan, solver, run, problem.seed)
    # A user's policy may set itself up at time 0, so it is asked for that plan too.
    return replay(problem, None if is_file_solver(solver) else plan, solver, run, problem.seed)


def load_margin(text: str | None, solvers: list[str]) -> float | None:
    if text is None:
        return None
    with located("--margin"):
        margin = parse_margin(text)
    if margin and not any(name.lower() == "li-gd-plus" or is_file_solver(name) for name in solvers):
        terminal.note(f"warning: only li-gd-plus aims early, so --margin does nothing for {', '.join(solvers)}")
    return margin


def check_same_scenario(plan: Plan, problem: Problem, path: Path, rescore: bool) -> None:
    if plan.scenario_digest not in (None, problem.digest) and not rescore:
        raise InputError(
            f"this plan is for another scenario than {path}: same users, other settings. "
            "Repeat the --set and --model it was made with, or pass --rescore"
        )


def profile_built_in(name: str, before_timing: Callable[[], None] | None = None) -> Profile | None:
    """Other models are never profiled unasked: a scenario file must not be able to run code."""
    if name not in BUILT_IN:
        if ":" in name or name.endswith(".pt2"):
            return None
        raise unknown("model", name, dict.fromkeys([*BUILT_IN, *(file.stem for file in PROFILE_FOLDER.glob("*.json"))]))
    if not find_spec("torch"):
        terminal.note(f"{name} has no profile yet and torch is not installed, so using the shipped one, without times.")
        return shipped_profile(name)
    terminal.note(f"{name} has no profile yet, so profiling it first.")
    from profiler.loading.subject import load_model
    from splitplan.commands.model_inputs import profile_subject
    from splitplan.reports.profile_text import profile_lines

    profile = profile_subject(load_model(name), None, before_timing=before_timing)
    profile.save(default_path(name))
    terminal.note("\n".join([*profile_lines(profile), f"Wrote {default_path(name)}"]))
    return profile
