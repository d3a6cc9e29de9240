import time

import yaml

import optimizer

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


def wait_for(condition):
    deadline = time.monotonic() + 240
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)
