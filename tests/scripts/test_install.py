import os
import subprocess
import sys

import pytest

from scripts import install
from scripts.install import run_showing_progress
from tests.helpers import ROOT

# Says what pip says, then stays silent, as pip does, until that has been shown twice.
SILENT_PIP = """
import pathlib, sys, time

print("Collecting torch (from splitplan)\\nInstalling collected packages: a, b, c", flush=True)
for _ in range(3000):
    if pathlib.Path(sys.argv[1]).read_text().count("Unpacking 3 packages") >= 2:
        sys.exit(0)
    time.sleep(0.01)
sys.exit(1)
"""


def test_progress_shows_while_pip_is_silent(tmp_path, monkeypatch, capfd):
    with (shown := tmp_path / "shown").open("w") as stream, monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", stream)
        assert run_showing_progress([sys.executable, "-c", SILENT_PIP, shown], 0.02) == 0
    assert "collected" not in shown.read_text()
    assert not capfd.readouterr().out  # `make optimize ARGS=--json` must stay JSON


def test_a_failure_keeps_its_status_and_all_its_output(capfd):
    assert run_showing_progress([sys.executable, "-c", "import sys; print('said'); sys.exit('why')"], 60) == 1
    assert capfd.readouterr().err.split() == ["why", "said"]


PROJECT = """
[project]
name = "splitplan"
dependencies = ["numpy>=2", "torch>=2", "torchaudio; python_version < '4'"]
optional-dependencies = {a = ["x"], b = ["splitplan[a]", "y"]}
"""


def test_each_need_is_installed_once_and_torch_only_for_profiling(tmp_path, monkeypatch):
    calls, statuses = [], []
    monkeypatch.setattr(install, "ROOT", tmp_path)
    monkeypatch.setattr(install, "_pip_install", lambda *words: calls.append(words[1:]) or (statuses or [0]).pop())
    (tmp_path / "pyproject.toml").write_text(PROJECT)

    def asked(*needs, status=0):
        calls.clear()
        assert install.install(needs, tmp_path / "stamp") == status
        return calls

    light, ourselves = ("numpy>=2", "torchaudio; python_version < '4'"), ("--editable", str(tmp_path))
    assert asked("planning") == [light, ourselves]
    assert asked("planning") == []
    statuses.append(1)
    assert asked("b", status=1) == [(*light, "x", "y")]
    assert asked("b") == [(*light, "x", "y")]  # a failure is not remembered as done
    assert asked("a", "planning") == []
    assert "torch>=2" in asked("profiling")[0]
    (tmp_path / "pyproject.toml").write_text(PROJECT + "# changed")
    assert asked("a") == [("x",), ourselves]


@pytest.mark.parametrize(
    ("words", "needs", "runs_li_gd"),
    [
        (["optimize"], "planning", True),
        (["optimize", "MODEL=nin", "SCENARIO=paper"], "planning", True),
        (["optimize", "SCENARIO=city"], "planning", False),
        (["optimize", "ARGS=--set users.count=100000"], "planning", False),
        (["optimize", "BESIDE="], "planning", False),
        (["profile"], "profiling", False),
        (["profile", "MODEL=timm:resnet18"], "profiling timm", False),
        (["profile", "MODEL=hf:folder"], "profiling hf", False),
    ],
)
def test_what_a_target_installs_and_runs(words, needs, runs_li_gd):
    env = {"PATH": os.environ["PATH"]}  # without the ARGS and flags of the make that runs the tests
    installing, running = subprocess.check_output(["make", "-n", *words], cwd=ROOT, env=env, text=True).splitlines()
    assert installing.partition("install.py")[2].split() == needs.split()
    assert ('--beside "li-gd"' in running) == runs_li_gd
