import signal
import subprocess
import sys

import pytest

import optimizer
from tests.helpers import FIXTURES, chain, small_problem


def test_a_time_limit_returns_a_feasible_plan():
    problem = small_problem(60, subchannels=15)
    plan = optimizer.solve(problem, time_limit_s=1e-6)
    assert plan.status == "time limit"
    assert plan.cost <= optimizer.solve(problem, "device-only").cost


def test_ctrl_c_returns_the_best_plan_so_far():
    def interrupt(stage, done, total):
        if stage.startswith("Annealing") and done == 5:
            signal.raise_signal(signal.SIGINT)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    plan = optimizer.solve(small_problem(60, subchannels=15), progress=interrupt)
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
    assert plan.status == "interrupted"
    assert len(plan.convergence) == len(plan.cut_trials) + 6
    assert plan.cost == min(plan.convergence)
    assert plan.lower_bound is None


def test_ctrl_c_in_the_bound_keeps_the_plan(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    whole = optimizer.solve(small_problem(), "edge-only")
    monkeypatch.setattr("optimizer.bounds.lower_bound._assigned", interrupt)
    plan = optimizer.solve(small_problem(), "edge-only")
    assert (plan.status, plan.lower_bound, plan.cost) == ("interrupted", None, whole.cost)


def test_a_built_in_model_needs_no_profile_on_disk(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    profiles = optimizer.build_problem(optimizer.load_scenario("mixed")).profiles
    assert {each.model: each.macs for each in profiles}["nin"] == 222_486_528


def test_flops_that_leave_out_an_op_plan_nothing():
    model = chain((0, 9, {"device_time_ms": 0}), (1, 0, {"device_time_ms": 7}), uncounted_ops={"my.op": 1})
    with pytest.raises(optimizer.InputError, match=r"they leave out my\.op"):
        optimizer.build_problem(optimizer.Scenario(users={"count": 1, "model": model, "measured": True}))
    timed = optimizer.Scenario(users={"count": 1, "model": model, "measured": True}, edge={"measured": True})
    assert optimizer.solve(timed, "device-only").users[0].latency_ms == pytest.approx(7)


def test_a_solver_of_ones_own_is_checked_and_scored(tmp_path):
    (tmp_path / "mine.py").write_text("def stay(problem):\n    return problem.all_on_device()\n")
    problem = small_problem()
    expected = optimizer.solve(problem, "device-only").cost
    assert optimizer.solve(problem, f"{tmp_path}/mine.py:stay").cost == expected
    assert optimizer.solve(problem, lambda problem, run: problem.all_on_device()).cost == expected

    def meddle(problem):
        problem.deadline_s[:] = 99
        return problem.all_on_device()

    assert optimizer.solve(problem, meddle).cost == expected

    def cheat(problem):
        decision = problem.all_on_device()
        decision.cut[:] = decision.subchannel[:] = 0
        return decision

    with pytest.raises(optimizer.InputError, match="the solver cheat gave no feasible decision: user"):
        optimizer.solve(problem, cheat)


def test_solving_loads_no_torch():
    code = f"import optimizer, sys; optimizer.solve(optimizer.load_scenario({str(FIXTURES / 'scenario.yaml')!r}), 'gd')"
    subprocess.run([sys.executable, "-c", f"{code}; sys.exit('torch' in sys.modules)"], check=True)
