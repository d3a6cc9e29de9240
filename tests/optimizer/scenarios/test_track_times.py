"""Whose each point of a table is, and when."""

import numpy as np
import pytest

import optimizer
from optimizer.scenarios.tracks import read_tracks

pytestmark = pytest.mark.filterwarnings("ignore:.*ignoring the unknown column")

HOUR = 3_600


def times_of(tmp_path, text):
    (tmp_path / "tracks").write_text(text)
    tracks = read_tracks(tmp_path / "tracks")
    return dict(zip(tracks.ids, map(list, np.split(tracks.times_s, tracks.first[1:-1])), strict=True))


def table(rows):
    """From rows such as "a 10:00:00", with bars between them."""
    return "id,time,x,y\n" + "".join(f"{row.replace(' ', ',', 1)},0,0\n" for row in rows.split("|"))


@pytest.mark.parametrize(
    ("rows", "wanted"),
    [
        ("a 05:00:00|a 22:00:00|b 05:00:10|b 22:00:00", {"a": [0, 17 * HOUR], "b": [10, 17 * HOUR]}),
        ("a 20:00:00|a 21:00:00|b 06:00:00|b 07:00:00", {"a": [14 * HOUR, 15 * HOUR], "b": [0, HOUR]}),
        ("a 23:59:40|a 00:00:20|b 23:59:50|b 00:00:30", {"a": [0, 40], "b": [10, 50]}),
        ("b 00:00:05|b 00:00:30|a 23:59:40|a 00:00:20", {"a": [0, 40], "b": [25, 50]}),
        ("b 00:00:05|b 00:00:30|a 23:59:40|a 23:59:50", {"a": [0, 10], "b": [25, 50]}),
        ("a 22:00:00|a 06:00:00|b 03:00:00|b 04:00:00", {"a": [0, 8 * HOUR], "b": [5 * HOUR, 6 * HOUR]}),
        ("a 06:00:00|a 00:10:00|a 23:50:00|a 22:00:00", {"a": [0, 6_600, 7_800, 8 * HOUR]}),
        ("a 23:59:40|b 23:59:50|a 00:00:20|b 00:00:30", {"a": [0, 40], "b": [10, 50]}),
        ("b 00:00:30|a 00:00:20|a 00:00:10|b 23:59:50|a 23:59:40", {"a": [0, 30, 40], "b": [10, 50]}),
        ("a 08:00:00|b 21:00:00|a 08:00:00|b 22:00:00", {"a": [0, 24 * HOUR], "b": [13 * HOUR, 38 * HOUR]}),
        ("a 23:59:59|a 24:00:00|a 1:00:00:01|a 2:00:00:00", {"a": [0, 1, 2, 24 * HOUR + 1]}),
        ("a 23:00:00|a 25:30:00|b 01:00:00|b 02:00:00", {"a": [22 * HOUR, 24.5 * HOUR], "b": [0, HOUR]}),
        ("a 10:00:00|A 10:00:00|a 10:00:05|A 10:00:09", {"a": [0, 5], "A": [0, 9]}),
        ("a 31/01/2024 23:59|a 01/02/2024 00:01", {"a": [0, 120]}),
        ("a 1/31/24 11:59 PM|a 2/1/24 12:01 AM", {"a": [0, 120]}),
        ("a 01/02/2024 9:41|a 01/02/2024 9:42", {"a": [0, 60]}),
        ("a 01.02.2024 23:59|a 02.02.2024 00:01", {"a": [0, 120]}),
        ("a 2024-02-01T23:59Z|a 2024-02-02T01:01+01:00", {"a": [0, 120]}),
    ],
)
def test_clock_times(tmp_path, rows, wanted):
    assert times_of(tmp_path, table(rows)) == wanted


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (table("a 01/02/2024 23:59|a 02/02/2024 00:01"), "line 3: .* the day, the month or the year first"),
        (table("a 24-01-31 23:59|a 24-02-01 00:01"), "line 3: .* write the dates year first"),
        (table("Bus 10:00:00|bus 10:00:05|bus 10:00:09"), "'Bus' and 'bus' may be one track"),
        (table("a 09:41|a 09:42"), "hours and minutes, or minutes and seconds"),
        (table("a 2024-02-01 10:00:00+02:00|a 2024-02-01 10:00:05"), "line 3: expected a time like"),
        (table("a 12:00:00|a 23:00:00|a 09:00:00|b 02:00:00|b 03:00:00"), "their days cannot be told"),
        ("id,taxi_no,t,x,y\n1,a,0,0,0\n2,a,1,0,0\n3,a,2,0,0\n", "most tracks have one point"),
        ("id,vehicle_id,t,x,y\n1,a,0,0,0\n1,a,1,0,0\n2,a,2,0,0\n2,a,3,0,0\n", "both id and vehicle_id"),
        ("date,t,id,x,y\n2024-01-01,5,a,0,0\n2024-01-02,6,a,0,0\n", "several dates"),
        ("timestep_time;person_id;person_x;person_y\n0;p;1;\n", "line 2: person_y is empty"),
    ],
)
def test_what_cannot_be_told_is_refused(tmp_path, text, cause):
    with pytest.raises(optimizer.InputError, match=cause):
        times_of(tmp_path, text)


@pytest.mark.parametrize(
    "text",
    [
        "id,vehicle_id,t,x,y\n1,a,0,0,0\n2,b,0,5,5\n3,a,60,0,0\n4,b,60,5,5\n",
        "id,taxi_id,t,x,y\n0,a,0,0,0\n1,a,60,0,0\n0,b,0,5,5\n1,b,60,5,5\n",
        "id,vehicle,t,x,y\na,bus,0,0,0\na,bus,60,0,0\nb,bus,0,5,5\nb,bus,60,5,5\n",
        ",id,user_id,t,x,y\n0,a,7,0,0,0\n1,a,7,60,0,0\n2,b,8,0,5,5\n3,b,8,60,5,5\n",
        "t,vehicle_id,person_id,x,y\n0,a,,0,0\n0,,b,5,5\n60,a,,0,0\n60,,b,5,5\n",
        "timestep_time;vehicle_id;vehicle_x;vehicle_y;person_id;person_x;person_y\n"
        "0;a;0;0;;;\n0;;;;b;5;5\n60;a;0;0;b;5;5\n",
        "Date;Time;id;x;y\n31.01.2024;23:59;a;0;0\n01.02.2024;00:00;a;0;0\n"
        "31.01.2024;23:59;b;5;5\n01.02.2024;00:00;b;5;5\n",
    ],
)
def test_the_column_that_names_the_tracks(tmp_path, text):
    assert times_of(tmp_path, text) == {"a": [0, 60], "b": [0, 60]}


@pytest.mark.parametrize(("value", "in_degrees"), [("true", True), ("false", False)])
def test_sumos_metadata_says_whether_places_are_degrees(tmp_path, value, in_degrees):
    options = f'<metadata><sumoConfiguration><output><fcd-output.geo value="{value}"/></output></sumoConfiguration>'
    step = '<timestep time="3"><person id="p" x="8.5" y="47.4"/></timestep>'
    (tmp_path / "fcd.xml").write_text(f"<fcd-export>{options}</metadata>{step}</fcd-export>")
    assert read_tracks(tmp_path / "fcd.xml").in_degrees == in_degrees
