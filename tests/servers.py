"""`splitplan serve` in a process of its own, forked from one that has already spent the seconds to import torch."""

import multiprocessing
import os
import sys
import time
from contextlib import contextmanager

_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload(
    ["splitplan.cli", "splitplan.server.model_engines", "aiohttp.web", "torch._dynamo", "torch.export._trace"]
)


def _serve(arguments, stdout, asleep, engine):
    from profiler.measurement import timing
    from splitplan import cli
    from splitplan.server import tail_cache, tails

    def sleepy(*request, compute=tails.ServedTail.answers, **keys):
        if asleep and asleep.exists():
            asleep.with_suffix(".noticed").touch()
        while asleep and asleep.exists():
            time.sleep(0.02)
        return compute(*request, **keys)

    tails.ServedTail.answers, tail_cache._REST_S, tail_cache._WARM_UP_RUNS, timing._SAMPLING_S = sleepy, 0, 1, 0.05
    os.environ["SPLITPLAN_ENGINE"] = engine
    tails._LONGEST_TRIAL_S = 0.005
    sys.stdout = os.fdopen(stdout.fileno(), "w")
    sys.argv = ["splitplan", *arguments]
    cli.main()


@contextmanager
def server_process(arguments, asleep=None):
    """Yield the process once it serves, with its `address`. It stalls for as long as the file `asleep` exists.

    A file beside that one, ending in .noticed, shows that a request has been held up.
    """
    ours, theirs = _FORKS.Pipe(duplex=False)
    process = _FORKS.Process(target=_serve, args=(arguments, theirs, asleep, os.environ["SPLITPLAN_ENGINE"]))
    process.start()
    try:
        theirs.close()
        with ours, open(ours.fileno(), closefd=False) as stdout:
            first_line = stdout.readline()
        assert first_line.startswith("Serving")
        process.first_line, process.address = first_line, first_line.split()[-1]
        yield process
    finally:
        process.kill()
        process.join()


def serving(model, *flags, asleep=None):
    return server_process(["serve", str(model), "--port", "0", "--threads", "1", *map(str, flags)], asleep)


def served_tail(splitter, cut="input", engine="torch"):
    from profiler.halves.lru_cache import LruCache
    from splitplan.server.model_engines import model_engine
    from splitplan.server.tails import ServedTail

    return ServedTail(model_engine(splitter, engine, "cpu", 1).tail(cut, "float32", LruCache()))


def service_of(splitter, cached_tails=4, tokens=(), **limits):
    from splitplan.server.model_engines import model_engine
    from splitplan.server.service import TailService

    return TailService(model_engine(splitter, "torch", "cpu", 1), "net", tokens, 4, cached_tails, **limits)


def wait_until(holds, timeout_s=60):
    deadline_s = time.monotonic() + timeout_s
    while not holds():
        assert time.monotonic() < deadline_s
        time.sleep(0.01)
