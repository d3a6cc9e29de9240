"""Waypoints and tracks, and who is there when."""

import numpy as np
import pytest
from pytest import approx

import optimizer
from optimizer.environment import SplitEnv
from optimizer.replay.mobility import movement_of
from tests.optimizer.replay.streams import FULL_W, NOISE_W, WIDTH_HZ, at_cut, rows, scenario, write_tracks

WAYPOINTS = {"mobility": "random-waypoint"}


def test_walkers_keep_their_speed_and_stay_in_the_cells():
    users = [{"count": 30, "speed_mps": [1, 9]}, {"id": "tied", "ap": 3, "speed_mps": 8}, {"id": "still"}]
    problem = optimizer.build_problem(scenario(users, {"aps": 4, "ap_spacing_m": 50}, WAYPOINTS))
    movement = movement_of(problem, seed=0)
    places_m = np.array([movement.places_m(time_s) for time_s in np.arange(0, 200, 0.1)])
    speeds_mps = np.linalg.norm(np.diff(places_m, axis=0), axis=2) / 0.1
    assert np.array_equal(places_m[0], problem.places_m)
    assert np.median(speeds_mps, axis=0) == approx(problem.traffic.speed_mps) == speeds_mps.max(axis=0)
    assert len(set(problem.traffic.speed_mps)) == 32
    assert (places_m.min(), places_m.max()) == approx((-25, 75), abs=1) and places_m[:, 30].min() > 25
    assert movement_of(problem, seed=0).places_m(199.9) == approx(places_m[-1])
    assert movement_of(problem, seed=1).places_m(199.9) != approx(places_m[-1])


@pytest.fixture
def tracks(tmp_path):
    points = (100, "a", 10, 0), (104, "a", 50, 0), (110, "a", 50, 30), (102, "b", 0, 20), (106, "b", 0, 40)
    return {"mobility": write_tracks(tmp_path / "tracks.csv", *points)}


def test_users_come_and_go_with_their_tracks(tracks):
    network = scenario([{"id": "camera", "x_m": 5, "y_m": 5}, {"frame_rate_hz": 10}], traffic=tracks)
    problem = optimizer.build_problem(network)
    assert (network.user_ids(), problem.ids) == (["camera", "a", "b"], ["camera", "a"])
    assert problem.traffic.speed_mps == approx([0, 10])
    movement = movement_of(problem, seed=0)
    assert movement.places_m(5) == approx(np.array([[5, 5], [50, 5], [0, 35]]))
    assert (
        approx(np.array([[0, 0, 0], [10, 45, 70], [0, 15, 20]]))
        == np.array([movement.travelled_m(time_s) for time_s in (1, 5, 50)]).T
    )
    found = optimizer.simulate(problem, solver="edge-only", seconds=12, keep_requests=True)
    table = found.request_table
    for user, (enter_s, leave_s) in {"a": (0, 10), "b": (2, 6)}.items():
        times_s = table["arrival_s"][table["user"] == user]
        assert len(times_s) == 10 * (leave_s - enter_s) and enter_s < times_s[0] < enter_s + 0.1
    assert found.unplanned_users == 1 and set(table["cut"][table["user"] == "b"]) == {"c2"}
    again = rows(problem, "edge-only", 12, replan_s=3, plan_delay_ms=500)
    offloaded_s = again["arrival_s"][(again["user"] == "b") & (again["cut"] == "c0")]
    assert 3.5 < offloaded_s[0] < 3.6


def test_the_mean_gain_follows_the_place(tmp_path):
    tracks = write_tracks(tmp_path / "tracks.csv", (0, "a", 20, 0), (40, "a", 220, 0))
    network = scenario({"frame_rate_hz": 12}, {"path_loss_exponent": 4}, {"mobility": tracks})
    table = rows(network, at_cut(0), 40)
    snr = FULL_W * 1e-3 * (20 + 5 * table["arrival_s"]) ** -4.0 / NOISE_W
    bits_per_hz = 8e6 / WIDTH_HZ / table["uplink_ms"]
    for part in np.array_split(np.arange(len(snr)), 4):  # Rayleigh fading costs 0.83 bit at a high SNR
        assert bits_per_hz[part].mean() == approx(np.log2(snr[part]).mean() - 0.83, abs=0.3)


