"""li-gd-plus under traffic. Its model is held against theory and the replay, and its plans against brute force."""

import itertools
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from scipy import integrate, special

import optimizer
from optimizer.annealer import stream_cost, stream_links
from optimizer.annealer.stream_links import LOG_SNR_STEP, LOWEST_LOG_SNR, rayleigh_efficiency
from optimizer.problems.traffic import Streams
from optimizer.replay.dynamics import Dynamics
from tests.helpers import ROOT, chain, random_problem, small_scenario
from tests.optimizer.replay.streams import scenario, with_snr

slow = pytest.mark.slow  # they compile the search once more


def lindley(gaps_s, services_s, patience_s):
    """Each request's wait, were it never to give up."""
    waits_s, backlog_s = [], 0.0
    for gap_s, service_s in zip(gaps_s.tolist(), services_s.tolist(), strict=True):
        backlog_s = max(backlog_s - gap_s, 0.0)
        waits_s.append(backlog_s)
        backlog_s += service_s * (backlog_s <= patience_s)
    return np.array(waits_s)


@pytest.mark.parametrize(
    ("poisson", "load", "spread", "tolerance"),
    [
        (True, 0.6, 1, 0.01),
        (True, 1, 1, 0.01),
        (True, 1.7, 1, 0.01),
        (True, 0.5, 0, 0.06),
        (False, 0.93, 0.2, 0.04),
        (False, 1.3, 0.1, 0.07),
    ],
)
def test_the_waits_are_those_of_a_simulated_queue(poisson, load, spread, tolerance):
    rng, count, slack_s, patience_s = np.random.default_rng(0), 200_000, 0.7, 2.5
    gaps_s = rng.exponential(1 / load, count) if poisson else np.full(count, 1 / load)
    waits_s = lindley(gaps_s, rng.gamma(spread**-2, spread**2, count) if spread else np.ones(count), patience_s)
    found = stream_cost.waits(
        float(load), poisson, stream_cost.QueueStage(1.0, float(spread**2), 0.0, 0.0), slack_s, patience_s
    )
    assert (found.late, found.dropped) == approx(
        (np.mean(waits_s > slack_s), np.mean(waits_s > patience_s)), abs=tolerance
    )
    waited_s = np.minimum(waits_s, patience_s)
    means_s = waited_s.mean(), np.maximum(waited_s - slack_s, 0).mean()
    assert (found.mean_s, found.past_slack_s) == approx(means_s, abs=4 * tolerance)


def test_the_fading_tables_agree_with_their_integrals():
    for log_snr in (2, 6):
        mean = rayleigh_efficiency(np.inf)[round((log_snr - LOWEST_LOG_SNR) / LOG_SNR_STEP), 0]
        assert mean == approx(np.exp(np.exp(-log_snr)) * special.exp1(np.exp(-log_snr)) / np.log(2), rel=1e-3)
    for wavelengths in (0.5, 2, 5):
        lag = np.linspace(0, wavelengths, 5000)
        correlation = special.spence(1 - special.j0(2 * np.pi * lag) ** 2) / special.spence(0)
        left = 2 / wavelengths * integrate.trapezoid((1 - lag / wavelengths) * correlation, lag)
        assert 1 / (1 + stream_links._FADES_A_WAVELENGTH * wavelengths) == approx(left, rel=0.07)


def test_the_forecast_is_the_mean_over_where_a_walker_may_go():
    """Around a circle of radius r at the distance d, the mean of ln(distance) is ln(max(r, d))."""
    users = [{"id": name, "x_m": x_m, "y_m": 0, "speed_mps": 2} for name, x_m in (("near", 10), ("far", 400))]
    traffic = {"mobility": "random-waypoint", "seconds": 20}
    problem = optimizer.build_problem(scenario([*users, {"id": "still"}], traffic=traffic))
    mean_gain, drift, *_ = Dynamics(problem, 0).forecast(np.arange(3))
    near = -5 * np.log(np.maximum(np.linspace(0, 40, 999), 10) / 10).mean()
    assert np.log(mean_gain[0] / problem.channels.mean_gain)[:, 0] == approx([near, 0, 0], abs=0.2)
    assert drift[1:, 0] == approx([5 * 40 / 400 / np.sqrt(6), 0], abs=0.02)


