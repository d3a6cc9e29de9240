"""Run an experiment, saving each point as it finishes."""

import json
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from optimizer.scenarios.loading import MakeProfile
from optimizer.sweeps.experiment import COLUMNS, METRICS, Experiment
from optimizer.sweeps.points import Metrics, Point, expand
from optimizer.sweeps.workers import on_cluster, on_local_cores
from splitcore.errors import InputError
from splitcore.files import atomic
from splitcore.files.documents import read_json
from splitcore.files.records import FORMAT
from splitcore.files.table import write_table
from splitcore.progress import Progress, silent

TABLE = "results.csv"


@dataclass(frozen=True)
class SweepResult:
    """What `run_sweep` found. `table` is the path of the same rows as CSV."""

    rows: list[dict[str, Any]]  # a point's labels, with its metrics or an `error`
    reused: int  # points that an earlier run had finished
    table: Path

    @property
    def failures(self) -> list[dict[str, Any]]:
        return [row for row in self.rows if "error" in row]


def run_sweep(
    experiment: Experiment,
    folder: str | Path,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    make_profile: MakeProfile | None = None,
    progress: Progress = silent,
    margin: float | None = None,
) -> SweepResult:
    """Run every point of an experiment that has not been run yet. It draws no plots.

    Args:
        experiment: From `load_experiment`.
        folder: Where each finished point is kept, and results.csv is written.
        workers: How many local processes; by default, one for each core.
        scheduler: The address of a Dask scheduler, to run there instead.
        make_profile: As for `load_scenario`.
        progress: Called with a stage's name, the points done and the points to do.
        margin: As for `solve`, in place of the experiment's.

    Returns:
        A row for each point: its labels, then `cost` and the plan's summary (times in ms, energies in J), or an
        `error` if that point failed.

    Raises:
        InputError: A point's scenario is wrong, or the cluster cannot be used. No point has run then.
    """
    return run_points(expand(experiment.with_margin(margin), make_profile), Path(folder), workers, scheduler, progress)


def run_points(
    points: list[Point], folder: Path, workers: int | None, scheduler: str | None, progress: Progress
) -> SweepResult:
    atomic.check_writable(table := folder / TABLE)
    store = folder / "points"
    results = {point.key: saved for point in points if (saved := _saved(store / f"{point.key}.json"))}
    reused = sum(point.key in results for point in points)
    pending = list({point.key: point for point in points if point.key not in results}.values())
    if pending:
        progress("Points", 0, len(pending))
        if scheduler:
            outcomes = on_cluster(pending, scheduler, lambda: progress("Waiting for the cluster's first worker", 0, 1))
        else:
            outcomes = on_local_cores(pending, workers)
        with closing(outcomes):
            for done, (point, outcome) in enumerate(outcomes, 1):
                if isinstance(outcome, BaseException):
                    kind = "" if isinstance(outcome, InputError) else f"{type(outcome).__name__}: "
                    results[point.key] = {"error": f"{kind}{outcome}"}
                else:
                    results[point.key] = outcome
                    record = {"format": FORMAT, "labels": point.labels, "metrics": outcome}
                    atomic.write_text(store / f"{point.key}.json", json.dumps(record, default=str))
                progress("Points", done, len(pending))
    rows = [point.labels | results[point.key] for point in points]
    write_table(table, [*points[0].labels, *COLUMNS], rows)
    return SweepResult(rows, reused, table)


def _saved(path: Path) -> Metrics | None:
    """A point that is missing or damaged is simply run again."""
    with suppress(InputError):
        metrics = read_json(path).get("metrics")
        if isinstance(metrics, dict) and metrics.keys() == set(METRICS):
            return metrics
    return None
