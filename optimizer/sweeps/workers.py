"""Where points run: on this machine's cores, or on a Dask cluster. Both yield results as they finish."""

import queue
from collections.abc import Callable, Generator
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import Any

import loky

from optimizer.sweeps.points import Metrics, Point, run_task
from splitcore.errors import InputError

Result = tuple[Point, Metrics | BaseException]

_IDLE_S = 10  # a worker whose sweep was killed leaves after this long
_CONNECT_S = 10
# Points are the parallelism, so the numerical libraries must not add their own.
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def on_local_cores(points: list[Point], workers: int | None) -> Generator[Result, None, None]:
    """Each worker is a pool of one process, so that a crash costs only the point that caused it."""
    count = min(workers or loky.cpu_count(), len(points))
    pools = [_new_pool() for _ in range(count)]
    free: queue.SimpleQueue[int] = queue.SimpleQueue()
    for index in range(count):
        free.put(index)

    def run(point: Point) -> Metrics:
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


def on_cluster(points: list[Point], scheduler: str, waiting: Callable[[], None]) -> Generator[Result, None, None]:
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
