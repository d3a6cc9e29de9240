"""A wheel works away from the repository."""

import os
import re
import subprocess
import sys
import tomllib
import venv
import zipfile

import pytest
from hatchling.builders.wheel import WheelBuilder
from packaging.requirements import Requirement

from tests.helpers import ROOT

CHECK = """
import sys, models.nin, optimizer, profiler.loading.builtin
from splitplan.commands.reproduce import paper_experiments
from splitplan.reports.page import write_page

experiment = optimizer.load_experiment(paper_experiments()["models"])
assert (experiment.folder / experiment.scenario).is_file()
for name in ("compressed", "data/scenarios/compressed.yaml"):
    assert optimizer.load_scenario(name).users[0].model.cuts[0].encodings
write_page("page.html", "Title", [])
for path in (experiment.folder, optimizer.__file__, models.nin.__file__, profiler.loading.builtin.__file__):
    assert str(path).startswith(sys.argv[1]), path
"""


PROGRAM = """
import optimizer
from profiler import Profile
from splitplan.runtime import Answer

plan = optimizer.solve(optimizer.load_scenario("s.yaml"), time_limit_s=2)
reveal_type(plan.users[0].latency_ms)
reveal_type(Profile.load("p.json").cuts[0].upload_bytes)
reveal_type(Answer(None, 0, 0, 0, 0, None).fallback)
optimizer.solve(optimizer.Scenario(), time_limit=2)
optimizer.slove
"""


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """An environment that holds the wheel and nothing else: its Python, and its folder of packages."""
    folder = tmp_path_factory.mktemp("installed")
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(folder), versions=["standard"])
    venv.create(folder / "env", symlinks=True)
    site = next(folder.glob("env/lib/*/site-packages"))
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(site)
    return folder / "env" / "bin" / "python", site


@pytest.mark.slow
def test_the_wheel_holds_all_that_it_needs(tmp_path, installed):
    env = os.environ | {"PYTHONPATH": str(site := installed[1])}
    subprocess.run([sys.executable, "-c", CHECK, site], cwd=tmp_path, env=env, check=True)
    assert "Title" in (tmp_path / "page.html").read_text()


@pytest.mark.slow
def test_a_users_mypy_sees_the_wheels_types(tmp_path, installed):
    (tmp_path / "mine.py").write_text(PROGRAM)
    command = [sys.executable, "-m", "mypy", "--strict", "--python-executable", installed[0], "mine.py"]
    said = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout.replace("builtins.", "")
    assert re.findall(r'Revealed type is "(.*)"', said) == ["float", "int", "str | None"]
    assert re.findall(r":(\d+): error: .*\[(.*)\]$", said, re.M) == [("10", "call-arg"), ("11", "attr-defined")]


@pytest.mark.parametrize("folder", [".", "device"])
@pytest.mark.parametrize(
    ("system", "machine", "has_wheels"),
    [
        ("linux", "x86_64", True),
        ("darwin", "arm64", True),
        ("win32", "AMD64", True),
        ("linux", "aarch64", False),
        ("win32", "ARM64", False),
    ],
)
def test_constriction_is_asked_for_only_where_it_has_wheels(folder, system, machine, has_wheels):
    listed = tomllib.loads((ROOT / folder / "pyproject.toml").read_text())["project"]["dependencies"]
    (marker,) = (each.marker for each in map(Requirement, listed) if each.name == "constriction")
    there = {"sys_platform": system, "platform_machine": machine, "python_version": "3.13"}
    assert marker.evaluate(there) == has_wheels
