import math
from dataclasses import replace

import numpy as np
import pytest

import optimizer
from optimizer.costs.rates import sinr
from tests.helpers import chain, small_problem

NOISE_W = 1e-12  # -150 dBm/Hz over 1 MHz


@pytest.fixture
def two_cells():
    """Users 0 and 1 share AP 0 and user 2 has AP 1, all on one subchannel. User 3 stays on its device."""
    uplink = np.array([[8, 1], [2, 2], [3, 6], [9, 9]])[..., None] * 1e-11
    downlink = np.array([[4, 2], [10, 1], [1, 5], [9, 9]])[..., None] * 1e-11
    model = chain((0, 50_000), (100, 12_500), (500, 0), result_bytes=1250)
    users = [
        {"id": index, "ap": ap, "model": model, "gflops": 1, "power_w": 2, "deadline_ms": 200}
        for index, ap in enumerate([0, 0, 1, 1])
    ]
    radio = {"aps": 2, "subchannels": 1, "uplink_mhz": 1, "downlink_mhz": 1, "noise_dbm_per_hz": -150}
    radio |= {"gains": {"uplink": uplink, "downlink": downlink}, "downlink_power_dbm": [0, 30]}
    edge = {"unit_gflops": 10, "unit_power_w": 3, "units_per_user": [1, 16], "speedup_exponent": 0.5}
    objective = {"weights": {"delay": 2, "qoe": 1, "resource": 1}}
    problem = optimizer.build_problem(optimizer.Scenario(radio=radio, edge=edge, users=users, objective=objective))
    power_w = np.array([[0.2, 0.1, 0.1, 0.3], [0.4, 0.1, 0.2, 0.3]])
    return problem, optimizer.Decision(np.array([1, 0, 1, 2]), np.zeros((2, 4), int), power_w, np.array([4.0, 1, 9, 2]))


def test_sinr_worked_out_on_paper(two_cells):
    # In units of the noise. Uplink: user 0 hears the weaker user 1; user 1 has user 0 cancelled.
    uplink = [16 / (1 + 2 + 3), 2 / (1 + 3), 6 / (1 + 2 + 2), 0]
    # Downlink: user 0 is the weaker, and hears user 1's 0.1 W through its own gain.
    downlink = [16 / (1 + 4 + 4), 10 / (1 + 2), 10 / (1 + 4 + 1), 0]
    assert two_cells[0].noise_w == pytest.approx([NOISE_W] * 2, rel=1e-9, abs=0)
    np.testing.assert_allclose(sinr(*two_cells), [uplink, downlink])


def test_a_real_radio_worked_out_on_paper(two_cells):
    problem, decision = two_cells
    real = replace(problem, channels=problem.channels._replace(sic_residual=0.25), snr_gap=2.0, max_bits_per_hz=1.1)
    # User 1's uplink now hears a quarter of user 0's 16, and its downlink a quarter of 0.4 W through its gain of 10.
    ratios = [[16 / 6, 2 / (4 + 4), 6 / 5, 0], [16 / 9, 10 / (3 + 10), 10 / 6, 0]]
    expected = np.log2(1 + np.array(ratios) / 2)
    assert expected[0, 0] > 1.1
    expected[0, 0] = 1.1
    np.testing.assert_allclose(optimizer.evaluate(real, decision).rate_bps, expected * 1e6)


@pytest.mark.parametrize("key", ["max_bits_per_hz", "snr_gap_db", "sic_residual"])
def test_a_real_radio_is_another_scenario(key):
    assert small_problem(**{key: 1}).digest != small_problem().digest


def test_latency_energy_and_cost_worked_out_on_paper(two_cells):
    up_s = [0.1 / math.log2(11 / 3), 0.4 / math.log2(1.5), 0.1 / math.log2(2.2)]
    down_s = [0.01 / math.log2(25 / 9), 0.01 / math.log2(13 / 3), 0.01 / math.log2(8 / 3)]
    latency_s = [
        0.1 + 0.02 + up_s[0] + down_s[0],
        0.05 + up_s[1] + down_s[1],
        0.1 + 0.04 / 3 + up_s[2] + down_s[2],
        0.5,
    ]
    energy_j = [
        0.2 + 3 * 4 * 0.04 + 0.2 * up_s[0] + 0.4 * down_s[0],
        3 * 0.05 + 0.1 * up_s[1] + 0.1 * down_s[1],
        0.2 + 3 * 9 * 0.04 + 0.1 * up_s[2] + 0.2 * down_s[2],
        1.0,
    ]
    outcome = optimizer.evaluate(*two_cells)
    np.testing.assert_allclose(outcome.latency_s, latency_s)
    np.testing.assert_allclose(outcome.energy_j, energy_j)
    assert outcome.late.tolist() == [False, True, True, True]
    # T0 = 0.5 s, E0 = 1 J, L0 = 4.
    overrun_s = sum(latency_s[1:]) - 0.6
    total = 0.5 * sum(latency_s) / 0.5 + 0.25 * (overrun_s / 0.5 + 3) + 0.25 * (sum(energy_j) + (2 + 1 + 3) / 4)
    assert outcome.cost == pytest.approx(total / 4)


def test_equal_gains_make_the_lower_index_the_weaker():
    gains = dict.fromkeys(("uplink", "downlink"), np.full((2, 1, 1), 1e-11))
    problem = small_problem(2, aps=1, subchannels=1, uplink_mhz=1, downlink_mhz=1, noise_dbm_per_hz=-150, gains=gains)
    decision = optimizer.Decision(np.zeros(2, int), np.zeros((2, 2), int), np.full((2, 2), 0.1), np.ones(2))
    np.testing.assert_allclose(sinr(problem, decision), [[1, 0.5], [0.5, 1]])


@pytest.mark.parametrize(
    ("field", "index", "value", "message"),
    [
        ("cut", 0, 7, "no such cut"),
        ("subchannel", (1, 2), 1, "subchannel is not within"),
        ("power_w", (0, 1), 1.0, "uplink_power_dbm"),
        ("power_w", (1, 1), np.nan, "downlink_power_dbm"),
        ("edge_units", 2, 17, "units_per_user"),
    ],
)
def test_a_broken_choice_is_named(two_cells, field, index, value, message):
    problem, decision = two_cells
    optimizer.check_feasible(problem, decision)
    getattr(decision, field)[index] = value
    with pytest.raises(optimizer.InputError, match=message):
        optimizer.check_feasible(problem, decision)


@pytest.mark.parametrize(
    ("limit", "message"),
    [
        ({"users_per_subchannel": 1}, "users_per_subchannel"),
        ({"units_per_ap": 8.5}, "AP 1: 9 edge units"),
        ({"min_received_w": 3e-12}, "user '1': its uplink signal"),
    ],
)
def test_a_broken_limit_is_named(two_cells, limit, message):
    problem, decision = two_cells
    with pytest.raises(optimizer.InputError, match=message):
        optimizer.check_feasible(replace(problem, **limit), decision)
