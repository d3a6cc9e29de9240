import sys

from scripts.install import run_showing_progress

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
