"""Inputs and output that the benchmarks share."""

import os
import resource
import subprocess
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from optimizer.scenarios.loading import load_scenario
from optimizer.scenarios.schema import Scenario
from splitcore.profile import default_path
from splitplan.reports.grid import Grid

ROOT = Path(__file__).resolve().parent.parent
# Reference cases, their referee and CIFAR-10's test set are not part of the repository.
SHARED = Path(os.environ.get("SPLITPLAN_SHARED", ROOT.parent / "shared"))
SPLITPLAN = [sys.executable, "-m", "splitplan"]


def paper_scenario(changes: Mapping[str, Any] | None = None) -> Scenario:
    if not default_path("vgg16").exists():  # in another process, so that torch stays out of this one's memory
        subprocess.run([*SPLITPLAN, "profile", "vgg16"], check=True, capture_output=True)
    return load_scenario(None, changes)


def peak_gb() -> float:
    unit_bytes = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit_bytes / 1e9


def print_table(headers: Sequence[str], rows: Sequence[Sequence[str]], text_columns: int = 1) -> None:
    print(Grid(headers, rows, text_columns).markdown() + "\n", flush=True)


def conclude(targets: Mapping[str, bool]) -> None:
    """Say which targets hold, and exit with 1 if one does not."""
    for target, holds in targets.items():
        print(f"{'met' if holds else 'MISSED'}: {target}")
    sys.exit(not all(targets.values()))
