"""Running kernels in parallel. The work is divided before the threads are counted, so no result depends on them."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import count
from typing import Any, TypeVar

T = TypeVar("T")
R = TypeVar("R")

_MOST_THREADS = 8
_pool: ContextVar[tuple[ThreadPoolExecutor, int] | None] = ContextVar("pool", default=None)


def default_threads() -> int:
    """One for each usable core, or OMP_NUM_THREADS: that is how process pools ask their libraries to hold back."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    asked = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return min(cores, _MOST_THREADS, int(asked) if asked.isdecimal() and int(asked) else cores)


@contextmanager
def using_threads(threads: int | None = None) -> Iterator[None]:
    """Let `parallel_map` use this many in the block. By default, as many as an enclosing block, or the machine, has."""
    if threads is None and _pool.get():
        yield
        return
    threads = threads or default_threads()
    with ThreadPoolExecutor(max(threads - 1, 1), "splitplan") as executor:
        token = _pool.set((executor, threads))
        try:
            yield
        finally:
            _pool.reset(token)


def parallel_map(function: Callable[[T], R], items: Iterable[T], worthwhile: bool = True) -> list[R]:
    """`map`. The caller's thread works too, and does it all outside `using_threads`."""
    listed, pool = list(items), _pool.get()
    if not (pool and worthwhile):
        return list(map(function, listed))
    results: list[Any] = [None] * len(listed)
    turns, failed = count(), False

    def work() -> None:
        nonlocal failed
        try:
            while not failed and (index := next(turns)) < len(listed):
                results[index] = function(listed[index])
        except BaseException:
            failed = True
            raise

    running = [pool[0].submit(work) for _ in range(min(pool[1], len(listed)) - 1)]
    try:
        work()
    finally:
        # A task that has not begun is not waited for. After a fork it never would.
        running = [future for future in running if not future.cancel()]
        wait(running)
    for future in running:
        future.result()
    return results


def blocks(total: int, size: int) -> list[slice]:
    """`total` rows, in blocks of at most `size`."""
    size = max(size, 1)
    return [slice(first, min(first + size, total)) for first in range(0, total, size)]
