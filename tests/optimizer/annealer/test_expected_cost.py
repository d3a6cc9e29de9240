"""li-gd-plus under uncertainty, against draws that it did not see."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import optimizer
from optimizer.annealer.faded_links import chance_weaker, risk_of
from tests.helpers import HEAVY, chain, small_problem


def network(correlation, spread, edge=None, **radio):
    radio = {"aps": 3, "subchannels": 20, "uplink_mhz": 0.8, "downlink_mhz": 0.8} | radio
    uncertainty = {"fading_correlation": correlation, "compute_spread": spread}
    users = {"count": 60, "model": HEAVY, "deadline_ms": [90, 250]}
    return optimizer.build_problem(optimizer.Scenario(radio=radio, edge=edge, users=users, uncertainty=uncertainty))


@pytest.mark.parametrize(
    ("correlation", "spread", "keys"),
    [
        (0.95, 0.1, {}),
        (0.6, 0, {}),
        (1, 0.3, {}),
        (0.9, 0.1, {"max_bits_per_hz": 5.55, "snr_gap_db": 2, "sic_residual": 0.01}),
        (0.95, 0.2, {"edge": {"units_per_ap": 22}}),
        (0.9, 0.1, {"aps": 12, "subchannels": 5, "uplink_mhz": 0.2}),
    ],
)
@pytest.mark.slow
def test_it_beats_one_margin_for_all(correlation, spread, keys):
    problem = network(correlation, spread, **keys)
    plan, certain = optimizer.solve(problem), replace(problem, fading_correlation=1.0, compute_spread=0.0)
    assert plan.margin == 0
    assert plan.cost == pytest.approx(optimizer.evaluate(certain, optimizer.to_decision(certain, plan)).cost)
    uniform = [optimizer.simulate(problem, optimizer.solve(certain, margin=margin)) for margin in (0.1, 0.25)]
    assert plan.expected.cost_interval[1] < min(each.cost for each in uniform)


def lone_user(deadline_ms, spread, margin=None):
    users = {"count": 1, "model": chain((0, 0), (800, 0), result_bytes=0), "gflops": 0.1, "deadline_ms": deadline_ms}
    keys = {"edge": {"speedup_exponent": 1}, "uncertainty": {"compute_spread": spread}}
    scenario = optimizer.Scenario(radio={"aps": 1, "subchannels": 1, "ap_spacing_m": 20}, users=users, **keys)
    return optimizer.solve(scenario, margin=margin).users[0].edge_units


@pytest.mark.parametrize(("deadline_ms", "spread"), [(50, 0.05), (50, 0.3), (85, 0.2), (400, 0.2), (8, 0.1)])
@pytest.mark.slow
def test_a_single_user_gets_the_units_with_the_least_expected_cost(deadline_ms, spread):
    def expected_cost(units):
        """T0 = 8 s, E0 = 8 J and L0 = 8; the tail takes 80 ms on one unit."""
        levels = stats.norm.ppf(np.linspace(0, 1, 20_001)[1:-1])
        latency_s = 0.08 / units * np.exp(spread * levels - spread**2 / 2)
        overrun_s = np.maximum(latency_s - deadline_ms / 1e3, 0)
        return np.mean(latency_s / 8 + overrun_s / 8 + (overrun_s > 0)) + units**2 * 0.08 / 8 + units / 8

    assert expected_cost(lone_user(deadline_ms, spread)) <= 1.01 * min(map(expected_cost, np.geomspace(1, 8, 200)))


@pytest.mark.slow
def test_slack_follows_the_spread_and_a_margin_adds_to_it():
    assert 1.6 < lone_user(50, 0.02) < lone_user(50, 0.2) < lone_user(50, 0.2, margin=0.3)


@pytest.mark.parametrize("correlation", [0, 0.7, 0.97])
def test_the_chance_that_two_gains_change_places(correlation):
    risk = risk_of(replace(small_problem(), fading_correlation=correlation))
    rng = np.random.default_rng(0)
    for gains, means in [((3, 1), (1, 1)), ((2, 0.02), (1, 0.01)), ((1, 4), (0.2, 3)), ((1, 0.8), (0.3, 1))]:
        scatter = (1 - correlation**2) * np.array(means)
        fresh = rng.normal(size=(400_000, 2)) + 1j * rng.normal(size=(400_000, 2))
        drawn = abs(correlation * np.sqrt(gains) + np.sqrt(scatter / 2) * fresh) ** 2
        found = chance_weaker(risk, float(gains[0]), scatter[0], float(gains[1]), scatter[1])
        assert found == pytest.approx(np.mean(drawn[:, 0] < drawn[:, 1]), rel=0.06, abs=1e-4)
