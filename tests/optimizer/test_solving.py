import signal
import subprocess
import sys

import pytest

import optimizer
from tests.helpers import FIXTURES, small_problem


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
