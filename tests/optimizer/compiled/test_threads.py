import multiprocessing
import os
import threading

import pytest

import optimizer
from optimizer.compiled.threads import default_threads, parallel_map, using_threads
from tests.helpers import small_scenario


def test_work_runs_on_several_threads_and_comes_back_in_order():
    together = threading.Barrier(3, timeout=60)

    def square(number):
        together.wait()
        return number**2

    with using_threads(3):
        assert parallel_map(square, range(6)) == [0, 1, 4, 9, 16, 25]


def test_an_enclosing_block_holds_the_inner_ones_back():
    with using_threads(1), using_threads():
        assert set(parallel_map(lambda _: threading.get_ident(), range(2000))) == {threading.get_ident()}


def test_a_helpers_error_reaches_the_caller():
    together, caller = threading.Barrier(2, timeout=60), threading.get_ident()

    def fail_elsewhere(_):
        together.wait()
        return 1 / (threading.get_ident() == caller)

    with using_threads(2), pytest.raises(ZeroDivisionError):
        parallel_map(fail_elsewhere, range(2))


@pytest.mark.parametrize(("asked", "threads"), [("1", 1), ("3,1", 3), ("", 4), ("0", 4), ("many", 4), ("64", 4)])
def test_the_default_follows_omp_num_threads(monkeypatch, asked, threads):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: {0, 1, 2, 3}, raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", asked)
    assert default_threads() == threads


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"edge.units_per_ap": 60, "radio.association": "optimize"},
        pytest.param({"uncertainty.compute_spread": 0.1}, marks=pytest.mark.slow),
    ],
)
def test_the_plan_does_not_depend_on_the_threads(monkeypatch, changes):
    monkeypatch.setattr("optimizer.annealer.schedule._USER_SWEEPS", 1)
    scenario = optimizer.override(small_scenario(800, aps=12, subchannels=32, uplink_mhz=3), changes)
    alone, together = (optimizer.solve(scenario, threads=count) for count in (1, 3))
    assert alone.model_dump(exclude={"solve_s"}) == together.model_dump(exclude={"solve_s"})


@pytest.mark.parametrize("threads", [0, -1, 1.5, "2"])
def test_bad_threads_are_refused(threads):
    with pytest.raises(optimizer.InputError, match="threads must be a whole number"):
        optimizer.solve(small_scenario(), threads=threads)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="no fork here")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_solver_that_forks_does_not_wait_for_threads_that_it_lost():
    together = threading.Barrier(2, timeout=60)
    with using_threads(2):
        parallel_map(lambda _: together.wait(), range(2))
        child = multiprocessing.get_context("fork").Process(target=parallel_map, args=(abs, range(4)))
        child.start()
        child.join(60)
        child.kill()
    assert child.exitcode == 0
