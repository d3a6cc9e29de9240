"""Run an experiment on this machine's cores or on a Dask cluster, saving each point as it finishes."""

import json
import queue
from collections.abc import Callable, Generator
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import closing, suppress
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import loky

from optimizer.scenarios.files import MakeProfile
from optimizer.sweeps.experiment import COLUMNS, METRICS, Experiment
from optimizer.sweeps.points import Metrics, SweepPoint, expand, run_task
from splitcore.errors import InputError
from splitcore.files import atomic
from splitcore.files.documents import read_json
from splitcore.files.records import FORMAT
from splitcore.files.table import write_table
from splitcore.progress import Progress, silent

Result = tuple[SweepPoint, Metrics | BaseException]

_IDLE_S = 10  # a worker whose sweep was killed leaves after this long
_CONNECT_S = 10
# Points are the parallelism, so the numerical libraries must not add their own.
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")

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
    points: list[SweepPoint], folder: Path, workers: int | None, scheduler: str | None, progress: Progress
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
    write_table(table, list(dict.fromkeys([*points[0].labels, *COLUMNS, *chain(*rows)])), rows)
    return SweepResult(rows, reused, table)


def _saved(path: Path) -> Metrics | None:
    """A point that is missing or damaged is simply run again."""
    with suppress(InputError):
        metrics = read_json(path).get("metrics")
        if isinstance(metrics, dict) and metrics.keys() >= set(METRICS):
            return metrics
    return None


def on_local_cores(points: list[SweepPoint], workers: int | None) -> Generator[Result, None, None]:
    """Each worker is a pool of one process, so that a crash costs only the point that caused it."""
    count = min(workers or loky.cpu_count(), len(points))
    pools = [_new_pool() for _ in range(count)]
    free: queue.SimpleQueue[int] = queue.SimpleQueue()
    for index in range(count):
        free.put(index)

    def run(point: SweepPoint) -> Metrics:
        index = free.get()
        try:
            return pools[index].submit(run_task, point.scenario, point.task).result()
        except loky.BrokenProcessPool:
            pools[index] = _new_pool()
            raise RuntimeError("the worker process died") from None
        finally:
            free.put(index)

    threads = ThreadPoolExecutor(count)
    try:
        futures = {threads.submit(run, point): point for point in points}
        for future in as_completed(futures):
            yield futures[future], future.exception() or future.result()
    finally:
        threads.shutdown(wait=False, cancel_futures=True)
        for pool in pools:
            pool.shutdown(kill_workers=True)


def _new_pool() -> Any:
    return loky.ProcessPoolExecutor(1, timeout=_IDLE_S, env=_ONE_THREAD)


def on_cluster(points: list[SweepPoint], scheduler: str, waiting: Callable[[], None]) -> Generator[Result, None, None]:
    """Dask gives a lost worker's points to another. `waiting` is called if the cluster has no workers yet."""
    if "@" in scheduler:  # the messages below, and Dask's own, would print it
        raise InputError("a Dask scheduler's address takes no user name or password; leave out all up to the @")
    try:
        import distributed
    except ImportError:
        raise InputError('--scheduler needs the cluster extra: pip install ".[cluster]" in a clone') from None
    try:
        client = distributed.Client(scheduler, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {scheduler}: {str(error).splitlines()[0]}") from None
    with client:
        try:  # it unpickles each task, and its own complaint would name no cause
            client.run_on_scheduler(_identity, None)
        except ImportError as error:
            raise InputError(f"the Dask scheduler at {scheduler} needs this version of splitplan: {error}") from None
        if not client.nthreads():
            waiting()
        # A scenario is sent once. As a task's result, unlike scattered data, it outlives the worker that holds it.
        scenarios = {id(point.scenario): point.scenario for point in points}
        sent = {key: client.submit(_identity, scenario, pure=False) for key, scenario in scenarios.items()}
        futures = {client.submit(run_task, sent[id(point.scenario)], point.task, pure=False): point for point in points}
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                outcome = future.result()
            except Exception as error:
                outcome = error
            yield futures[future], outcome


def _identity(value: Any) -> Any:
    return value
