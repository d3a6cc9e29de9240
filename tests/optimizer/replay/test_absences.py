"""Users who leave and return, and how long a replay of tracks lasts."""

import numpy as np
import pytest
from pytest import approx

import optimizer
from optimizer.environment import SplitEnv
from optimizer.replay.mobility import movement_of
from tests.optimizer.replay.streams import rows, scenario, write_tracks

pytestmark = pytest.mark.filterwarnings("ignore:.*ignoring the unknown column", "ignore:.*so its user is away")

LORRY_S = [0, 1, 2, 3, 4, 12, 13, 14, 15, 16]
POINTS = sorted([(t, "lorry", 10 + 5 * t, 0) for t in LORRY_S] + [(t, "post", 0, 20) for t in range(17)])


def as_xml(points, times_s=range(17)):
    def step(time_s):
        here = "".join(f'<vehicle id="{name}" x="{x}" y="{y}"/>' for t, name, x, y in points if t == time_s)
        return f'<timestep time="{time_s}">{here}</timestep>'

    return f"<fcd-export>{''.join(map(step, times_s))}</fcd-export>"


def as_table(header, points, more=""):
    return header + "\n" + "".join(";".join(map(str, point)) + more + "\n" for point in points)


FORMS = {
    "xml": as_xml,
    "sumo's table": lambda points: as_table("timestep_time;vehicle_id;vehicle_x;vehicle_y", points),
    "its plain table": lambda points: as_table("time;id;x;y;angle;pos", points, ";90;5"),
    "a log": lambda points: as_table("time;id;x;y", points),
}


def network_on(tmp_path, text, users=None, radio=None, **traffic):
    (tmp_path / "tracks").write_text(text)
    keys = {"mobility": tmp_path / "tracks", "warm_up_s": 0} | traffic
    return scenario([{"frame_rate_hz": 4} | (users or {})], radio, keys)


def requests_by_second(network, user="lorry"):
    table = rows(network, "device-only", None)
    return np.bincount(table["arrival_s"][table["user"] == user].astype(int), minlength=16).tolist()


@pytest.mark.parametrize("form", FORMS)
def test_one_who_is_away_sends_nothing(tmp_path, form):
    network = network_on(tmp_path, FORMS[form](POINTS))
    assert requests_by_second(network) == [4] * 4 + [0] * 8 + [4] * 4
    assert requests_by_second(network, "post") == [4] * 16


@pytest.mark.parametrize("form", FORMS)
def test_one_missed_point_is_an_absence_only_in_a_simulators_output(tmp_path, form):
    points = [(t, "lorry", 10 + t, 0) for t in range(17) if t != 8]
    counts = requests_by_second(network_on(tmp_path, FORMS[form](points)))
    assert counts == ([4] * 16 if form == "a log" else [4] * 7 + [0] * 2 + [4] * 7)


def test_max_gap_s_says_what_a_gap_is(tmp_path):
    assert requests_by_second(network_on(tmp_path, as_xml(POINTS), max_gap_s=8)) == [4] * 16
    waypoints = FORMS["a log"]([(t, "lorry", 10 + t, 0) for t in (0, 1, 2, 16)])
    assert requests_by_second(network_on(tmp_path, waypoints)) == [4] * 16
    assert requests_by_second(network_on(tmp_path, waypoints, max_gap_s=2)) == [4] * 2 + [0] * 14


def test_sumo_may_teleport_a_vehicle_or_list_it_less_often(tmp_path):
    points = [(t, "lorry", t + 900 * (t > 5), 0) for t in range(17)] + [(t, "cart", 0, 9) for t in range(0, 17, 4)]
    network = network_on(tmp_path, as_xml(points))
    assert requests_by_second(network) == [4] * 5 + [0] + [4] * 10
    assert requests_by_second(network, "cart") == [4] * 16


def test_it_stays_where_it_left_until_it_returns(tmp_path):
    movement = movement_of(optimizer.build_problem(network_on(tmp_path, as_xml(POINTS))), seed=0)
    assert [movement.places_m(time_s)[0, 0] for time_s in (3, 5, 11.9, 12, 13)] == approx([25, 30, 30, 70, 75])
    assert np.column_stack(movement.stays()).tolist() == [[0, 0, 4], [0, 12, 16], [1, 0, 16]]


def test_a_plan_that_was_made_without_it_takes_its_subchannel(tmp_path):
    network = network_on(tmp_path, as_xml(POINTS), radio={"subchannels": 2}, plan_delay_ms=0)
    for replan_s, alone_until_s in ((None, 12), (7, 14)):
        table = rows(network, "edge-only", None, replan_s=replan_s)
        back = (table["user"] == "lorry") & (table["arrival_s"] > 12)
        assert (table["cut"][back] == "c2").tolist() == (table["arrival_s"][back] < alone_until_s).tolist()


def test_an_agent_does_not_see_it_and_pays_for_what_is_sent(tmp_path):
    network = network_on(tmp_path, as_xml(POINTS), {"gflops": 99})
    env = SplitEnv(network, step_s=2)
    env.reset(seed=0)
    observations, rewards, _, ended, _ = zip(*(env.step([2, 0, 0] * 2) for _ in range(8)), strict=True)
    assert [each[0, 0] for each in observations] == [1, 1, 0, 0, 0, 1, 1, 1]
    assert ended == (False,) * 7 + (True,)
    assert -np.mean(rewards) == approx(optimizer.simulate(network, solver="device-only").cost)


def test_a_replay_covers_the_tracks_that_are_followed(tmp_path):
    points = (0, "a", 9, 0), (5, "a", 9, 5), (35, "b", 9, 0), (40, "b", 9, 5), (0, "c", 9, 0), (9e4, "c", 9, 900)
    traffic = {"mobility": write_tracks(tmp_path / "tracks.csv", *points), "warm_up_s": 0}
    with pytest.warns(optimizer.InputWarning, match="no user follows"):
        problem = optimizer.build_problem(scenario([{"id": "a"}, {"id": "b"}], traffic=traffic))
    expected = optimizer.solve(problem, "device-only", certify=False).expected
    assert (expected.seconds, expected.draws) == (40, 10)
    assert optimizer.simulate(problem, solver="device-only", seconds=3).requests == 3
    everyone = optimizer.build_problem(scenario([{}], traffic=traffic))
    assert optimizer.simulate(everyone, solver="device-only", seconds=3).requests == 6
    with pytest.raises(optimizer.InputError, match=r"the tracks last 90,000 s.*give traffic\.seconds"):
        optimizer.simulate(everyone, solver="device-only")
