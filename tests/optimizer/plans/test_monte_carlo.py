import json
import runpy
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

import optimizer
from optimizer.plans.conversion import to_plan
from tests.helpers import SHARED, chain, needs_shared, small_scenario

DRAWS = 100_000


def fixed_plan(gains, deadline_ms, flops=1, radio=None, **uncertainty):
    """Users of one AP send 10,000 bits on subchannel 0, of 100 kHz, at 0.1 W: a gain of 1e-12 is an SNR of 1."""
    gains = np.array(gains)[:, None] * 1e-12
    radio = {"aps": 1, "subchannels": 2, "uplink_mhz": 0.2, "noise_dbm_per_hz": -150} | (radio or {})
    model = chain((0, 1250), (flops / 1e6, 0), result_bytes=0)
    users = {"count": len(gains), "model": model, "gflops": 1, "deadline_ms": deadline_ms}
    radio["gains"] = {"uplink": gains, "downlink": gains * 7}
    problem = optimizer.build_problem(optimizer.Scenario(radio=radio, users=users, uncertainty=uncertainty))
    ones = np.ones((2, len(gains)))
    decision = optimizer.Decision(np.zeros(len(gains), int), (0 * ones).astype(int), 0.1 * ones, ones[0])
    return problem, to_plan(problem, decision, solver="fixed")


@pytest.mark.parametrize("correlation", [0, 0.9])
def test_a_single_link_is_late_as_often_as_rice_says(correlation):
    result = optimizer.simulate(*fixed_plan([[30, 10]], 25, fading_correlation=correlation), draws=DRAWS)
    half_scatter = (1 - correlation**2) * 20 / 2
    snr = stats.ncx2(2, correlation**2 * 30 / half_scatter, scale=half_scatter)
    assert result.late_share == pytest.approx(snr.cdf(15), abs=0.005)  # 25 ms needs 4 bit/s/Hz
    assert result.users[0].late_chance == result.late_share
    assert result.p95_latency_ms == pytest.approx(100 / np.log2(1 + snr.ppf(0.05)), rel=0.03)
    assert result.mean_latency_ms == pytest.approx(snr.expect(lambda x: 100 / max(np.log2(1 + x), 0.1)), rel=0.02)
    assert result.planned_late_share == 0


def test_computing_times_are_lognormal_with_the_planned_mean():
    problem, plan = fixed_plan([[3, 3]], 170, flops=1e9, compute_spread=0.4)
    result = optimizer.simulate(problem, plan, draws=DRAWS)
    edge_ms = stats.lognorm(0.4, scale=100 * np.exp(-0.08))  # after 50 ms on the uplink
    assert result.late_share == pytest.approx(edge_ms.sf(120), abs=0.005)
    assert result.p99_latency_ms == pytest.approx(50 + edge_ms.ppf(0.99), rel=0.02)
    overrun_s = edge_ms.expect(lambda ms: ms - 120, lb=120) / 1e3
    assert result.cost == pytest.approx(plan.cost + (edge_ms.sf(120) + overrun_s) / 3, abs=0.002)
    assert result.mean_energy_j == pytest.approx(plan.summary.mean_energy_j, rel=0.005)


def test_cancellation_follows_the_drawn_gains():
    """With no noise to speak of, a user is fast exactly when it is the weaker, and so has the other cancelled."""
    problem, plan = fixed_plan([[3e9, 3e9], [1e9, 1e9]], 6, fading_correlation=0)
    chances = [user.late_chance for user in optimizer.simulate(problem, plan, draws=DRAWS).users]
    assert chances == pytest.approx([3 / 4, 1 / 4], abs=0.005)


def test_the_intervals_cover_the_truth_about_as_often_as_they_say():
    problem, plan = fixed_plan([[3, 3]], 170, flops=1e9, compute_spread=0.4)
    truth = optimizer.simulate(problem, plan, draws=10 * DRAWS, seed=1000)
    runs = [optimizer.simulate(problem, plan, draws=300, seed=seed) for seed in range(200)]
    for name in ("cost", "late_share"):
        low, high = np.transpose([getattr(run, f"{name}_interval") for run in runs])
        assert 0.9 <= np.mean((low <= getattr(truth, name)) & (getattr(truth, name) <= high)) <= 0.99


def test_an_event_that_was_never_drawn_is_not_called_impossible():
    result = optimizer.simulate(*fixed_plan([[3, 3]], 1e6, compute_spread=0.1), draws=100)
    assert result.late_share_interval == pytest.approx((0, 0.037), abs=1e-3)  # Wilson's, for 0 of 100


def test_a_plan_holds_what_simulate_finds_and_the_seed_fixes_it(tmp_path):
    scenario = optimizer.override(small_scenario(), {"uncertainty.fading_correlation": 0.9})
    plan = optimizer.solve(scenario, "iao")
    plan.save(tmp_path / "plan.json")
    assert optimizer.simulate(scenario, tmp_path / "plan.json", draws=plan.expected.draws).cost == plan.expected.cost
    assert optimizer.simulate(scenario, plan, seed=1).cost != plan.expected.cost


def test_without_uncertainty_it_warns_and_gives_the_planned_figures():
    plan = optimizer.solve(small_scenario(), "li-gd")
    assert plan.expected is None
    with pytest.warns(optimizer.InputWarning, match="no uncertainty"):
        assert optimizer.simulate(small_scenario(), plan, draws=2).cost == pytest.approx(plan.cost)


@pytest.mark.parametrize(
    ("changes", "draws", "message"),
    [({}, 1, "at least 2"), ({}, 10**9, "over the limit"), ({"radio.uplink_power_dbm": -9}, 9, "uplink_power_dbm")],
)
def test_what_cannot_be_simulated_is_refused(changes, draws, message):
    plan = optimizer.solve(small_scenario(), "edge-only")
    with pytest.raises(optimizer.InputError, match=message):
        optimizer.simulate(optimizer.override(small_scenario(), changes), plan, draws=draws)


@needs_shared
def test_the_referee_finds_the_same(tmp_path):
    subprocess.run([sys.executable, SHARED / "check" / "cases.py", tmp_path, "drifting"], check=True)
    scenario = optimizer.load_scenario(tmp_path / "drifting" / "scenario.yaml")
    plan = optimizer.solve(scenario, "li-gd")
    referee = runpy.run_path(str(SHARED / "check" / "referee.py"))
    theirs = referee["expected"](tmp_path / "drifting", json.loads(plan.to_json()), 100)
    ours = optimizer.simulate(scenario, plan, draws=100)
    for value, (low, high) in zip(theirs, (ours.cost_interval, ours.late_share_interval), strict=True):
        assert value == pytest.approx((low + high) / 2, abs=high - low)
