import gc
import os
import shutil
import sys
from types import SimpleNamespace

import pytest

from splitplan.cli import main
from tests.helpers import FIXTURES


def pytest_configure(config):
    """Workers are the parallelism. Threads of their own, or of their children, would only spin against each other."""
    os.environ["SPLITPLAN_ENGINE"] = "torch"  # an export for each profile and server would add minutes
    if getattr(config.option, "numprocesses", None):
        os.environ.update(dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"))
        os.environ["LOKY_MAX_CPU_COUNT"] = "1"  # a sweep's default number of processes


def pytest_collection_finish():
    """Tracing makes much garbage, and each full collection would walk all of torch's objects again."""
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(autouse=True)
def brief_timing(monkeypatch):
    """No test judges how precise a time is, so none needs seconds of samples."""
    monkeypatch.setattr("profiler.measurement.timing._SAMPLING_S", 0.05)
    monkeypatch.setattr("profiler.measurement.calibration._SAMPLING_S", 0.05)
    monkeypatch.setattr("splitplan.client.session._REST_S", 0)
    monkeypatch.setattr("splitplan.client.warm_up._SAMPLING_S", 0)


@pytest.fixture(autouse=True)
def offline(monkeypatch, request):
    """The hub's library reads this when it is imported. Only `make zoo` goes online."""
    if not request.path.name.startswith("zoo"):
        monkeypatch.setenv("HF_HUB_OFFLINE", "1")
        if hub := sys.modules.get("huggingface_hub.constants"):
            monkeypatch.setattr(hub, "HF_HUB_OFFLINE", True)


@pytest.fixture
def workdir(tmp_path, monkeypatch):
    """An otherwise empty current folder with the format 1 fixtures in it."""
    shutil.copytree(FIXTURES, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def cli(workdir, monkeypatch, capsys):
    """Run the command in this process, which spares importing torch again."""

    def run(*arguments, status=0):
        monkeypatch.setattr(sys, "argv", ["splitplan", *map(str, arguments)])
        with pytest.raises(SystemExit) as stopped:
            main()
        out, err = capsys.readouterr()
        assert stopped.value.code == status, err
        return SimpleNamespace(out=out, err=err)

    return run
