import os
import subprocess
import sys

import numba
import pytest

import optimizer
from optimizer.precompile import likely_needs, needs_of
from splitplan.precompile import Compiler
from tests.helpers import small_scenario

pytestmark = pytest.mark.skipif(os.name != "posix" or os.cpu_count() < 2, reason="nothing is compiled ahead here")


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"edge.units_per_ap": 4, "radio.max_bits_per_hz": 6},
        {"uncertainty.fading_correlation": 0.9, "radio.association": "optimize"},
    ],
)
def test_a_scenario_foretells_what_its_problem_needs(changes):
    scenario = optimizer.override(small_scenario(), changes)
    assert likely_needs(scenario) == needs_of(optimizer.build_problem(scenario))
    assert sum(likely_needs(scenario)) == len(changes)


@pytest.mark.slow
def test_it_fills_the_cache(monkeypatch, tmp_path):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    with Compiler() as compiler:
        compiler.start(["device-only"])
        compiler.finish()
    assert list(tmp_path.rglob("rates.*.nbc"))


def test_it_is_paused_during_the_timing_and_ends_with_the_command(cli, monkeypatch):
    from profiler import profiling

    started, paused, popen, time_network = [], [], subprocess.Popen, profiling.time_network

    def sleep_instead(command, **options):
        if "optimizer.precompile" not in command:
            return popen(command, **options)
        started.append(popen([sys.executable, "-c", "import time; time.sleep(120)"], **options))
        return started[0]

    def timed(*arguments):
        paused.append(os.WIFSTOPPED(os.waitpid(started[0].pid, os.WUNTRACED)[1]))
        return time_network(*arguments)

    monkeypatch.setattr(subprocess, "Popen", sleep_instead)
    monkeypatch.setattr(profiling, "time_network", timed)
    cli("profile", "yolov2-tiny")
    assert paused == [True]
    assert started[0].returncode is not None


@pytest.mark.parametrize("cached", [False, True])
def test_a_second_solver_is_compiled_beside_the_first_only_if_that_has_to_be(cli, monkeypatch, cached):
    started = []
    monkeypatch.setattr(Compiler, "start", lambda _, solvers, needs: started.append(solvers))
    monkeypatch.setattr(
        "splitplan.commands.scenario_inputs.compile_kernels", lambda *_: cached or numba.njit(lambda: 0)()
    )
    cli("optimize", "scenario.yaml", "--solver", "device-only", "--beside", "edge-only")
    assert started == ([] if cached else [["edge-only"]])


PARENT = """
import os, subprocess, sys
from functools import partial
from splitplan.precompile import Compiler

subprocess.Popen = partial(subprocess.Popen, pass_fds=[int(sys.argv[1])])
(compiler := Compiler()).start(["li-gd-plus"])
os.kill(os.getpid(), 15)
"""


def test_it_ends_when_its_parent_is_killed(tmp_path):
    ours, theirs = os.pipe()  # it closes when the last process that holds it ends
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    assert subprocess.run([sys.executable, "-c", PARENT, str(theirs)], env=env, pass_fds=[theirs]).returncode == -15
    os.close(theirs)
    assert os.read(ours, 1) == b""
    os.close(ours)
    assert not list(tmp_path.rglob("single_moves.*.nbc"))