def test_one_who_cannot_compute_alone_and_has_no_plan_is_dropped(tracks):
    model = scenario().defaults.model.model_copy(deep=True)
    for cut, size in zip(model.cuts, (0, 10**6, 10**8), strict=True):
        cut.head_bytes = size
    network = scenario([{"model": model, "max_device_mb": 5, "deadline_ms": 300}], traffic=tracks)
    _, late = optimizer.simulate(network, solver="neurosurgeon", seconds=9).users
    assert (late.dropped_share, late.mean_latency_ms) == (1, approx(300 + 100))


@pytest.mark.parametrize(
    ("users", "ids"),
    [
        ([{"id": "b"}, {"gflops": 2}], ["b", "a"]),
        ([{"gflops": 2}, {"count": 1}], ["a", "b"]),
        ([{"count": 1, "x_m": 0, "y_m": 9}, {"count": 2}], ["u0", "a", "b"]),
    ],
)
def test_groups_without_an_id_take_the_tracks_that_are_left(tracks, users, ids):
    network = scenario(users, traffic=tracks)
    assert (network.user_ids(), network.user_count) == (ids, len(ids))


def test_tracks_and_users_that_do_not_match_are_named(tracks):
    with pytest.warns(optimizer.InputWarning, match="no user follows 1 of the 2 tracks, such as 'b'"):
        optimizer.build_problem(scenario([{"count": 1}], traffic=tracks))
    for users, cause in (
        ([{"count": 3}], r"users\[0\]: too few of the 2 tracks"),
        ([{"gflops": 1}, {"gflops": 2}], "too few of the 2 tracks"),
        ([{"id": "car", "count": 2}], "no user follows any of the 2 tracks"),
    ):
        with pytest.raises(optimizer.InputError, match=cause):
            optimizer.build_problem(scenario(users, traffic=tracks))


def test_tracks_in_degrees_go_with_sites_in_degrees(tmp_path):
    def build(header, radio):
        (tmp_path / "gps.csv").write_text(f"t,id,{header}\n0,a,11.301,44.5\n10,a,11.301,44.501\n")
        return optimizer.build_problem(scenario([{}], radio, {"mobility": tmp_path / "gps.csv"}))

    sites = {"sites": [{"latitude": 44.5, "longitude": 11.3}]}
    for problem in (build("lon,lat", sites), build("x,y", sites | {"xy_unit": "degrees"})):
        assert problem.places_m[0] == approx([79.5, 0], abs=0.1)
        assert problem.traffic.speed_mps == approx([11.11], abs=0.01)
    for header, radio, cause in (
        ("lat,lon", sites, "swapped"),
        ("lon,lat", {}, "radio.sites needs them too"),
        ("x,y", sites, "set radio.xy_unit to degrees"),
        ("x,y", {}, "span less than a metre"),
    ):
        with pytest.raises(optimizer.InputError, match=cause):
            build(header, radio)


def test_a_jump_is_refused_unless_its_user_is_that_fast(tmp_path):
    traffic = {"mobility": write_tracks(tmp_path / "tracks.csv", (0, "a", 0, 0), (2, "a", 600, 0))}
    with pytest.raises(optimizer.InputError, match="from 0 to 2 s, track 'a' jumps at 300 m/s"):
        optimizer.build_problem(scenario([{}], traffic=traffic))
    assert optimizer.build_problem(scenario([{"speed_mps": 400}], traffic=traffic)).traffic.speed_mps == approx([300])


