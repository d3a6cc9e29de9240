"""What a real network adds, from the command line."""

import csv
import json

import numpy as np
import pytest

import optimizer
from splitplan.reports.plan_plots import cell_map
from tests.helpers import CODED

DRIFT = "--set", "uncertainty.fading_correlation=0.9"


def rows_of(path):
    return list(csv.DictReader(path.read_text(encoding="utf-8-sig").splitlines()))


def test_simulate_takes_a_plan_that_was_made_without_uncertainty(cli, workdir):
    files = "--csv", "users.csv.out", "--report", "page.html"
    result = json.loads(cli("simulate", "scenario.yaml", "plan.json", *DRIFT, "--draws", 50, "--json", *files).out)
    assert result["draws"] == 50
    assert result["planned_cost"] == pytest.approx(optimizer.Plan.load("plan.json").cost)
    chances = [float(row["late_chance"]) for row in rows_of(workdir / "users.csv.out")]
    assert np.mean(chances) == pytest.approx(result["late_share"])
    assert (workdir / "page.html").read_text().count("<img") == 2
    assert f"{result['cost']:.4f}" in cli("simulate", "scenario.yaml", "plan.json", *DRIFT, "--draws", 50).out


def test_simulate_asks_before_it_uses_another_network(cli):
    capped = "simulate", "scenario.yaml", "plan.json", *DRIFT, "--set", "radio.max_bits_per_hz=2"
    assert "--rescore" in cli(*capped, status=2).err
    assert "Simulated" in cli(*capped, "--rescore").out


def test_the_summary_counts_impossible_links_unless_there_is_a_cap(cli):
    out = cli("optimize", "scenario.yaml", "--solver", "edge-only", "--out", "p.json").out
    problem, plan = optimizer.build_problem(optimizer.load_scenario("scenario.yaml")), optimizer.Plan.load("p.json")
    bits_per_hz = optimizer.evaluate(problem, optimizer.to_decision(problem, plan)).rate_bps.T / problem.width_hz
    assert f"Radio    {np.sum(bits_per_hz > 7.41)} of " in out
    assert "if all takes 1% longer" in out
    assert "Radio" not in cli("optimize", "scenario.yaml", "--set", "radio.max_bits_per_hz=9.26").out


def test_the_margin_flag(cli):
    assert json.loads(cli("optimize", "scenario.yaml", "--margin", "5%", "--json").out)["margin"] == 0.05
    assert "0.02 or 2%" in cli("optimize", "scenario.yaml", "--margin", "2", status=2).err
    assert "does nothing" in cli("optimize", "scenario.yaml", "--margin", "0.1", "--solver", "iao").err


@pytest.mark.slow
def test_compare_and_sweeps_take_a_margin_and_give_expected_figures(cli, workdir):
    scenario = optimizer.load_scenario("scenario.yaml", {"uncertainty.fading_correlation": 0.9})
    plans = [optimizer.solve(scenario, margin=margin) for margin in (0, 0.6)]
    assert plans[0].cost != plans[1].cost
    compare = "compare", "scenario.yaml", *DRIFT, "--solver", "li-gd-plus,iao", "--margin", "0.6"
    assert json.loads(cli(*compare, "--json").out)[0]["expected_cost"] == plans[1].expected.cost
    assert f"{plans[1].expected.cost:.4f}" in cli(*compare, "--report", "page.html").out

    sweep = (
        "scenario: scenario.yaml\nset: {uncertainty.fading_correlation: 0.9}\nplots: [{file: p, y: expected_cost}]\n"
    )
    for keys, flags, expected in [("vary: {margin: [0, 60%]}", [], plans), ("margin: 0", ["--margin", 0.6], plans[1:])]:
        (workdir / "sweep.yaml").write_text(sweep + keys)
        cli("sweep", "sweep.yaml", "--out", "out", *flags)
        found = [float(row["expected_cost"]) for row in rows_of(workdir / "out" / "results.csv")]
        assert found == [plan.expected.cost for plan in expected]


def test_the_summary_points_to_association_and_the_map_shows_the_places(cli, workdir):
    CODED.save("coded.json")
    (workdir / "sites.csv").write_text("name,lat,lon,units\n<b>Mill,48,11,2\nQuay,48.0005,11,9\n")
    users = "{count: 6, model: coded.json, latitude: 48.0001, longitude: 11, max_accuracy_drop: 0.01}"
    (workdir / "town.yaml").write_text(f"radio: {{sites: sites.csv, subchannels: 8, uplink_mhz: 0.1}}\nusers: {users}")
    out = cli("optimize", "town.yaml").out
    assert "no plan with these APs can beat" in out
    assert "1 out of edge units, 1 with some idle; radio.association" in out
    out = cli("optimize", "town.yaml", "--set", "radio.association=optimize", "--report", "page.html").out
    assert "no plan can beat" in out
    assert "4 users are not at their strongest" in out
    assert "c1 as learned" in out
    page = (workdir / "page.html").read_text()
    assert "Bytes against accuracy for coded" in page
    assert "&lt;b&gt;Mill" in page
    problem = optimizer.build_problem(optimizer.load_scenario("town.yaml"))
    users, sites = cell_map(problem, optimizer.solve(problem, "device-only")).axes[0].collections
    np.testing.assert_allclose(users.get_offsets(), [[11, 48.0001]] * 6, atol=1e-7, rtol=0)
    np.testing.assert_allclose(sites.get_offsets(), [[11, 48], [11, 48.0005]], atol=1e-7, rtol=0)


def test_the_summary_points_to_encodings_if_everyone_sends_the_raw_input(cli):
    CODED.save("coded.json")
    command = "optimize", "--model", "coded.json", "--set", "users.count=4", "--set", "radio.ap_spacing_m=40"
    assert "`compressed`" in cli(*command, "--solver", "edge-only").out
    assert "`compressed`" not in cli(*command).out