@slow
@pytest.mark.parametrize(
    ("user", "snr"),
    [
        ({"frame_rate_hz": 40}, 3),
        ({"frame_rate_hz": 12, "arrivals": "poisson"}, 100),
        ({"frame_rate_hz": 5, "speed_mps": 1.4, "deadline_ms": 60}, 30),
        ({"frame_rate_hz": 3, "arrivals": "poisson", "modem": "lte", "deadline_ms": 80}, 100),
    ],
)
def test_a_single_stream_gets_the_best_of_all_choices_that_a_replay_can_try(user, snr):
    edge = {"unit_gflops": 2, "units_per_user": [1, 4]}
    network = scenario({"deadline_ms": 90} | user, with_snr(snr), {"seconds": 100}, edge=edge)
    problem = optimizer.build_problem(network)

    def replayed(cut, units, power_w):
        decision = optimizer.Decision(np.array([cut]), np.zeros((2, 1), int), power_w[:, None], np.array([units]))
        return optimizer.solve(problem, lambda problem: decision, certify=False).expected.cost

    powers_w = [problem.max_power_w * share for share in (1, 0.5, 0.2)]
    best = min(itertools.starmap(replayed, itertools.product(range(3), np.linspace(1, 4, 9), powers_w)))
    plan = optimizer.solve(problem)
    assert plan.expected.cost <= 1.03 * best
    assert plan.predicted.cost == approx(plan.expected.cost, rel=0.1)


@slow
def test_a_pipeline_meets_a_rate_that_neither_side_could():
    """The device alone manages 10 a second, and the edge 10; the middle cut halves the work of each."""
    user = {"model": chain((0, 100), (50, 100), (100, 0)), "frame_rate_hz": 18}
    plan = optimizer.solve(scenario(user, with_snr(1e3), edge={"unit_gflops": 1, "units_per_user": 1}))
    assert (plan.users[0].cut, plan.expected.dropped_share, plan.expected.overloaded) == ("c1", 0, [])


@slow
def test_those_who_seldom_send_share_and_only_one_at_rest_trusts_its_fading():
    gains = with_snr(300)["gains"] * np.ones((4, 1, 3))
    users = [{"id": "camera", "count": 2, "frame_rate_hz": 60}, {"id": "sensor", "count": 2, "frame_rate_hz": 0.5}]
    radio = {"subchannels": 3, "uplink_mhz": 0.3, "downlink_mhz": 0.3, "gains": gains, "min_received_dbm": -200}
    keys = {"model": chain((0, 1000), (100, 0), result_bytes=10), "deadline_ms": 60}
    first, second, *sensors = (
        user.uplink_subchannel for user in optimizer.solve(scenario([x | keys for x in users], radio)).users
    )
    assert sensors[0] == sensors[1] and len({first, second, sensors[0]}) == 3

    def planned(speed_mps, fading):
        lone = radio | {"gains": gains[:1] * fading}
        return optimizer.solve(scenario(keys | {"speed_mps": speed_mps}, lone))

    assert planned(0, [0.1, 2.8, 0.1]).users[0].uplink_subchannel == 1
    assert planned(2, [0.1, 2.8, 0.1]).predicted.cost == approx(planned(2, [1, 1, 1]).predicted.cost, rel=1e-3)


def crowd(rate_hz, arrivals, speed_mps, **changes):
    group = {"frame_rate_hz": rate_hz, "arrivals": arrivals, "speed_mps": speed_mps}
    network = small_scenario(60, group=group, subchannels=15, uplink_mhz=1.5, downlink_mhz=1.5)
    return optimizer.build_problem(optimizer.override(network, {"traffic.seconds": 20} | changes))