def test_a_far_track_is_pointed_out(tmp_path):
    tracks = write_tracks(tmp_path / "tracks.csv", (0, "a", 0, 0), (9, "a", 0, 0), (0, "b", 9e4, 0), (9, "b", 9e4, 0))
    with pytest.warns(optimizer.InputWarning, match=r"'b' is 90\.0 km from"):
        optimizer.build_problem(scenario([{}], traffic={"mobility": tracks}))


@pytest.mark.parametrize(
    ("users", "cause"),
    [
        ([{"id": "B"}, {}], "user 'B' has no track; did you mean 'b'"),
        ([{"id": "a"}, {"id": "bb"}], "user 'bb' has no track; no user follows 1 of the 2 tracks, such as 'b'"),
    ],
)
def test_a_mistyped_id_is_refused(tracks, users, cause):
    with pytest.raises(optimizer.InputError, match=cause):
        optimizer.build_problem(scenario(users, traffic=tracks))


def test_a_scenario_with_tracks_compares_and_is_written_with_their_path(tracks):
    first, same = (optimizer.Scenario(traffic=tracks) for _ in range(2))
    assert first == same and optimizer.Scenario.model_validate_json(first.model_dump_json(exclude_unset=True)) == first
    write_tracks(tracks["mobility"], (0, "a", 0, 0), (1, "a", 0, 5))
    assert optimizer.Scenario(traffic=tracks) != first


def test_lengths_limits_and_rewards_count_users_only_while_they_are_there(tmp_path, monkeypatch):
    points = [(2 * user + time_s, f"v{user}", 9, time_s) for user in range(10) for time_s in (0, 2)]
    traffic = {"mobility": write_tracks(tmp_path / "tracks.csv", *points), "warm_up_s": 0}
    network = scenario([{"frame_rate_hz": 100, "gflops": 99}], traffic=traffic)
    monkeypatch.setattr("splitcore.limits.REQUEST_ROWS", 3_000)
    found = optimizer.simulate(network, solver="device-only", keep_requests=True)
    assert (found.seconds, found.requests) == (20, 100 * 20)
    env = SplitEnv(network, step_s=1)
    env.reset(seed=0)
    assert -np.mean([env.step([2, 0, 0] * 10)[1] for _ in range(20)]) == approx(found.cost)


def test_a_bad_start_is_no_overload_and_a_far_start_is_not_hopeless(tmp_path):
    points = (0, "a", 900, 0), (8, "a", 9, 0), (30, "a", 9, 30), (0.5, "b", 5, 0), (30, "b", 5, 9)
    traffic = {"mobility": write_tracks(tmp_path / "tracks.csv", *points), "seconds": 30}
    network = scenario([{"frame_rate_hz": 20, "deadline_ms": 200}], {"subchannels": 2, "uplink_mhz": 1}, traffic)
    assert optimizer.simulate(network, solver="edge-only", replan_s=1).overloaded == []
    held = optimizer.simulate(network, solver="device-only").overloaded
    assert [(each.stage, each.best_hz > 20) for each in held] == [("device", True)] * 2


def test_a_cell_that_fills_up_with_those_who_must_offload_keeps_the_last_plan(tmp_path):
    model = scenario().defaults.model.model_copy(deep=True)
    for cut, size in zip(model.cuts, (0, 10**6, 10**8), strict=True):
        cut.head_bytes = size
    points = (0, "a", 9, 0), (9, "a", 9, 9), (0, "b", 150, 0), (9, "b", 61, 0)
    traffic = {"mobility": write_tracks(tmp_path / "tracks.csv", *points)}
    network = scenario(
        [{"model": model, "max_device_mb": 5}], {"aps": 2, "path_loss_exponent": 3}, traffic, edge={"units_per_ap": 1}
    )
    with pytest.warns(optimizer.InputWarning, match="the last plan was kept"):
        found = optimizer.simulate(network, solver="edge-only", seconds=9, replan_s=1)
    assert (found.plans, found.requests) == (6, 16)
