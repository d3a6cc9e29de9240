import math

import pytest

import optimizer
from optimizer.sweeps.experiment import Deadlines, qoe_deadline_share, solve_with_deadlines
from tests.optimizer.replay.streams import scenario, write_tracks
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


def test_over_time_deadlines_follow_the_replay_and_reach_those_who_come_later(tmp_path):
    points = (0, "a", 9, 0), (30, "a", 9, 9), (2, "b", 0, 9), (30, "b", 0, 19)
    traffic = {"mobility": write_tracks(tmp_path / "tracks.csv", *points)}
    problem = optimizer.build_problem(scenario([{"arrivals": "poisson", "frame_rate_hz": 5}], traffic=traffic))
    mean_ms, asked = optimizer.solve(problem, "device-only").expected.mean_latency_ms, []

    def solve(problem):
        asked.append(problem)
        return optimizer.solve(problem, "device-only")

    solve_with_deadlines(problem, Deadlines(relative_deadline=2), solve)
    assert mean_ms > 120  # the snapshot's is 100
    assert asked[-1].traffic.mobility.everyone.deadline_s == pytest.approx([2e-3 * mean_ms] * 2)
