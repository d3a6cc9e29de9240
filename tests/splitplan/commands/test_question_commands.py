"""Limits, fronts, capacities and output for a paper, from the command line."""

import csv
import json
import re
import statistics

import pytest
from pytest import approx

import optimizer
from splitplan.reports.figures import solver_colours
from splitplan.reports.latex import as_text
from tests.helpers import CODED, HEAVY, LIGHT


@pytest.fixture
def network(workdir):
    HEAVY.save(workdir / "heavy.json")
    LIGHT.save(workdir / "light.json")
    users = "[{id: phone, count: 6, model: heavy.json}, {id: camera, count: 5, model: light.json}]"
    (workdir / "n.yaml").write_text(f"radio: {{aps: 2, subchannels: 8, ap_spacing_m: 80}}\nusers: {users}\n")
    (workdir / "own.py").write_text("def local(problem):\n    return problem.all_on_device()\n")
    return "n.yaml"


def table(path):
    return list(csv.DictReader(path.read_text(encoding="utf-8-sig").splitlines()))


def test_a_limit_is_met_or_the_command_fails_and_keeps_the_last_plan(cli, network, workdir):
    printed = cli("optimize", network, "--minimize", "energy", "--max-late", "10%", "--out", "p.json").out
    assert "is within 0.1" in printed and "of it on the device" in printed and "camera" in printed
    kept = (workdir / "p.json").read_text()
    failed = cli("optimize", network, "--max-latency-ms", "0.001", "--out", "p.json", status=1)
    assert "no plan can meet the limits" in failed.err
    assert (workdir / "p.json").read_text() == kept
    assert not optimizer.Plan.load(workdir / "p-nearest.json").limits[0].met


def test_each_point_of_a_front_can_be_saved_and_scored_again(cli, network, workdir):
    flags = "--points", 4, "--beside", "li-gd,A_1=own.py:local", "--plans", "f", "--plot", "f.pdf", "--latex", "f.tex"
    found = json.loads(cli("pareto", network, *flags, "--json").out)
    assert [each["solver"] for each in found["beside"]] == ["li-gd", "A_1"]
    for number, point in enumerate(found["points"], 1):
        again = json.loads(cli("evaluate", network, f"f/{number}.json", "--json").out)["summary"]
        assert [again[key] for key in ("mean_latency_ms", "mean_energy_j", "late_share")] == approx(
            [point[key] for key in ("mean_latency_ms", "mean_energy_j", "late_share")]
        )
    assert (workdir / "f.pdf").read_bytes().startswith(b"%PDF")
    assert r"A\_1 &" in (workdir / "f.tex").read_text()


def test_the_capacity_of_one_group(cli, network, workdir):
    flags = "--max-late", "0", "--solver", "neurosurgeon"
    found = json.loads(cli("capacity", network, "--vary", "users.phone.count", *flags, "--json", "--seeds", 2).out)
    cli("optimize", network, "--set", f"users.phone.count={found['value']}", *flags)
    harder = min(each["value"] for each in found["curve"] if not each["met"] and each["seed"] == 0)
    cli("optimize", network, "--set", f"users.phone.count={harder}", *flags, status=1)
    assert "meets the limits up to users.count" in cli("capacity", network, *flags, "--seeds", 1).out


@pytest.mark.parametrize(
    ("words", "fault"),
    [
        ("optimize --minimize power", "unknown objective 'power'"),
        ("optimize --max-late 5", "max_late"),
        ("optimize --max-late 0.1 --tight-bound", "--tight-bound does not go with"),
        ("capacity", "give a limit"),
        ("capacity --max-late 0 --vary radio.noise_dbm_per_hz", "has no capacity"),
        ("capacity --max-late 0 --vary users.frame_rate_hz", "only over time"),
        ("capacity --max-late 0 --vary users.tablet.count", "tablet"),
        ("pareto --plot front.docx", "picture format"),
        ("compare --solver li-gd=own.py:local", "is a built-in solver"),
    ],
)
def test_a_wrong_question_is_refused(words, fault, cli, network):
    command, *flags = words.split()
    assert fault in cli(command, network, *flags, status=2).err


