"""Sweeps on a real Dask cluster, on loopback."""

import ast
import json
import re
import signal
import subprocess
import sys
from contextlib import ExitStack
from importlib.metadata import packages_distributions

import pytest

import optimizer
from tests.helpers import ROOT
from tests.optimizer.replay.streams import write_tracks
from tests.optimizer.sweeps.experiments import SLOW, experiment, wait_for


class Cluster(ExitStack):
    def __init__(self, folder):
        super().__init__()
        self.file = folder / "scheduler.json"

    def start(self, role, *flags):
        local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        command = [sys.executable, "-m", f"distributed.cli.dask_{role}", "--scheduler-file", self.file, *local, *flags]
        process = self.enter_context(subprocess.Popen(command, cwd=self.file.parent, stderr=subprocess.DEVNULL))
        self.callback(process.kill)
        return process

    def address(self):
        wait_for(lambda: self.file.exists() and self.file.read_text().endswith("}"))
        return json.loads(self.file.read_text())["address"]


@pytest.fixture
def cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("cluster")) as started:  # none of the experiment's files are here
        yield started


def numbers(rows):
    return [{key: value for key, value in row.items() if key != "solve_s"} for row in rows]


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_same_numbers(workdir, cluster):
    from distributed import Client

    (workdir / "slow.py").write_text(SLOW)
    planned = experiment(workdir, solvers=["slow.py:slow", "li-gd-plus"], seeds=6)
    cluster.start("scheduler", "--port", "0")
    workers = [cluster.start("worker", "--no-nanny", "--nthreads", "1") for _ in range(2)]
    with Client(cluster.address()) as client:
        client.wait_for_workers(2, timeout=120)

    def kill_one_midway(stage, done, total):
        if done == 3:
            workers[0].kill()

    remote = optimizer.run_sweep(planned, "remote", scheduler=cluster.address(), progress=kill_one_midway)
    assert workers[0].wait(5) == -signal.SIGKILL
    assert not remote.failures
    assert numbers(remote.rows) == numbers(optimizer.run_sweep(planned, "local").rows)


@pytest.mark.slow
def test_a_cluster_replays_the_same_tracks(workdir, cluster):
    write_tracks(workdir / "tracks.csv", (0, "a", 10, 0), (9, "a", 190, 0), (2, "b", 0, 9), (7, "b", 0, 50))
    users = {"model": "profile.json", "frame_rate_hz": 5}
    scenario = {"radio": {"aps": 2}, "traffic": {"mobility": "tracks.csv", "seconds": 9}, "users": users}
    keys = {"scenario": scenario, "solvers": ["neurosurgeon"], "vary": {"traffic.replan_s": [None, 1]}, "seeds": 2}
    (workdir / "moving.yaml").write_text(json.dumps(keys))
    cluster.start("scheduler", "--port", "0")
    cluster.start("worker", "--no-nanny", "--nthreads", "1")
    planned = optimizer.load_experiment("moving.yaml")
    remote = optimizer.run_sweep(planned, "remote", scheduler=cluster.address())
    assert len({row["expected_cost"] for row in remote.rows}) == 4
    assert numbers(remote.rows) == numbers(optimizer.run_sweep(planned, "local").rows)


def test_a_scheduler_without_splitplan_is_named_before_any_point_runs(workdir, cluster):
    cluster.start("scheduler", "--port", "0", "--preload", "import sys; sys.modules['optimizer'] = None")
    with pytest.raises(optimizer.InputError, match=r"scheduler at tcp://127.0.0.1:\d+ needs this version of splitplan"):
        optimizer.run_sweep(experiment(workdir), "out", scheduler=cluster.address())
    assert not (workdir / "out").exists()


def test_the_manual_installs_all_that_a_cluster_imports():
    imported = set()
    for file in [*ROOT.glob("optimizer/**/*.py"), *ROOT.glob("splitcore/**/*.py")]:
        if file.name == "environment.py":  # no sweep imports it
            continue
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                imported |= {getattr(node, "module", alias.name).partition(".")[0] for alias in node.names}
    owners = packages_distributions()
    needed = {owners[name][0] for name in imported - sys.stdlib_module_names - {"optimizer", "splitcore"}}
    (listed,) = re.findall(r"^pip install (\w.*)", (ROOT / "docs" / "experiments.md").read_text(), re.M)
    assert set(listed.split()) == {name.lower().replace("_", "-") for name in needed}
