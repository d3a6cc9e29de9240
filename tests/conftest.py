import shutil
import sys
from types import SimpleNamespace

import pytest

from splitplan.cli import main
from tests.helpers import FIXTURES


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
