"""li-gd-plus aims early."""

import numpy as np
import pytest

import optimizer
from tests.helpers import HEAVY, chain


def lone_latency_ms(deadline_ms, margin=None, gflops=0.1, most_units=8):
    """The upload takes 20 ms, and the tail 80 ms over the units. Only lateness makes a second unit worth its cost."""
    users = {"count": 1, "model": chain((0, 5000), (800, 0), result_bytes=0), "gflops": gflops, "x_m": 5, "y_m": 0}
    radio = {"aps": 1, "subchannels": 1, "uplink_mhz": 1, "max_bits_per_hz": 2}
    edge = {"units_per_user": [1, most_units], "speedup_exponent": 1}
    scenario = optimizer.Scenario(radio=radio, edge=edge, users=users | {"deadline_ms": deadline_ms})
    return optimizer.solve(scenario, margin=margin).users[0].latency_ms


@pytest.mark.parametrize(("margin", "expected_ms"), [(0, 70), (None, 68.6), (0.1, 63), ("5%", 66.5)])
def test_a_user_lands_that_share_of_its_deadline_early(margin, expected_ms):
    assert lone_latency_ms(70, margin) == pytest.approx(expected_ms)


def test_a_user_who_cannot_make_the_margin_still_makes_the_deadline():
    assert 60 <= lone_latency_ms(61, 0.2, most_units=2) <= 61


def test_a_margin_does_not_make_a_dear_deadline_less_worth_meeting():
    for deadline_ms in (31, 32, 33, 34):
        assert (lone_latency_ms(deadline_ms, 0.1) <= deadline_ms) >= (lone_latency_ms(deadline_ms, 0) <= deadline_ms)
    assert lone_latency_ms(34, 0) <= 34


def test_a_user_who_is_barely_on_time_on_its_device_offloads_for_the_margin():
    def cut(margin):
        users = {"count": 1, "model": chain((0, 2500), (99.5, 0), result_bytes=0), "gflops": 1, "deadline_ms": 100}
        radio = {"aps": 1, "subchannels": 1, "uplink_mhz": 1, "max_bits_per_hz": 2, "ap_spacing_m": 20}
        objective = {"weights": {"delay": 0}, "scales": {"compute": 4, "energy_j": 100}}
        return (
            optimizer.solve(optimizer.Scenario(radio=radio, users=users, objective=objective), margin=margin)
            .users[0]
            .cut
        )

    assert (cut(0), cut(0.02)) == ("c1", "c0")


@pytest.mark.parametrize("units_per_ap", [None, 30])
def test_a_network_gains_slack_for_little(units_per_ap):
    radio = {"subchannels": 20, "uplink_mhz": 0.8, "downlink_mhz": 0.8}
    users = {"count": 100, "model": HEAVY, "deadline_ms": [80, 250]}
    problem = optimizer.build_problem(optimizer.Scenario(radio=radio, edge={"units_per_ap": units_per_ap}, users=users))
    tight, early = (optimizer.solve(problem, margin=margin) for margin in (0, None))
    assert (tight.margin, early.margin) == (0, 0.02)
    for plan in (tight, early):
        used = np.array([user.latency_ms for user in plan.users]) / (problem.deadline_s * 1e3)
        assert plan.summary.late_share_1pct_slower == np.mean(used > 1 / 1.01)
        assert plan.summary.late_share_5pct_slower == np.mean(used > 1 / 1.05)
    assert tight.summary.late_share_1pct_slower > tight.summary.late_share + 0.05
    assert early.summary.late_share_1pct_slower <= tight.summary.late_share + 0.02
    assert early.cost <= 1.03 * tight.cost


@pytest.mark.parametrize("margin", [2, -0.1, 1, float("nan"), "soon", True, [0.1]], ids=str)
def test_a_margin_that_is_no_share_is_refused(margin):
    with pytest.raises(optimizer.InputError, match=r"share of the deadline|expected a number"):
        lone_latency_ms(70, margin)
