import numpy as np
import pytest
from scipy.optimize import differential_evolution

import optimizer
from tests.helpers import chain, small_problem


@pytest.mark.parametrize("deadline_ms", [20, 60, 75, 90, 300])
@pytest.mark.parametrize("real", [{}, {"max_bits_per_hz": 6, "snr_gap_db": 4}, {"max_bits_per_hz": 2}], ids=len)
def test_the_bound_is_the_true_minimum_for_a_single_user(deadline_ms, real):
    users = {"count": 1, "model": chain((0, 2000), (400, 0), result_bytes=500), "deadline_ms": deadline_ms}
    radio = {"aps": 1, "subchannels": 1, "uplink_mhz": 0.04, "downlink_mhz": 0.04, "min_received_dbm": -200}
    problem = optimizer.build_problem(optimizer.Scenario(radio=radio | real, users=users | {"x_m": 70, "y_m": 0}))

    def cost(logs):
        decision = optimizer.Decision(np.zeros(1, int), np.zeros((2, 1), int), np.exp(logs[:2, None]), np.exp(logs[2:]))
        return optimizer.evaluate(problem, decision).cost

    ranges = np.log([*zip(problem.min_power_w, problem.max_power_w, strict=True), (1, 8)])
    found = differential_evolution(cost, ranges, rng=0, tol=1e-5, polish=False).fun
    assert found * 0.999 <= optimizer.lower_bound(problem) <= found
    assert optimizer.solve(problem, margin=0).cost <= found * 1.0001


def test_scarcity_tightens_the_bound():
    roomy = optimizer.lower_bound(small_problem(20, aps=1, subchannels=4, users_per_subchannel=5))
    for scarce in (
        small_problem(20, aps=1, users_per_subchannel=1),
        small_problem(20, aps=1, edge={"units_per_ap": 4}),
    ):
        plan = optimizer.solve(scarce)
        assert plan.lower_bound > 1.3 * roomy
        assert plan.gap < 0.05
