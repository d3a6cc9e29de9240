"""The table of solvers. A solver is a function from a problem to a decision; it may also take a Run.

To add a baseline, write its function in `baselines.py` and give it a row in SOLVERS.
"""

import copy
import inspect
import sys
import types
from collections.abc import Callable
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from splitcore import limits
from splitcore.errors import InputError, located, unknown

if TYPE_CHECKING:
    from optimizer.problems.problem import Decision, Problem
    from optimizer.solvers.run import Run

Solver = Callable[..., "Decision"]

DEFAULT = "li-gd-plus"
# Named, not imported, so that listing the solvers does not load Numba.
SOLVERS = {
    "li-gd-plus": "default_solver:li_gd_plus",
    "li-gd": "solvers.ligd:li_gd",
    "gd": "solvers.ligd:gd",
    "device-only": "solvers.baselines:device_only",
    "edge-only": "solvers.baselines:edge_only",
    "neurosurgeon": "solvers.baselines:neurosurgeon",
    "neurosurgeon-energy": "solvers.baselines:neurosurgeon_energy",
    "dnn-surgery": "solvers.baselines:dnn_surgery",
    "iao": "solvers.baselines:iao",
    "dina": "solvers.baselines:dina",
}
BESIDE = "li-gd", "device-only", "edge-only", "neurosurgeon", "dnn-surgery", "iao", "dina"  # the paper's
ANYTIME = "li-gd-plus", "li-gd", "gd"  # these ask `Run.should_stop`, so Ctrl-C can end them with a plan


class LoadedSolver(NamedTuple):
    """A solver, ready to be asked. A user's file is run once, so that its function can keep a state between plans."""

    name: str
    built_in: bool
    function: Solver

    def decide(self, problem: "Problem", run: "Run") -> "Decision":
        problem = problem if self.built_in else _private_copy(problem)
        parameters = list(inspect.signature(self.function).parameters.values())
        takes_run = len(parameters) > 1 and parameters[1].default is inspect.Parameter.empty
        return self.function(problem, run) if takes_run else self.function(problem)


def find_solver(solver: str | Solver) -> LoadedSolver:
    """Resolve a name in the table, `file.py:function` with or without a label, or a function."""
    if not isinstance(solver, str):
        return LoadedSolver(getattr(solver, "__name__", type(solver).__name__), False, solver)
    if is_file_solver(solver):
        label, path, name = parts_of(solver)
        return LoadedSolver(label, False, solver_from_source(read_source(Path(path)), path, name))
    if solver.lower() not in SOLVERS:
        raise unknown("solver", solver, [*SOLVERS, "file.py:function"])
    module, name = SOLVERS[solver.lower()].split(":")
    return LoadedSolver(solver.lower(), True, getattr(import_module(f"optimizer.{module}"), name))


def is_file_solver(solver: str | Solver) -> bool:
    return isinstance(solver, str) and ".py:" in solver


def parts_of(solver: str) -> tuple[str, str, str]:
    """The label, file and function of `LABEL=file.py:function`. With no label, the whole text is the label."""
    path, _, name = solver.rpartition(":")
    label, _, rest = (part.strip() for part in path.partition("="))
    if not (label and rest) or "/" in label or "\\" in label:
        return solver, path, name
    if label.lower() in SOLVERS:
        raise InputError(f"{label!r} is a built-in solver, so give {rest}:{name} another label")
    return label, rest, name


def label_of(solver: str) -> str:
    return parts_of(solver)[0] if is_file_solver(solver) else solver


def check_size(solver: str | Solver, users: int, aps: int) -> None:
    """Call before the network is built, which for a city takes minutes."""
    # Each trial of a swap weighs every user of two subchannels, which in a city would take hours.
    if isinstance(solver, str) and solver.lower() == "dina":
        with located("dina cannot plan so large a network; choose other solvers"):
            limits.check("users x radio.aps", users * aps, limits.USERS_TIMES_APS)


def _private_copy(problem: "Problem") -> "Problem":
    """For a user's solver. A stray write then changes no score, and it cannot see where the users will go."""
    if traffic := problem.traffic:
        forecast = traffic.forecast and traffic.forecast._replace(sample=None)
        problem = replace(problem, traffic=traffic._replace(mobility=None, forecast=forecast))
    return copy.deepcopy(problem)


def read_source(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read the solver {path}: {error.strerror}") from None


def solver_from_source(source: bytes, path: str, name: str) -> Any:
    """Run a user's file, which a sweep may have sent from another machine, and return its function."""
    module = types.ModuleType(f"_splitplan_solver_{Path(path).stem}")
    module.__file__ = path
    sys.modules[module.__name__] = module  # dataclasses look their module up here
    sys.path.append(folder := str(Path(path).resolve().parent))
    try:
        exec(compile(source, path, "exec"), vars(module))
    except Exception as error:
        raise InputError(f"{path} failed to load: {type(error).__name__}: {error}") from error
    finally:
        sys.path.remove(folder)
    if not callable(getattr(module, name, None)):
        raise unknown(f"function of {path}:", name, [key for key, value in vars(module).items() if callable(value)])
    return getattr(module, name)
