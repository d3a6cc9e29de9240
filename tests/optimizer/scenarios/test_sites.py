import numpy as np
import pytest

import optimizer
from optimizer.radio.geography import degrees_of, east_north_m
from tests.helpers import HEAVY, SHARED, needs_shared

SITES = "SITE_ID,LATITUDE,LONGITUDE,NAME,units\n71,48.000,11.000,Mill,4\n72,48.001,11.000,Quay,\n"
USERS = "lat,lng\n48.0001,11.0\n48.0009,11.001\n"


@pytest.fixture
def load(tmp_path):
    def read(sites=SITES, users=USERS, more="", changes=None):
        HEAVY.save(tmp_path / "heavy.json")
        (tmp_path / "sites.csv").write_text(sites, encoding="utf-8")
        (tmp_path / "users.csv").write_text(users, encoding="utf-8")
        keys = "radio: {sites: sites.csv}\n" * bool(sites) + "users: users.csv\ndefaults: {model: heavy.json}\n"
        (tmp_path / "s.yaml").write_text(keys + more)
        return optimizer.build_problem(optimizer.load_scenario(tmp_path / "s.yaml", changes))

    return read


def test_degrees_become_metres(load):
    problem = load(more="edge: {units_per_ap: 9}")
    # At 48 degrees north, a degree of latitude is 111,190 m and one of longitude 74,625 m.
    np.testing.assert_allclose(problem.places_m - problem.sites_m[0], [[0, 11.119], [74.625, 100.071]], atol=0.01)
    assert (problem.ap.tolist(), problem.ap_units.tolist()) == ([0, 1], [4, 9])
    assert [user.site for user in optimizer.solve(problem, "iao").users] == ["71", "72"]


def test_a_long_way_and_the_date_line():
    # Vincenty's line from Flinders Peak to Buninyong is 54,972.271 m long.
    peak, town = np.array([[-37.95103342, 144.42486789], [-37.65282114, 143.92649553]])
    assert np.linalg.norm(east_north_m(town[None], peak)) == pytest.approx(54_972.271, abs=0.1)
    assert degrees_of(east_north_m(town[None], peak), peak)[0] == pytest.approx(town, abs=1e-6)
    assert east_north_m(np.array([[0, -179.999]]), np.array([0, 179.999]))[0] == pytest.approx([222.639, 0], abs=0.01)


@pytest.mark.parametrize(
    ("sites", "users"),
    [
        ("id;Lat;Lon\n71;48,000;11,000\n72;48,0010;11\n", "Latitude;Longitude\n48,0001° N;11 E\n48,0009;11,0010\n"),
        ("x,y\n500,0\n500,111.19\n", "X,Y\n500,11.119\n574.625,100.071\n"),
        ("x_km,y_km\n0.5,0\n0.5,0.11119\n", "X (km),Y (km)\n0.5,0.011119\n0.574625,0.100071\n"),
        ("x_m,y_m,lat,long\n0,0,48,11\n0,5,48.001,11\n", USERS),
    ],
)
def test_the_same_places_written_otherwise(load, sites, users):
    np.testing.assert_allclose(load(sites, users).channels.mean_gain, load().channels.mean_gain, rtol=1e-3)


@pytest.mark.parametrize(
    ("sites", "users", "message"),
    [
        (
            SITES,
            "lat,lng\n11.0,48.0\n",
            "line 2: user 'u0' is [0-9,.]+ km from every site, but would be near with latitude and",
        ),
        (SITES + "73,48.002,11,c,\n74,11.0,48.0,d,\n", USERS, "line 5: site '74' is .* swapped"),
        (
            SITES,
            "lat,lng\n144.9,-37.8\n",
            "line 2: latitude 144.9 is outside -90 to 90; are latitude and longitude swapped",
        ),
        (SITES, "lat,lng\n5300000,400000\n", "for metres, use x_m"),
        (SITES, USERS + "0,0\n", "line 4: user 'u2' is [0-9,.]+ km from every site; check the places"),
        (SITES + "73,0,0,c,\n", USERS, "line 4: site '73' is .* One plane cannot hold them"),
        (SITES + "73,48,11,c,9\n", USERS, "line 2: units: .* both 4 and 9"),
        ("", "X,Y\n11,48\n11.002,48.001\n", "the users' x and y span less than a metre"),
        (SITES, "lat,lng\n48,400\n", "longitude 400 is outside"),
        (SITES, "lat,lng\n11 E,48 N\n", "swapped"),
        (SITES, "lat,gflops\n48,1\n", "give both latitude and longitude"),
        (SITES, "x_m,y_m\n4,1\n", "has x_m and y_m, but the sites have latitude"),
        ("", USERS, "has latitude and longitude, but the APs are on a grid"),
        ("id,lat,lon\n1,48,11\n1,48.1,11\n", USERS, "line 3: duplicate id '1'"),
        ("id,lat,lon\n1,,\n", USERS, "line 2: a site needs"),
        ("id,lat,lon\n", USERS, "no sites"),
        ("x,y,lat,lon\n1,1,,\n,,48,11\n", USERS, "line 3: some sites are in metres"),
        (SITES, "site,gflops\nMil,1\n", "line 2: unknown site 'Mil'; did you mean 'Mill'"),
    ],
)
def test_places_that_cannot_be_right(load, sites, users, message):
    with pytest.raises(optimizer.InputError, match=message):
        load(sites, users)


