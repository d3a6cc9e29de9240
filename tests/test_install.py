"""A wheel works away from the repository."""

import os
import subprocess
import sys
import zipfile

from hatchling.builders.wheel import WheelBuilder

from tests.helpers import ROOT

CHECK = """
import sys, models.nin, optimizer, profiler.loading.builtin
from splitplan.commands.reproduce import experiments_folder
from splitplan.reports.page import write_page

experiment = optimizer.load_experiment(experiments_folder() / "models.yaml")
assert (experiment.folder / experiment.scenario).is_file()
write_page("page.html", "Title", [])
for path in (experiments_folder(), optimizer.__file__, models.nin.__file__, profiler.loading.builtin.__file__):
    assert str(path).startswith(sys.argv[1]), path
"""


def test_the_wheel_holds_all_that_it_needs(tmp_path):
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(site := tmp_path / "site")
    env = os.environ | {"PYTHONPATH": str(site)}
    subprocess.run([sys.executable, "-c", CHECK, site], cwd=tmp_path, env=env, check=True)
    assert "Title" in (tmp_path / "page.html").read_text()
