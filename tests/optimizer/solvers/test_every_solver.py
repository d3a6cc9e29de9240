"""What holds for every solver."""

import runpy
import subprocess
import sys

import numpy as np
import pytest

import optimizer
from optimizer.costs.rates import chosen_gain, sinr
from optimizer.solvers.assignment import greedy_subchannels
from optimizer.solvers.baselines import dina
from tests.helpers import ROOT, SHARED, chain, needs_shared, random_problem, small_problem

SEARCHING = ("li-gd", "gd", "li-gd-plus")


@pytest.mark.parametrize("seed", [*range(22), *(pytest.param(x, marks=pytest.mark.slow) for x in range(22, 66))])
def test_plans_are_feasible_and_above_the_bound(seed):
    problem = random_problem(seed)
    plans = {name: optimizer.solve(problem, name, margin=0) for name in optimizer.SOLVERS}
    for name, plan in plans.items():
        decision = optimizer.to_decision(problem, plan)
        optimizer.check_feasible(problem, decision)
        assert optimizer.evaluate(problem, decision).cost == pytest.approx(plan.cost, rel=1e-9), name
        assert plan.lower_bound <= plan.cost, name
        assert plans["li-gd-plus"].cost <= plan.cost * 1.001, name
    for name in SEARCHING:
        assert plans[name].cost <= plans["device-only"].cost


FREE_UNITS = """
import optimizer
from tests.helpers import small_scenario

keys = {"edge": {"units_per_ap": 2}, "weights": {"delay": 0, "resource": 0}}
for seed in range(12):
    scenario = optimizer.override(small_scenario(7, seed, **keys), {"cloud": {"rtt_ms": 45}})
    assert optimizer.solve(scenario).cost <= optimizer.solve(scenario, "device-only").cost
"""


@pytest.mark.slow
def test_the_search_ends_where_scarce_units_are_worth_nothing():
    """In a process of its own, since nothing else can stop a kernel."""
    subprocess.run([sys.executable, "-c", FREE_UNITS], cwd=ROOT, check=True, timeout=600)


def test_a_network_too_large_for_dina_is_refused_before_it_is_built(cli, monkeypatch):
    monkeypatch.setattr("optimizer.problems.builder.place_network", None)
    keys = {"users.count": 100_000, "radio.aps": 5000, "radio.subchannels": 1}
    flags = ["--model", "profile.json", *(word for key, value in keys.items() for word in ("--set", f"{key}={value}"))]
    for command in (["optimize", "--solver", "dina"], ["compare"]):
        assert "dina cannot plan so large" in cli(*command, *flags, status=2).err
    with pytest.raises(optimizer.InputError, match="dina cannot plan so large"):
        optimizer.solve(optimizer.override(optimizer.Scenario(), keys), "dina")


def test_dina_keeps_its_limit_when_it_is_called_as_a_function(monkeypatch):
    problem = random_problem(0)
    monkeypatch.setattr("splitcore.limits.USERS_TIMES_APS", problem.users * problem.aps - 1)
    with pytest.raises(optimizer.InputError, match="dina cannot plan so large"):
        optimizer.solve(problem, dina)


@pytest.mark.parametrize("solver", [name for name in optimizer.SOLVERS if name != "device-only"])
def test_no_power_is_spent_past_the_cap(solver):
    radio = {"uplink_power_dbm": [-20, 25], "downlink_power_dbm": [-20, 21], "ap_spacing_m": 100}
    problem = small_problem(max_bits_per_hz=3, snr_gap_db=3, sic_residual=0.01, **radio)
    decision = optimizer.to_decision(problem, optimizer.solve(problem, solver))
    excess = sinr(problem, decision) / (10**0.3 * (2**3 - 1))
    received_w = decision.power_w * chosen_gain(problem, decision.subchannel)
    could_fall = (decision.power_w > 1.001e-5) & (received_w > 1.001 * problem.min_received_w)
    assert excess[could_fall].max() == pytest.approx(1)


@pytest.mark.parametrize("solver", optimizer.SOLVERS)
def test_the_same_seed_gives_the_same_plan(solver):
    first, second = (optimizer.solve(small_problem(seed=3), solver) for _ in range(2))
    assert first.users == second.users


