"""Inputs and output that the benchmarks share."""

import os
import resource
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from statistics import median
from typing import Any

from optimizer.scenarios.files import load_scenario
from optimizer.scenarios.schema import Scenario
from splitplan.reports.grid import Grid

ROOT = Path(__file__).resolve().parent.parent
# Further cases, their referee and CIFAR-10's test set are not part of the repository.
SHARED = Path(os.environ.get("SPLITPLAN_SHARED", ROOT.parent / "shared"))
CASE_FOLDER = ROOT / "benchmarks" / "cases"
UNTIMED = ROOT / "data" / "untimed"
PAPER_CASE = CASE_FOLDER / "paper-vgg16.yaml"
SPLITPLAN = [sys.executable, "-m", "splitplan"]
AGAINST = os.environ.get("AGAINST")  # a commit with which `speed`, `first_run` and `serving` then take turns
REPEATS = max(1, int(os.environ.get("REPEATS") or 3))

_AT_START = dict(os.environ)
_CORES = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None


@contextmanager
def shared_cases(*names: str) -> Iterator[dict[str, Path]]:
    """The scenario files of these outside cases; none if SHARED does not hold them."""
    script = SHARED / "check" / "cases.py"
    with tempfile.TemporaryDirectory() as folder:
        if script.exists():
            subprocess.run([sys.executable, script, folder, *names], check=True)
        yield {name: Path(folder, name, "scenario.yaml") for name in names if script.exists()}


def paper_scenario(changes: Mapping[str, Any] | None = None) -> Scenario:
    return load_scenario(PAPER_CASE, changes)


@contextmanager
def earlier_source() -> Iterator[Path | None]:
    """A folder with the files of the commit AGAINST, if one was named."""
    if not AGAINST:
        yield None
        return
    archive = subprocess.run(["git", "archive", "--end-of-options", AGAINST], cwd=ROOT, capture_output=True)
    if archive.returncode:
        sys.exit(f"AGAINST={AGAINST}: {archive.stderr.decode(errors='replace').strip()}")
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        yield Path(folder)


def command_s(*arguments: str, folder: Path | None = None, **environment: str) -> float:
    """The time of one splitplan command, from start to exit."""
    began_s = time.perf_counter()
    subprocess.run([*SPLITPLAN, *arguments], cwd=folder, env=os.environ | environment, check=True, capture_output=True)
    return time.perf_counter() - began_s


@contextmanager
def server(*arguments: str, folder: Path = ROOT) -> Iterator[str]:
    """`splitplan serve`, from the source in `folder`, as a user's shell would start it. Yields its address."""
    with server_process(*arguments, folder=folder) as (address, _):
        yield address


@contextmanager
def server_process(*arguments: str, folder: Path = ROOT) -> Iterator[tuple[str, int]]:
    """As `server`, with its process's id."""
    command = [*SPLITPLAN, "serve", "--port", "0", *arguments]
    quiet: dict[str, Any] = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "text": True}
    with subprocess.Popen(command, cwd=folder, env=_AT_START, preexec_fn=_on_all_cores, **quiet) as process:
        try:
            assert process.stdout
            yield process.stdout.readline().split()[-1], process.pid
        finally:
            process.terminate()


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as free:
        return free.getsockname()[1]


def _on_all_cores() -> None:
    """A child would inherit the one core to which OpenMP has bound this thread."""
    if _CORES:
        os.sched_setaffinity(0, _CORES)


@contextmanager
def stolen_share() -> Iterator[None]:
    """Say how much of the cores' time a virtual machine's host took meanwhile. No profile can foresee that."""

    def ticks() -> list[int]:
        return [int(x) for x in stat.read_text().split()[1:9]] if (stat := Path("/proc/stat")).exists() else []

    before = ticks()
    yield
    if spent := [later - earlier for earlier, later in zip(before, ticks(), strict=True)]:
        print(f"The host took {spent[-1] / sum(spent):.0%} of the cores' time.\n")


def peak_gb(usage: resource.struct_rusage | None = None) -> float:
    """By default, of this process."""
    unit_bytes = 1 if sys.platform == "darwin" else 1024
    return (usage or resource.getrusage(resource.RUSAGE_SELF)).ru_maxrss * unit_bytes / 1e9


def spread(values: Sequence[float], spec: str) -> str:
    """The median, with the lowest and highest where they show as different."""
    middle, low, high = (format(pick(values), spec) for pick in (median, min, max))
    return middle if low == high else f"{middle} ({low}\N{EN DASH}{high})"


def print_table(headers: Sequence[str], rows: Sequence[Sequence[str]], text_columns: int = 1) -> None:
    print(Grid(headers, rows, text_columns).markdown() + "\n", flush=True)


def conclude(targets: Mapping[str, bool]) -> None:
    """Say which thresholds hold, and exit with 1 if one does not.

    They catch regressions, so they are set from the figures in docs/benchmarks.md, by the rule that it gives.
    """
    for target, holds in targets.items():
        print(f"{'met' if holds else 'MISSED'}: {target}")
    sys.exit(not all(targets.values()))
