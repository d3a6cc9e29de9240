import math

import pytest

import optimizer
from optimizer.sweeps.deadlines import qoe_deadline_share
from tests.optimizer.sweeps.experiments import experiment


def test_a_relative_deadline_is_a_multiple_of_the_mean_latency(workdir):
    planned = experiment(workdir, solvers="device-only", vary={"relative_deadline": [0.5]})
    (row,) = optimizer.run_sweep(planned, "out").rows
    latencies = [
        user.latency_ms for user in optimizer.solve(optimizer.load_scenario("scenario.yaml"), "device-only").users
    ]
    deadline_ms = 0.5 * sum(latencies) / len(latencies)
    assert row["overrun_ms"] == pytest.approx(sum(max(0, latency - deadline_ms) for latency in latencies))


@pytest.mark.parametrize("level", [0.5, 0.88, 0.98])
def test_a_qoe_level_inverts_the_curve(level):
    assert 1 / (1 + math.exp(6 * (qoe_deadline_share(level) - 1))) == pytest.approx(level)
