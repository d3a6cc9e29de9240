"""The margin, the radio's limits and uncertainty, from the command line."""

import csv
import json

import numpy as np
import pytest

import optimizer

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