@slow
@pytest.mark.parametrize(
    "streams", [(2, "poisson", 1.4), (15, "periodic", 0), (8, "poisson", 0), (6, "periodic", 12)], ids=str
)
@pytest.mark.parametrize("units", [None, 20])
def test_it_beats_the_others_and_its_own_snapshot_and_predicts_the_replay(streams, units):
    problem = crowd(*streams, **{"edge.units_per_ap": units})
    plan = optimizer.solve(problem)
    rivals = [optimizer.solve(replace(problem, traffic=None), name) for name in ("li-gd-plus", "li-gd", "dina")]

    def replayed(plan):
        """Periodic users keep their phases, so one world is not enough."""
        worlds = [optimizer.simulate(problem, plan, seconds=8, seed=seed) for seed in range(6)]
        return np.mean([(each.cost, each.late_share) for each in worlds], axis=0)

    cost, late_share = replayed(plan)
    assert cost < min(replayed(rival)[0] for rival in rivals)
    assert plan.predicted.late_share == approx(late_share, abs=0.03)


@slow
def test_a_hopeless_overload_is_not_made_worse():
    """Both the uplink and the edge fall behind, and slowing the first to match the second only seems to be free."""
    radio = {"aps": 2, "subchannels": 8, "uplink_mhz": 1.6, "downlink_mhz": 1.6}
    users = {"count": 10, "model": chain((0, 3000), (630, 0)), "frame_rate_hz": 120}
    network = optimizer.Scenario(radio=radio, users=users, traffic={"seconds": 8})
    ours, theirs = (optimizer.solve(network, name).expected for name in ("li-gd-plus", "neurosurgeon"))
    assert ours.dropped_share > 0.5 and ours.cost <= 1.003 * theirs.cost


@slow
def test_planning_again_for_users_at_rest_loses_nothing_and_threads_change_nothing():
    held, again = (optimizer.solve(crowd(15, "periodic", 0, **{"traffic.replan_s": every})) for every in (None, 4))
    assert again.expected.replan_s == 4 and again.expected.cost <= 1.03 * held.expected.cost
    assert optimizer.solve(crowd(15, "periodic", 0), threads=3).users == held.users


@slow
@pytest.mark.parametrize("seed", range(60))
def test_any_network_gets_a_feasible_plan_no_worse_than_the_device(seed):
    problem, rng = random_problem(seed), np.random.default_rng(seed)
    moving = rng.choice([0, 0.001, 2, 30], problem.users)
    traffic = Streams(optimizer.Traffic(seconds=12), rng.random(problem.users) < 0.5, moving, 0.086)
    problem = replace(problem, traffic=traffic, frame_rate_hz=rng.choice([0.5, 4.0, 30], problem.users))
    plan = optimizer.solve(problem, margin=[None, 0.05][seed % 2])
    assert plan.expected.cost <= 1.05 * optimizer.solve(problem, "device-only").expected.cost + 1e-9
    assert np.isfinite(plan.convergence).all()


@slow
def test_a_snapshot_compiles_nothing_for_streams():
    script = """
import re, sys, optimizer
from optimizer.compiled import _Inner
from tests.helpers import small_scenario
optimizer.solve(small_scenario(30))
names = [name for name in sys.modules if re.search(r"^optimizer.*(replay[.]|[.]stream_|queues|forecast)", name)]
ours = [x for name in names for x in vars(sys.modules[name]).values() if getattr(x, "__module__", None) in names]
kernels = [each.inlined if isinstance(each, _Inner) else each for each in ours if hasattr(each, "py_func")]
assert len(kernels) > 20 and not any(each.signatures for each in kernels)
"""
    subprocess.run([sys.executable, "-c", script], cwd=ROOT, check=True)


@pytest.mark.slow
def test_where_units_are_scarce_nobody_offloads_who_gains_nothing_by_it():
    keys = {"users.count": 50, "users.frame_rate_hz": 12, "users.gflops": [2, 6], "traffic.seconds": 3}
    keys |= {"edge.units_per_ap": 4, "edge.units_per_user": [0.1, 8], "edge.speedup_exponent": 1}
    for seed in range(3):
        plan = optimizer.solve(optimizer.load_scenario("reduced", keys), seed=seed, certify=False)
        assert "classifier.3" not in {user.cut for user in plan.users}  # after it come 2 microseconds of work
