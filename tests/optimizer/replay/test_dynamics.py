"""Fading, interference and shadowing over time, against their formulas."""

import numpy as np
import pytest
from pytest import approx
from scipy import special

import optimizer
from optimizer.replay.dynamics import Dynamics
from tests.helpers import chain, small_scenario
from tests.optimizer.replay.streams import WIDTH_HZ, at_cut, rows, scenario, with_snr, write_tracks


def gains_at(problem, time_s):
    dynamics = Dynamics(problem, seed=0)
    dynamics.go_to(round(time_s / dynamics.slot_s))
    return dynamics.snapshot(time_s).own_gain


@pytest.mark.parametrize("carrier_ghz", [3.5, 28])
def test_fading_forgets_as_j0_says(carrier_ghz):
    """Powers have the correlation rho squared; between two later times 1/32 less, as there are 32 paths."""
    radio = {"subchannels": 2000, "carrier_ghz": carrier_ghz}
    problem = optimizer.build_problem(scenario({"count": 5, "speed_mps": 1.4, "x_m": 30, "y_m": 0}, radio))
    doppler_hz, mean = 1.4 * carrier_ghz * 1e9 / 299_792_458, problem.channels.mean_gain[0, 0]
    assert np.array_equal(gains_at(problem, 0), problem.own_gain)
    for turns in (0.08, 0.2, 0.383, 0.61):
        age_s, rho = turns / doppler_hz, special.j0(2 * np.pi * turns)
        for start_s in (0, 7):
            first, later = (gains_at(problem, time_s).ravel() / mean for time_s in (start_s, start_s + age_s))
            assert np.corrcoef(first, later)[0, 1] == approx((32 * rho**2 - 1) / 31 if start_s else rho**2, abs=0.025)
        assert (later.mean(), np.mean(later < 0.1)) == (approx(1, abs=0.03), approx(-np.expm1(-0.1), abs=0.008))
    up, down = gains_at(problem, 3).reshape(2, -1)
    assert abs(np.corrcoef(up, down)[0, 1]) < 0.04 and abs(np.corrcoef(up[1:], up[:-1])[0, 1]) < 0.04


def test_a_user_at_rest_keeps_its_gains():
    problem = optimizer.build_problem(scenario([{"id": "still"}, {"id": "walker", "speed_mps": 1}], {"subchannels": 9}))
    assert (gains_at(problem, 5) == problem.own_gain).mean(axis=(0, 2)).tolist() == [1, 0]


@pytest.mark.parametrize("snr", [10, 1000])
def test_a_long_upload_sees_the_ergodic_rate(snr):
    user = {"model": chain((0, 2e5), (100, 0)), "speed_mps": 20, "frame_rate_hz": 0.1}
    table = rows(scenario(user, with_snr(snr)), at_cut(0), 100)
    ergodic = np.exp(1 / snr) * special.exp1(1 / snr) / np.log(2)
    assert 8 * 2e5 / (table["uplink_ms"].mean() / 1e3) == approx(WIDTH_HZ * ergodic, rel=0.012)


def test_a_link_carries_at_least_the_floor_and_at_most_the_cap():
    assert rows(scenario(radio=with_snr(1e-4)), at_cut(0), 3)["uplink_ms"] == approx(8e6 / (0.1 * WIDTH_HZ))
    capped = scenario({"speed_mps": 1}, with_snr(1e12) | {"max_bits_per_hz": 4})
    assert rows(capped, at_cut(0), 3)["uplink_ms"] == approx(8e6 / (4 * WIDTH_HZ))


