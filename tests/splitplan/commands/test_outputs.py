"""No command loses a file."""

import json
import subprocess
from pathlib import Path

import pytest

from tests.helpers import COMMAND

OPTIMIZE = "optimize", "scenario.yaml", "--solver", "edge-only"
UNREACHED = "optimize", "scenario.yaml", "--solver", "mine.py:unreached"
MINE = """
import optimizer

def unreached(problem):
    raise AssertionError("the work began")

def interrupted(problem, run):
    run.status = "interrupted"
    return problem.all_on_device()
"""


@pytest.fixture(autouse=True)
def files(workdir):
    (workdir / "mine.py").write_text(MINE)
    (workdir / "link.csv").symlink_to("users.csv")
    (workdir / "hard.json").hardlink_to(workdir / "profile.json")


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file() and path.suffix != ".pyc"}


@pytest.mark.parametrize(
    "command",
    [
        (*UNREACHED, "--out", "scenario.yaml"),
        (*UNREACHED, "--csv", "users.csv"),
        (*UNREACHED, "--csv", "link.csv"),
        (*UNREACHED, "--out", "hard.json"),
        (*UNREACHED, "--report", "mine.py"),
        ("optimize", "scenario.yaml", "--start", "plan.json", "--csv", "plan.json"),
        ("compare", "scenario.yaml", "--csv", "./users.csv"),
        ("simulate", "scenario.yaml", "plan.json", "--users-csv", "plan.json"),
        ("advise", "profile.json", "--uplink-mbps", 1, "--devices", 2, "--out", "profile.json"),
        ("profile", "nin", "--weights", "bottleneck.safetensors", "--out", "bottleneck.safetensors"),
        ("compress", "hf:.", "--out", "bottleneck.safetensors"),
        ("run", "nin", "--server", "127.0.0.1:1", "--cut", "input", "--inputs", "coded.npz", "--save", "coded.npz"),
    ],
)
def test_an_input_is_never_overwritten(cli, command):
    before = contents()
    assert "which this command reads" in cli(*command, status=2).err
    assert contents() == before


def test_a_sweep_keeps_a_table_of_users_that_is_named_as_its_own(cli, workdir):
    (workdir / "results.csv").write_bytes(users := (workdir / "users.csv").read_bytes())
    (workdir / "scenario.yaml").write_text("users: results.csv\n")
    assert "which this command reads" in cli("sweep", "experiment.yaml", "--out", ".", status=2).err
    assert (workdir / "results.csv").read_bytes() == users


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (("--out", "a", "--csv", "b/../a"), "--out and --csv both name"),
        (("--report", "results/plan.json"), "--out and --report both name"),
        (("--csv", "users.csv/a.csv"), "cannot write users.csv/a.csv: Not a directory"),
        (("--report", "."), "it is a folder"),
    ],
)
def test_outputs_are_checked_before_the_work(cli, flags, cause):
    before = contents()
    assert cause in cli(*UNREACHED, *flags, status=2).err
    assert contents() == before


def test_results_replace_earlier_results(cli, workdir):
    for _ in range(2):
        cli(*OPTIMIZE, "--csv", "table.csv")
    cli("optimize", "scenario.yaml", "--start", "results/plan.json")
    assert json.loads((workdir / "results/plan.json").read_text())["solver"] == "li-gd-plus"


def test_an_interrupted_command_replaces_no_finished_result(cli, workdir):
    before = contents()
    cli("optimize", "scenario.yaml", "--solver", "mine.py:interrupted", "--out", "plan.json", status=130)
    cli("compare", "scenario.yaml", "--solver", "mine.py:interrupted", "--csv", "results.csv", status=130)
    assert before.items() <= contents().items()
    assert json.loads((workdir / "plan-interrupted.json").read_text())["status"] == "interrupted"
    assert "interrupted" in (workdir / "results-interrupted.csv").read_text()


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="it writes to /dev/full")
def test_a_full_disk_ends_in_one_line(cli):
    assert cli(*OPTIMIZE, "--csv", "/dev/full", status=2).err.endswith("/dev/full: No space left on device\n")
    with Path("/dev/full").open("w") as full:
        done = subprocess.run([*COMMAND, *OPTIMIZE, "--json"], stdout=full, stderr=subprocess.PIPE, text=True)
    said = [line for line in done.stderr.splitlines() if not line.startswith("warning: ")]
    assert (done.returncode, said) == (2, ["error: cannot write the output: No space left on device"])


def test_an_output_does_not_replace_the_log_of_its_command(workdir):
    (log := workdir / "log.txt").write_text("earlier\n")
    with log.open("a") as appended:
        done = subprocess.run([*COMMAND, *OPTIMIZE, "--csv", "log.txt"], stdout=appended, stderr=subprocess.PIPE)
    assert (done.returncode, log.read_text()) == (2, "earlier\n")
