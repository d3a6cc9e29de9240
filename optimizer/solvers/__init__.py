"""The table of solvers. A solver is a function from a problem to a decision; it may also take a Run."""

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
    "li-gd-plus": "annealer.schedule:li_gd_plus",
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


def solver_name(solver: str | Solver) -> str:
    return solver if isinstance(solver, str) else getattr(solver, "__name__", type(solver).__name__)


def is_file_solver(solver: str | Solver) -> bool:
    return isinstance(solver, str) and ".py:" in solver


def check_size(solver: str | Solver, users: int, aps: int) -> None:
    """Call before the network is built, which for a city takes minutes."""
    # Each trial of a swap weighs every user of two subchannels, which in a city would take hours.
    if isinstance(solver, str) and solver.lower() == "dina":
        with located("dina cannot plan so large a network; choose other solvers"):
            limits.check("users x radio.aps", users * aps, limits.USERS_TIMES_APS)


def find_solver(solver: str | Solver) -> Callable[["Problem", "Run"], "Decision"]:
    """Resolve a name in the table, `file.py:function`, or a function."""
    if not isinstance(solver, str):
        function = solver
    elif is_file_solver(solver):
        path, name = solver.rsplit(":", 1)
        function = solver_from_source(read_source(Path(path)), path, name)
    elif solver.lower() in SOLVERS:
        module, name = SOLVERS[solver.lower()].split(":")
        function = getattr(import_module(f"optimizer.{module}"), name)
    else:
        raise unknown("solver", solver, [*SOLVERS, "file.py:function"])
    parameters = list(inspect.signature(function).parameters.values())
    takes_run = len(parameters) > 1 and parameters[1].default is inspect.Parameter.empty
    return function if takes_run else lambda problem, run: function(problem)


class Found(NamedTuple):
    """A solver, ready to be asked. A user's file is run once, so that its function can keep a state between plans."""

    name: str
    built_in: bool
    function: Callable[["Problem", "Run"], "Decision"]

    def decide(self, problem: "Problem", run: "Run") -> "Decision":
        return self.function(problem if self.built_in else _private_copy(problem), run)


def found(solver: str | Solver) -> Found:
    built_in, name = isinstance(solver, str) and solver.lower() in SOLVERS, solver_name(solver)
    return Found(name.lower() if built_in else name, built_in, find_solver(solver))


def _private_copy(problem: "Problem") -> "Problem":
    """For a user's solver. A stray write then changes no score, and it cannot see where the users will go."""
    if problem.traffic:
        problem = replace(problem, traffic=problem.traffic._replace(mobility=None))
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