@pytest.mark.parametrize("link", [0, 1])
def test_users_who_always_send_have_the_snapshots_rates_and_idle_ones_disturb_nobody(link):
    model = chain((0, 400 * (1 - link)), (1, 0), result_bytes=400 * link)
    radio = {"aps": 3, "subchannels": 1, "users_per_subchannel": 9, "sic_residual": 0.05, "snr_gap_db": 2}
    radio |= {"min_received_dbm": -200, "uplink_mhz": 1, "downlink_mhz": 1}
    network = optimizer.override(small_scenario(5, 3, **radio), {"users.model": model, "users.deadline_ms": 1e6})
    name = ("uplink_ms", "downlink_ms")[link]

    def replayed(rate_hz, seconds):
        changes = {"traffic.warm_up_s": 0, "users.frame_rate_hz": rate_hz}
        problem = optimizer.build_problem(optimizer.override(network, changes))
        table = rows(problem, at_cut(0), seconds)
        return problem, [table[name][table["user"] == user] for user in problem.ids]

    problem, times_ms = replayed(3000, 0.2)
    together_bps = optimizer.evaluate(problem, at_cut(0)(problem)).rate_bps[link]
    assert len(set(problem.ap)) > 1
    assert [each[5] for each in times_ms] == approx(3.2e6 / np.maximum(together_bps, 1e5))
    snr = problem.max_power_w[link] * problem.own_gain[link, :, 0] / problem.noise_w[link]
    alone_bps = 1e6 * np.log2(1 + snr / 10**0.2)
    assert [np.median(each) for each in replayed(0.5, 9)[1]] == approx(3.2e6 / np.maximum(alone_bps, 1e5))
    assert np.max(alone_bps / together_bps) > 2


def test_a_faint_neighbour_counts_with_its_mean_and_a_loud_one_fades():
    def uplink_ms(inr):
        gains = np.array([[100, 0], [inr, 1e-9]])[..., None] * with_snr(1)["gains"]
        users = [{"id": "a", "ap": 0}, {"id": "b", "ap": 1, "speed_mps": 9, "frame_rate_hz": 3}]
        table = rows(scenario(users, {"aps": 2, "gains": gains, "min_received_dbm": -300}), at_cut(0), 9)
        return table["uplink_ms"][(table["user"] == "a") & table["counted"]]

    assert uplink_ms(0.04) == approx(8e6 / WIDTH_HZ / np.log2(1 + 100 / 1.04))
    assert uplink_ms(4).std() > 0.1


def mean_gains_db(tmp_path, radio, times_s, users=1500):
    """Of users who pass far from the AP at 1 m/s, so that only the draws change."""
    points = [(time_s, f"u{user}", 1000, time_s) for user in range(users) for time_s in (0, 100)]
    tracks = write_tracks(tmp_path / "tracks.csv", *points)
    problem = optimizer.build_problem(scenario({"count": users}, radio, {"mobility": tracks}))
    dynamics = Dynamics(problem, seed=0)
    for time_s in times_s:
        dynamics.go_to(1000 * time_s)
        yield 10 * np.log10(dynamics.mean[0][:, 0])


@pytest.mark.parametrize(
    ("model", "clear", "spread_db", "distance_m"), [("umi", False, 7.82, 13), ("uma", True, 4, 37)]
)
def test_shadowing_forgets_over_the_standards_distance(tmp_path, model, clear, spread_db, distance_m):
    first, later = mean_gains_db(tmp_path, {"path_loss": model, "line_of_sight": clear}, (0, distance_m))
    assert np.corrcoef(first, later)[0, 1] == approx(1 / np.e, abs=0.06)
    assert (later.std(), later.mean()) == (approx(spread_db, rel=0.05), approx(first.mean(), abs=0.6))


def test_the_line_of_sight_changes_with_the_distance_moved(tmp_path):
    """At even chances, two normal draws with correlation r disagree with the chance arccos(r) / pi."""
    clutter = {"density": 1 - 0.5 ** (40 * 6.5 / 500), "size_m": 40}
    radio = {"path_loss": "inf-sh", "shadowing": False, "clutter": clutter}
    first, soon, later = (each > np.mean(each) for each in mean_gains_db(tmp_path, radio, (0, 2, 20)))
    assert later.mean() == approx(0.5, abs=0.04)
    expected = np.arccos(np.exp(-np.array([2, 20]) / 20)) / np.pi
    assert [np.mean(first != soon), np.mean(first != later)] == approx(expected, abs=0.035)