def test_a_far_user_is_pointed_out(load):
    with pytest.warns(optimizer.InputWarning, match=r"user 'u2' is 11.0 km from every site"):
        load(users=USERS + "48.1,11\n")


def test_degrees_under_x_and_y_must_be_said(load, recwarn):
    tables = "X,Y\n11,48\n11,48.001\n", "X,Y\n11,48.0001\n11.001,48.0009\n"
    gains = load(*tables, changes={"radio.xy_unit": "degrees"}).channels.mean_gain
    np.testing.assert_allclose(gains, load().channels.mean_gain)
    assert load(*tables, changes={"radio.xy_unit": "metres"}).sites_m.tolist() == [[11, 48], [11, 48.001]]
    assert not recwarn
    with pytest.raises(optimizer.InputError, match=r"put neighbours 0\.001 m apart.*xy_unit"):
        load(*tables)
    with pytest.raises(optimizer.InputError, match=r"line 2: radio\.xy_unit is degrees, but 500, 0 is no"):
        load("x,y\n500,0\n", changes={"radio.xy_unit": "degrees"})


def test_rows_at_one_place_are_one_mast(load):
    sectors = "id,lat,lon,units\n71,48,11,\n71b,48,11,4\n72,48.001,11,\n71,48,11,4\n72b,48.001,11,\n"
    users, umi = "lat,lng,site,ap\n48,11,72b,\n48,11,,4\n48.001,11,71b,\n48.0001,11,,\n", {"radio.path_loss": "umi"}
    with pytest.warns(optimizer.InputWarning, match="line 3: 5 sites stand at 2 places"):
        problem = load(sectors, users, changes=umi)
    masts = load(users="lat,lng,ap\n48,11,1\n48,11,1\n48.001,11,0\n48.0001,11,\n", changes=umi)
    assert (problem.ap[:3].tolist(), problem.ap_units.tolist()) == ([1, 1, 0], [4, np.inf])
    np.testing.assert_array_equal(problem.channels.mean_gain, masts.channels.mean_gain)


def test_columns_that_only_resemble_ours_are_skipped_aloud(load):
    with pytest.warns(optimizer.InputWarning) as said:
        problem = load("radio,unit,lon,lat\nLTE,7,11,48\n", "Latitude,Longitude,Country\n48,11,Australia\n")
    assert (problem.users, problem.ap_units.tolist()) == (1, [np.inf])
    assert {str(each.message).split()[-1] for each in said} == {"'unit'", "'Country'"}


def test_counts_must_fit_the_sites(load):
    for changes, message in (
        ({"radio.aps": 3}, "there are 2 sites"),
        ({"edge.units_per_ap": [1, 2, 3]}, "3 values for 2 APs"),
    ):
        with pytest.raises(optimizer.InputError, match=message):
            load(changes=changes)
    assert load(changes={"edge.units_per_ap": [1, 0]}).ap_units.tolist() == [4, 0]


def test_a_user_may_name_its_site(load):
    assert load(users="lat,lon,site\n48,11,Quay\n48,11,72\n48,11,\n").ap.tolist() == [1, 1, 0]


def test_a_site_is_found_as_pandas_writes_its_id(load):
    assert load(users="site,lat,lng\n72.0,48.0001,11\n,48.0001,11\n").ap.tolist() == [1, 0]


def test_without_sites_only_a_site_is_the_users_own_column(load):
    with pytest.warns(optimizer.InputWarning, match="columns 'site', 'altitude'"):
        problem = load("", "user_id,x,y,site,altitude,gflops\nann,1,2,hall,7,3\n")
    assert (problem.ids, problem.places_m.tolist()) == (["ann"], [[1, 2]])


def test_defaults_fill_only_what_a_row_leaves_out():
    rows = [{"id": "a", "deadline_ms": 50, "weights": {"qoe": 2}}, {"id": "b"}]
    defaults = {"model": HEAVY, "deadline_ms": 70, "weights": {"delay": 5, "qoe": 4}}
    scenario = optimizer.override(optimizer.Scenario(users=rows, defaults=defaults), {"users.tasks": 2})
    problem = optimizer.build_problem(optimizer.override(scenario, {"defaults.deadline_ms": 90, "defaults.tasks": 9}))
    assert problem.deadline_s.tolist() == [0.05, 0.09]
    assert problem.result_bits.tolist() == [640, 640]
    np.testing.assert_allclose(problem.weights.T, [[5 / 8, 2 / 8, 1 / 8], [0.5, 0.4, 0.1]])
    with pytest.raises(optimizer.InputError, match="cannot be a default"):
        optimizer.Scenario(defaults={"count": 3})


@needs_shared
def test_eua_as_it_is():
    radio = {"sites": SHARED / "eua" / "site-optus-melbCBD.csv", "path_loss": "umi"}
    with pytest.warns(optimizer.InputWarning, match="POSTCODE"):
        scenario = optimizer.Scenario(
            radio=radio, users=SHARED / "eua" / "users-melbcbd-generated.csv", defaults={"model": HEAVY}
        )
    problem = optimizer.build_problem(scenario)
    assert (problem.aps, problem.users) == (125, 816)
    assert np.linalg.norm(problem.places_m[:, None] - problem.sites_m, axis=2).min(axis=1).max() < 250