LIMITED = chain(
    (0, 500, {"head_bytes": 0, "accuracy": 0.9}),
    (5, 200, {"head_bytes": 1_000_000, "accuracy": 0.8, "leakage": {"ssim": 0.5}}),
    (80, 900, {"head_bytes": 2_000_000, "accuracy": 0.89, "leakage": {"ssim": 0.2}}),
    (400, 0, {"head_bytes": 9_000_000, "accuracy": 0.9}),
    accuracy=0.9,
)


def limited(*limits, **radio):
    users = [{"id": f"d{index}", "model": LIMITED, **each} for index, each in enumerate(limits)]
    return optimizer.Scenario(radio={"aps": 1, "subchannels": 2, "ap_spacing_m": 50} | radio, users=users)


@pytest.mark.parametrize("solver", optimizer.SOLVERS)
def test_barred_cuts_are_obeyed(solver):
    private, accurate, small = {"keep_input_private": True}, {"max_accuracy_drop": 0.01}, {"max_device_mb": 2}
    plan = optimizer.solve(limited(private, accurate, small, private | accurate | small, {"max_leakage": 0.4}), solver)
    permitted = [{"c1", "c2", "c3"}, {"c0", "c2", "c3"}, {"c0", "c1", "c2"}, {"c2"}, {"c2", "c3"}]
    assert all(user.cut in cuts for user, cuts in zip(plan.users, permitted, strict=True))
    assert plan.lower_bound <= plan.cost


@pytest.mark.parametrize("solver", optimizer.SOLVERS)
def test_a_user_with_no_way_out_is_named(solver):
    with pytest.raises(optimizer.InputError, match=r"user 'd1'.*keep_input_private and max_device_mb = 0.5"):
        optimizer.solve(limited({}, {"keep_input_private": True, "max_device_mb": 0.5}), solver)
    with pytest.raises(optimizer.InputError, match=r"user 'd\d': max_device_mb makes it offload"):
        optimizer.solve(limited(*[{"max_device_mb": 2}] * 3, users_per_subchannel=1), solver)


@pytest.mark.parametrize("units", [[0.2, 0.7], [1.5, 3.5]])
@pytest.mark.parametrize("solver", optimizer.SOLVERS)
def test_users_who_must_offload_get_units_from_a_fractional_range(solver, units):
    scenario = optimizer.override(limited(*[{"max_device_mb": 2}] * 4), {"edge.units_per_user": units})
    assert all(units[0] <= user.edge_units <= units[1] for user in optimizer.solve(scenario, solver).users)


def test_users_who_must_offload_are_matched_where_taking_turns_fails():
    gains = np.array([[[2e-12, 1e-12]], [[1e-9, 0]]])  # the weaker goes first, and prefers the other's only subchannel
    scenario = limited(*[{"max_device_mb": 2}] * 2, users_per_subchannel=1, gains={"uplink": gains, "downlink": gains})
    assert greedy_subchannels(optimizer.build_problem(scenario)).tolist() == [[1, 0], [1, 0]]


@needs_shared
@pytest.mark.parametrize(
    "case", ["tiny", "crowded", "mixed", "scarce-edge", "real-radio", "encoded", "hotspot", "cloud"]
)
def test_the_referee_accepts_every_solver(tmp_path, case, monkeypatch, capsys):
    subprocess.run([sys.executable, SHARED / "check" / "cases.py", tmp_path, case], check=True)
    scenario = optimizer.load_scenario(tmp_path / case / "scenario.yaml")
    for solver in optimizer.SOLVERS:
        plan = optimizer.solve(scenario, solver)
        plan.save(tmp_path / "plan.json")
        monkeypatch.setattr(sys, "argv", ["referee.py", str(tmp_path / case), str(tmp_path / "plan.json")])
        runpy.run_path(str(SHARED / "check" / "referee.py"), run_name="__main__")  # it exits if it rejects the plan
        assert float(capsys.readouterr().out) == pytest.approx(plan.cost, abs=1e-6), solver
