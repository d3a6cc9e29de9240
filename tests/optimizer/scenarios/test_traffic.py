"""The `traffic` keys, and files of tracks."""

import gzip

import numpy as np
import pytest

import optimizer
from optimizer.scenarios.tracks import read_tracks
from tests.helpers import SHARED, needs_shared, small_scenario

FCD = """<?xml version="1.0" encoding="UTF-8"?>
<fcd-export>
  <timestep time="60.00"><vehicle id="7" x="1.5" y="2" speed="3"/></timestep>
  <timestep time="61.00">
    <vehicle id="7" x="4" y="6.25"/>
    <person id="bé" x="0" y="-1"/>
  </timestep>
  <timestep time="62.00"/>
</fcd-export>
"""
SAME_TRACKS = {
    "sumo": FCD.encode(),
    "accent apart": FCD.replace("é", "e\N{COMBINING ACUTE ACCENT}").encode(),
    "gzipped": gzip.compress(FCD.encode()),
    "utf-16": ("\r\n" + FCD).encode("utf-16"),
    "readable times": FCD.replace("60.00", "23:59:59").replace("61.00", "1:00:00:00.0").encode(),
    "table": "time_s,id,x_m,y_m\n0,7,1.5,2\n1,7,4,6.25\n1,bé,0,-1\n".encode(),
    "unsorted, twice": "id,x,y,t\n7,4,6.25,9\nbé,0,-1,9\n7,1.5,2,8\n7,4,6.25,9\n".encode(),
    "spreadsheet": "My walk\nTime (ms);User ID;X;Y\n0;7;1,5;2\n1000;7;4;6,25\n1000;bé;0;-1\n".encode("utf-8-sig"),
    "sumo's table": "timestep_time;vehicle_id;vehicle_x;vehicle_y\n3;;;\n4;7;1.5;2\n5;7;4;6.25\n5;bé;0;-1\n".encode(),
    "clocks": (
        "timestamp,id,x_km,y_km\n2026-01-31T23:59:59Z,7,0.0015,0.002\n"
        "2026-02-01T00:00:00Z,7,0.004,0.00625\n2026-02-01T00:00:00Z,bé,0,-0.001\n"
    ).encode(),
}


@pytest.mark.parametrize("form", SAME_TRACKS)
def test_every_form_gives_the_same_tracks(tmp_path, form):
    (tmp_path / "tracks").write_bytes(SAME_TRACKS[form])
    tracks = read_tracks(tmp_path / "tracks")
    assert (tracks.ids, tracks.first.tolist(), tracks.in_degrees) == (["7", "bé"], [0, 2, 3], False)
    assert np.column_stack([tracks.times_s, tracks.places]) == pytest.approx(
        np.array([[0, 1.5, 2], [1, 4, 6.25], [1, 0, -1]])
    )


def test_sumo_may_write_degrees_and_give_a_person_a_vehicles_id(tmp_path):
    text = FCD.replace("bé", "7").replace("<fcd-export>", '<!-- <fcd-output.geo value="true"/> -->\n<fcd-export>')
    (tmp_path / "fcd.xml").write_text(text)
    tracks = read_tracks(tmp_path / "fcd.xml")
    assert (tracks.ids, tracks.in_degrees) == (["7", "person:7"], True)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (FCD[:190], r"line 5: not valid XML: .* cut short"),
        (gzip.compress(FCD.encode())[:-20], "gzip file that is damaged"),
        (FCD.replace('x="4"', 'x="far"'), "line 5: x: expected a number, found 'far'"),
        (FCD.replace('x="4"', 'x="nan"'), "line 5: its time or its place is not finite"),
        (FCD.replace(' y="-1"', ""), "line 6: a <person> has no y"),
        (FCD.replace('time="61.00"', 'time="60"'), "line 5: '7' is at another place at the same time on line 3"),
        ('<fcd-export><vehicle id="a" x="0" y="0"/></fcd-export>', "outside any <timestep>"),
        ("<routes/>", "expected SUMO's <fcd-export>"),
        ("<fcd-export/>", "no points"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><fcd-export>&b;</fcd-export>', "declares an XML entity"),
        ("", "no header line"),
        ("time_s,id,x_m,y_m\n", "no points"),
        ("id,x_m,y_m\na,1,2\n", "there is no time_s"),
        ("time,id,x,y\n46095.4166,a,1,2\n46095.4167,a,1,2\n", "count of days"),
        ("time_s,x_m,y_m\n0,1,2\n", "there is no id"),
        ("time_s,id,x_m\n0,a,2\n", "there is no x_m and y_m"),
        ("time_s,id,x_m,y_m\n0,a,1,2\n1,a,,2\n", "line 3: x_m is empty"),
        ("time_s,id,x_m,y_m\n0,a,1,2\nsoon,a,1,2\n", "line 3: time_s: expected a number"),
        ("time,id,lat,lon\n0,a,44 E,11\n", "line 2: latitude: expected N or S"),
        ("timestamp,id,x,y\n1767225600000,a,1,2\n", "call the column time_ms"),
    ],
)
def test_damaged_tracks_are_refused(tmp_path, content, cause):
    (tmp_path / "tracks").write_bytes(content if isinstance(content, bytes) else content.encode())
    with pytest.raises(optimizer.InputError, match=f"tracks: .*{cause}"):
        read_tracks(tmp_path / "tracks")


