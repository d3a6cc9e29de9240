"""The commands, with traffic."""

import csv
import json
import re

import pytest

from tests.optimizer.replay.streams import write_tracks

STREAM = "--set", "users.frame_rate_hz=4", "--set", "users.speed_mps=2"
POLICY = """
import optimizer

memory = {}

def careful(problem, run):
    print("thinking")
    if run.time_s == 0:
        memory["home"] = 99
    return optimizer.complete(problem, memory["home"] * (run.queues[1] > 0))
"""


@pytest.fixture
def street(workdir):
    (folder := workdir / "street").mkdir()
    write_tracks(
        folder / "tracks.csv", (0, "=a<b>", 10, 0), (9, "=a<b>", 190, 0), (2, "late", 0, 9), (7, "late", 0, 50)
    )
    (folder / "policy.py").write_text(POLICY)
    (folder / "street.yaml").write_text(
        "radio: {aps: 2, subchannels: 2}\n"
        "traffic: {mobility: tracks.csv, seconds: 9}\n"
        "users: {model: ../profile.json, frame_rate_hz: 5}\n"
    )
    return "street/street.yaml"


def table(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def test_a_stored_plan_is_replayed_with_no_rescoring(cli, workdir):
    command = "simulate", "scenario.yaml", "plan.json", "--seconds", 5, *STREAM
    found = json.loads(cli(*command, "--json", "--csv", "requests.csv", "--users-csv", "each.csv").out)
    requests, users = table(workdir / "requests.csv"), table(workdir / "each.csv")
    assert (len(requests), found["requests"]) == (20 * len(users), 16 * len(users))
    assert sum(float(user["cost"]) for user in users) / len(users) == pytest.approx(found["cost"])
    assert found["planned_cost"] == json.loads((workdir / "plan.json").read_text())["cost"]
    said = cli(*command).out
    assert f"{found['cost']:.4f}" in said and f"held up at the {found['late_stage']}" in said


def test_a_policy_in_a_file_plans_again_and_the_page_has_the_plots(cli, workdir, street):
    command = "simulate", street, "--solver", "street/policy.py:careful", "--replan-s", 2, "--plan-delay-ms", 0
    found = json.loads(cli(*command, "--json", "--report", "page.html", "--csv", "requests.csv").out)
    assert (found["plans"], found["handovers"], found["plan_delay_ms"]) == (5, 1, 0)
    page = (workdir / "page.html").read_text()
    assert all(f'alt="{name}' in page for name in ("Latency and late share over time", "The queues", "The tracks"))
    assert "=a&lt;b&gt;" in page and {row["user"] for row in table(workdir / "requests.csv")} == {"'=a<b>", "late"}
    for held in ("simulate", "compare", "optimize"):
        assert "1 users came later, were in no plan" in cli(held, street, "--solver", "edge-only").out


@pytest.mark.parametrize("again", [(), ("--replan-s", 1)])
def test_compare_and_sweeps_give_each_solvers_replay_of_one_world(cli, workdir, street, again):
    solvers = ["neurosurgeon", "device-only", "street/policy.py:careful"]
    rows = json.loads(cli("compare", street, "--solver", ",".join(solvers), *again, "--json").out)
    changes = {"traffic.replan_s": 1} if again else {}
    (workdir / "load.yaml").write_text(json.dumps({"scenario": street, "solvers": solvers, "set": changes}))
    assert "expected_late_share.png" in cli("sweep", "load.yaml", "--out", "out").out
    for solver, row, point in zip(solvers, rows, table(workdir / "out" / "results.csv"), strict=True):
        alone = json.loads(cli("simulate", street, "--solver", solver, *again, "--json").out)
        for name in ("cost", "late_share", "dropped_share", "p95_latency_ms"):
            assert row[f"expected_{name}"] == alone[name] == float(point[f"expected_{name}"])
        assert [row["expected_cost_low"], row["expected_cost_high"]] == alone["cost_interval"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "command",
    [("compare", "--solver", "edge-only,street/policy.py:careful", "--replan-s", 2), ("optimize", "--solver", "iao")],
)
def test_other_pages_have_the_plots_too(cli, workdir, street, command):
    assert "a replay of 9 s" in cli(*command, street, "--report", "page.html").out
    assert 'alt="The tracks on the map' in (workdir / "page.html").read_text()


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (("--seconds", 5), "line 2: user .* has no frame_rate_hz"),
        (("--seconds", "nan", *STREAM), "seconds"),
        (("--seconds", 5, "--draws", 9, *STREAM), "draws are of one snapshot"),
        (("--seconds", 5, "--solver", "iao", *STREAM), "only used to plan again"),
        (("--seconds", 8e4, "--csv", "rows.csv", "--set", "users.frame_rate_hz=99"), "requests to keep a row for"),
        (("--seconds", 2, "--set", "users.frame_rate_hz=1e-6"), "no request arrived between 1 s and 2 s"),
    ],
)
def test_what_cannot_be_replayed_is_refused(cli, flags, cause):
    assert re.search(cause, cli("simulate", "scenario.yaml", "plan.json", *flags, status=2).err)


def test_evaluate_plans_again_as_optimize_did(cli, street):
    replanning = "--set", "traffic.replan_s=1", "--json"
    made = json.loads(cli("optimize", street, "--solver", "edge-only", "--out", "p.json", *replanning).out)
    assert json.loads(cli("evaluate", street, "p.json", *replanning).out)["cost"] == made["cost"]
    held = json.loads(cli("evaluate", street, "p.json", "--set", "traffic.replan_s=null", "--json").out)
    assert held["cost"] != made["cost"] and held["expected"]["unplanned_users"] == 1


def test_a_user_with_no_request_has_empty_figures(cli, workdir):
    (workdir / "u.csv").write_text("id,frame_rate_hz\nbusy,5\nsilent,0.0001\n")
    (workdir / "s.yaml").write_text("traffic: {seconds: 3}\nusers: u.csv\ndefaults: {model: profile.json}\n")
    cli("optimize", "s.yaml", "--solver", "edge-only", "--csv", "each.csv", "--report", "page.html")
    assert [bool(row["latency_ms"]) for row in table(workdir / "each.csv")] == [True, False]
