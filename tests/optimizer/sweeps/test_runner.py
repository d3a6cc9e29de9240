import csv
import os
import signal
import subprocess

import pytest

import optimizer
from tests.helpers import COMMAND
from tests.optimizer.sweeps.experiments import SLOW, experiment, wait_for


def test_points_equal_direct_solves_and_stale_ones_are_not_reused(workdir):
    first = optimizer.run_sweep(experiment(workdir, vary={"radio.subchannels": [2, 3]}, seeds=2), "out", workers=2)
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


@pytest.mark.slow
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