def test_means_over_seeds_are_numbers_with_students_interval(cli, network, workdir):
    cli(
        "compare",
        network,
        "--solver",
        "edge-only,Mine=own.py:local",
        "--seeds",
        3,
        "--csv",
        "m.csv",
        "--latex",
        "m.tex",
    )
    plans = [optimizer.solve(optimizer.load_scenario(network, {"seed": seed}), "edge-only") for seed in range(3)]
    costs, (row, own) = [plan.cost for plan in plans], table(workdir / "m.csv")
    margin = 4.303 * statistics.stdev(costs) / 3**0.5
    assert [float(row[f"cost{end}"]) for end in ("_low", "", "_high")] == approx(
        [statistics.mean(costs) + side * margin for side in (-1, 0, 1)], rel=1e-3
    )
    assert float(row["camera.mean_latency_ms"]) == approx(statistics.mean(x.groups[1].mean_latency_ms for x in plans))
    assert own["solver"] == "Mine"
    shown = re.search(r"only & \$([\d.]+) \\pm ([\d.]+)\$", (workdir / "m.tex").read_text()).groups()
    assert list(map(float, shown)) == approx([statistics.mean(costs), margin], abs=1e-3)


@pytest.mark.slow
def test_a_sweep_plots_a_group_in_the_format_of_its_file(cli, network, workdir):
    (workdir / "e.yaml").write_text(
        "scenario: n.yaml\nsolvers: [edge-only, 'Mine=own.py:local']\nseeds: 2\n"
        "vary: {users.count: [11, 22], radio.users_per_subchannel: [1, 3]}\n"
        "plots: [{file: cost.pdf, y: phone.cost, relative_to: {solver: Mine}},\n"
        "        {file: noma, y: cost, series: radio.users_per_subchannel}]\n"
    )
    cli("sweep", "e.yaml", "--out", "e")
    assert (workdir / "e/cost.pdf").read_bytes().startswith(b"%PDF") and (workdir / "e/noma.png").exists()
    assert {(row["user_count"], row["phone.users"]) for row in table(workdir / "e/means.csv")} == {
        ("11.0", "6.0"),
        ("22.0", "12.0"),
    }


def test_names_stay_text_in_latex():
    assert as_text("\\input{x} 5% a_b & $#~^") == (
        r"\textbackslash{}input\{x\} 5\% a\_b \& \$\#\textasciitilde{}\textasciicircum{}"
    )


def test_a_solver_keeps_its_colour():
    few, many = solver_colours(["mine", "iao"]), solver_colours([*optimizer.SOLVERS, "mine"])
    assert few == {name: many[name] for name in few}
    assert len(set(many.values())) == len(many)


@pytest.mark.parametrize("fleet", [(), ("--devices", 1, "--frame-rate-hz", 1)], ids=["one", "fleet"])
def test_advice_gives_the_least_energy_within_a_deadline(fleet, cli, workdir):
    """The device alone takes 400 ms and 0.04 J. The input takes 24 + 40 ms, and 0.24 J to send."""
    cuts = [
        {"name": "input", "device_flops": 0, "device_time_ms": 0, "upload_bytes": 3000},
        {"name": "all", "device_flops": 10**9, "device_time_ms": 40, "upload_bytes": 0},
    ]
    optimizer.Profile(model=CODED.model, result_bytes=4, cuts=cuts).save(workdir / "p.json")
    words = "advise", "p.json", "--uplink-mbps", 1, "--device-slowdown", 10, "--objective", "energy", "--json"
    words += "--device-power-w", 0.1, "--radio-power-w", 10, *fleet

    def cut(deadline_ms):
        found = json.loads(cli(*words, "--deadline-ms", deadline_ms).out)
        return found["fleet"]["devices"][0]["cut"] if fleet else found["best"]

    assert (cut(300), cut(600)) == ("input", "all")
    assert "no split option meets" in cli(*words, "--deadline-ms", 600, "--max-energy-j", 0.01, status=2).err
