"""`splitplan serve` in a process of its own, forked from one that has already spent the seconds to import torch."""

import multiprocessing
import os
import sys
import time
from contextlib import contextmanager

_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload(["splitplan.cli", "splitplan.server.listener", "torch._dynamo", "torch.export._trace"])


def _serve(arguments, stdout, asleep):
    from profiler.measurement import timing
    from splitplan import cli
    from splitplan.server import service, tails

    def sleepy(*request, compute=service._compute):
        if asleep and asleep.exists():
            asleep.with_suffix(".noticed").touch()
        while asleep and asleep.exists():
            time.sleep(0.02)
        return compute(*request)

    service._compute, service.REST_S, service._WARM_UP_RUNS, timing._SAMPLING_S = sleepy, 0, 1, 0.05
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
    process = _FORKS.Process(target=_serve, args=(arguments, theirs, asleep))
    process.start()
    try:
        theirs.close()
        with ours, open(ours.fileno(), closefd=False) as stdout:
            first_line = stdout.readline()
        assert first_line.startswith("Serving")
        process.address = first_line.split()[-1]
        yield process
    finally:
        process.kill()
        process.join()


def serving(model, *flags, asleep=None):
    return server_process(["serve", str(model), "--port", "0", "--threads", "1", *map(str, flags)], asleep)


def wait_until(holds, timeout_s=60):
    deadline_s = time.monotonic() + timeout_s
    while not holds():
        assert time.monotonic() < deadline_s
        time.sleep(0.01)