@needs_shared
def test_the_bologna_vehicles_are_read_as_they_are():
    tracks = read_tracks(SHARED / "mobility" / "bologna-fcd.xml.gz")
    assert (len(tracks.ids), tracks.times_s.max(), tracks.places[0].tolist()) == (679, 59, [1529.85, 574.53])


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"users.1.frame_rate_hz": None}, r"users\[1\] has no frame_rate_hz"),
        ({"uncertainty.fading_correlation": 0.9}, "does not go with traffic"),
        ({"traffic.mobility": "random-walk"}, "did you mean 'random-waypoint'"),
        ({"traffic.mobility": "nowhere.xml"}, "cannot read the file"),
        ({"traffic.mobility": "Random Waypoint", "radio.gains": np.ones((12, 2))}, "does not go with radio.gains"),
        ({"traffic.mobility": "random-waypoint", "users.speed_mps": 9, "radio.ap_spacing_m": 0.1}, "10 cells a second"),
        ({"users.arrivals": "poison"}, "did you mean 'poisson'"),
        ({"traffic.seconds": 1}, "nothing would be counted"),
        ({"traffic.seconds": 1e5}, "outside the allowed range, 0 to 86400"),
        ({"traffic.replan_s": 0}, "less than a slot"),
        ({"traffic.seconds": 8e4, "traffic.replan_s": 0.1}, "plans in a replay: 800,000 is over"),
        ({"traffic.seconds": 8e4, "users.frame_rate_hz": 2e3}, "requests in a replay"),
        ({"traffic.seconds": 8e4, "traffic.slot_ms": 0.01, "users.count": 40}, "users x slots"),
        ({"users.frame_rate_hz": 1e6}, "requests a second"),
    ],
)
def test_traffic_that_cannot_be_run_is_refused(changes, cause):
    with pytest.raises(optimizer.InputError, match=cause):
        stream = {"traffic": {}, "users.frame_rate_hz": 1}
        optimizer.build_problem(optimizer.override(small_scenario(), stream | changes))


def test_traffic_changes_neither_the_snapshot_nor_its_digest():
    changes = {"traffic.mobility": "random-waypoint", "users.frame_rate_hz": 2, "users.speed_mps": [1, 2]}
    plain, timed = (optimizer.solve(optimizer.override(small_scenario(), each), "edge-only") for each in ({}, changes))
    assert (plain.cost, plain.scenario_digest, plain.expected) == (timed.snapshot.cost, timed.scenario_digest, None)
    assert timed.expected.seconds == 30 and timed.expected.draws == 12 * 2 * 29


def test_a_table_has_the_keys_of_a_stream(tmp_path):
    (tmp_path / "users.csv").write_text("id,frame_rate_hz,Arrivals,Speed (mps)\na,5,Poisson,1.4\n")
    (user,) = optimizer.Scenario(users=tmp_path / "users.csv").users
    assert (user.frame_rate_hz, user.arrivals, user.speed_mps) == (5, "poisson", (1.4, 1.4))


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"frame_rate_hz": 5.1}, "can wait behind each other"),
        ({"frame_rate_hz": 0.1, "arrivals": "poisson"}, "can wait behind each other"),
        ({"speed_mps": 2}, "has a speed_mps"),
    ],
)
def test_a_snapshot_of_streams_is_refused_unless_it_is_asked_for(keys, cause):
    network = small_scenario(group=keys | {"deadline_ms": 200})
    plain = optimizer.solve(small_scenario(group={"deadline_ms": 200, "frame_rate_hz": 5}), "edge-only")
    with pytest.raises(optimizer.InputError, match=f"{cause}.*traffic"):
        optimizer.solve(network, lambda problem: pytest.fail("it was solved"))
    with pytest.raises(optimizer.InputError, match=cause):
        optimizer.simulate(network, plain)
    assert optimizer.solve(optimizer.override(network, {"snapshot": True}), "edge-only").cost == plain.cost
