import signal
import subprocess
import sys
from contextlib import ExitStack

import optimizer
from tests.optimizer.sweeps.experiments import SLOW, experiment, wait_for


def numbers(rows):
    return [{key: value for key, value in row.items() if key != "solve_s"} for row in rows]


def test_a_cluster_that_loses_a_worker_gives_the_same_numbers(workdir, tmp_path_factory):
    from distributed import Client

    (workdir / "slow.py").write_text(SLOW)
    planned = experiment(workdir, solvers=["slow.py:slow", "li-gd-plus"], seeds=6)
    elsewhere = tmp_path_factory.mktemp("workers")  # none of the experiment's files are here
    with ExitStack() as stack:

        def start(role, *flags):
            shared = ["--host", "127.0.0.1", "--scheduler-file", "scheduler.json", "--no-dashboard"]
            command = [
                sys.executable,
                "-m",
                f"distributed.cli.dask_{role}",
                *shared,
                "--dashboard-address",
                "127.0.0.1:0",
            ]
            process = stack.enter_context(
                subprocess.Popen([*command, *flags], cwd=elsewhere, stderr=subprocess.DEVNULL)
            )
            stack.callback(process.kill)
            return process

        start("scheduler", "--port", "0")
        workers = [start("worker", "--no-nanny", "--nthreads", "1") for _ in range(2)]
        wait_for((elsewhere / "scheduler.json").exists)
        with Client(scheduler_file=str(elsewhere / "scheduler.json")) as client:
            client.wait_for_workers(2, timeout=120)
            address = client.scheduler.address

        def kill_one_midway(stage, done, total):
            if done == 3:
                workers[0].kill()

        remote = optimizer.run_sweep(planned, "remote", scheduler=address, progress=kill_one_midway)
        assert workers[0].wait(5) == -signal.SIGKILL
    assert not remote.failures
    assert numbers(remote.rows) == numbers(optimizer.run_sweep(planned, "local").rows)
