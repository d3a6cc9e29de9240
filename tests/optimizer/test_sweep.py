import csv
import math
import os
import signal
import subprocess
import sys
import time
from contextlib import ExitStack

import pytest
import yaml

import optimizer
from optimizer.sweeps.deadlines import qoe_deadline_share
from optimizer.sweeps.statistics import estimate, estimates
from tests.helpers import COMMAND

SLOW = """
import sys, time

def slow(problem):
    assert "torch" not in sys.modules
    time.sleep(0.3)
    return problem.all_on_device()
"""


def experiment(folder, **keys):
    (folder / "e.yaml").write_text(yaml.safe_dump({"scenario": "scenario.yaml", "solvers": ["neurosurgeon"]} | keys))
    return optimizer.load_experiment(folder / "e.yaml")


def numbers(rows):
    return [{key: value for key, value in row.items() if key != "solve_s"} for row in rows]


def wait_for(condition):
    deadline = time.monotonic() + 240
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def test_points_equal_direct_solves_and_stale_ones_are_not_reused(workdir):
    first = optimizer.run_sweep(experiment(workdir, vary={"radio.subchannels": [2, 3]}, seeds=2), "out")
    assert (len(first.rows), first.reused) == (4, 0)
    for row in csv.DictReader(first.table.read_text().splitlines()):
        scenario = optimizer.load_scenario("scenario.yaml", {key: row[key] for key in ("radio.subchannels", "seed")})
        assert float(row["cost"]) == optimizer.solve(scenario, "neurosurgeon").cost

    wider = experiment(workdir, vary={"radio.subchannels": [2, 3, 4]}, seeds=2)
    assert optimizer.run_sweep(wider, "out", workers=1).reused == 4
    users = workdir / "users.csv"
    users.write_text(users.read_text().replace("150", "151"))
    assert optimizer.run_sweep(wider, "out", workers=1).reused == 0


def test_failed_points_do_not_cost_the_rest(workdir):
    (workdir / "bad.py").write_text(
        "import os\n"
        "def bad(problem):\n"
        "    if problem.seed == 1: os._exit(1)\n"
        "    if problem.seed == 2: raise ValueError('no luck')\n"
        "    return problem.all_on_device()\n"
    )
    result = optimizer.run_sweep(experiment(workdir, solvers="bad.py:bad", seeds=4), "out", workers=1)
    assert [row.get("error") for row in result.rows] == [
        None,
        "RuntimeError: the worker process died",
        "ValueError: no luck",
        None,
    ]


def test_a_killed_sweep_resumes(workdir):
    (workdir / "slow.py").write_text(SLOW)
    planned = experiment(workdir, solvers="slow.py:slow", seeds=8)
    command = [*COMMAND, "sweep", "e.yaml", "--out", "out", "--workers", "1"]
    with subprocess.Popen(command, start_new_session=True, stderr=subprocess.DEVNULL) as sweep:
        wait_for(lambda: len(list(workdir.glob("out/points/[!.]*.json"))) >= 2)
        os.killpg(sweep.pid, signal.SIGKILL)
    resumed = optimizer.run_sweep(planned, "out")
    assert 2 <= resumed.reused < 8
    assert [row["speedup"] for row in resumed.rows] == [1] * 8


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


def test_a_relative_deadline_is_a_multiple_of_the_mean_latency(workdir):
    planned = experiment(workdir, solvers="device-only", vary={"relative_deadline": [0.5]})
    (row,) = optimizer.run_sweep(planned, "out").rows
    latencies = [
        user.latency_ms for user in optimizer.solve(optimizer.load_scenario("scenario.yaml"), "device-only").users
    ]
    deadline_ms = 0.5 * sum(latencies) / len(latencies)
    assert row["overrun_ms"] == pytest.approx(sum(max(0, latency - deadline_ms) for latency in latencies))


@pytest.mark.parametrize("level", [0.5, 0.88, 0.98])
def test_a_qoe_level_inverts_the_curve(level):
    assert 1 / (1 + math.exp(6 * (qoe_deadline_share(level) - 1))) == pytest.approx(level)


def test_intervals_are_students():
    # The tabulated t for 4 degrees of freedom is 2.776.
    assert estimate([1, 2, 3, 4, 5]) == pytest.approx((3, 2.776 * math.sqrt(2.5 / 5)), rel=1e-3)
    rows = [{"solver": s, "seed": n, "ms": ms} for s, n, ms in [("a", 0, 8), ("a", 1, 6), ("b", 0, 2), ("b", 1, 3)]]
    assert estimates(rows, ["solver"], "ms", {"solver": "a"})["b",].mean == 3
