import importlib.metadata
import json
import re
import subprocess
import sys

import pytest
import typer
import yaml

import optimizer
from splitplan.cli import app
from splitplan.commands.options import Topic
from splitplan.commands.reproduce import paper_experiments
from tests.helpers import ROOT, chain, splitplan


@pytest.mark.slow
def test_a_missing_built_in_is_profiled_beside_the_users_own_packages(tmp_path):
    for package in ("models", "data"):
        (tmp_path / package).mkdir()
        (tmp_path / package / "__init__.py").write_text("raise ImportError('this is not yours')")
    done = splitplan("optimize", "--model", "nin", "--set", "users.count=20", "--json", cwd=tmp_path)
    assert "synthetic" in done.stderr
    assert "untrained" in done.stderr
    assert json.loads(done.stdout) == json.loads((tmp_path / "results" / "plan.json").read_text())
    assert optimizer.Profile.load(tmp_path / "data" / "profiles" / "nin.json").input.source == "synthetic"


@pytest.mark.parametrize(
    ("arguments", "unwanted"),
    [
        (["--help"], "numpy"),
        (["loadtest", "--help"], "numpy"),
        (["advise", "profile.json", "--uplink-mbps", "5"], "torch"),
        (["compare", "scenario.yaml", "--solver", "iao", "--report", "r.html"], "torch"),
    ],
)
@pytest.mark.slow
def test_commands_load_only_what_they_need(workdir, arguments, unwanted):
    command = [sys.executable, "-X", "importtime", "-m", "splitplan", *arguments]
    imported = {
        line.split("|")[-1].strip()
        for line in subprocess.check_output(command, stderr=subprocess.STDOUT, text=True).splitlines()
    }
    assert "typer" in imported
    assert unwanted not in imported


@pytest.mark.parametrize(("user", "is_private"), [("Zoë", False), ("café-2", True)])
def test_evaluate_explains_a_user(cli, user, is_private):
    planned = optimizer.Plan.load("plan.json").user(user)
    why = json.loads(cli("evaluate", "scenario.yaml", "plan.json", "--user", user, "--json").out)
    assert sum(why["planned"]["stage_ms"].values()) == pytest.approx(planned.latency_ms)
    assert bool(why["alternatives"]) != is_private  # the profile has no leakages
    text = cli("evaluate", "scenario.yaml", "plan.json", "--user", user).out
    assert all(each["cut"] in text for each in (why["planned"], *why["alternatives"][:1]))


def test_compare_keeps_its_table_when_one_solver_fails(cli, workdir):
    (workdir / "bad.py").write_text("def f(problem): return None")
    done = cli("compare", "scenario.yaml", "--solver", "bad.py:f,device-only", "--json", status=2)
    assert [row["speedup"] for row in json.loads(done.out)] == [1]
    assert "expected an optimizer.Decision" in done.err


def test_calibrate_prints_a_scenarios_edge_block(cli):
    edge = optimizer.Scenario(**yaml.safe_load(cli("calibrate", "nin", "--max-threads", "2").out)).edge
    assert edge.units_per_user == (1, 2)
    assert edge.model_fields_set >= {"unit_gflops", "speedup_exponent"}


@pytest.mark.parametrize("full", [False, True])
def test_the_experiments_cover_figures_6_to_19(full):
    experiments = [optimizer.load_experiment(path, full) for path in paper_experiments().values()]
    assert sorted(plot.file for each in experiments for plot in each.plots) == [f"figure-{n:02}" for n in range(6, 20)]


def test_the_speed_up_names_its_reference_where_device_only_has_to_offload(cli, workdir):
    chain((0, 100, {"head_bytes": 0}), (1000, 0, {"head_bytes": 2_000_000})).save("big.json")
    (workdir / "s.yaml").write_text("users: [{count: 2, model: big.json, gflops: 1, x_m: 9, y_m: 0}, {id: small}]")
    flags = ["s.yaml", "--model", "big.json", "--solver", "device-only"]
    free = cli("optimize", *flags).out
    assert "speed-up 1.00x over no offloading" in free
    assert "max_device_mb" not in free

    flags += ["--set", "users.0.max_device_mb=1", "--set", "users.gflops=1"]
    forced = cli("optimize", *flags).out
    speedup = 1000 / optimizer.Plan.load("results/plan.json").summary.mean_latency_ms  # 1 GFLOP at 1 GFLOP/s
    assert speedup > 2
    assert f"speed-up {speedup:.2f}x over no offloading" in forced
    for text in (forced, cli("compare", *flags).out):
        assert "over no offloading" in text
        assert "max_device_mb forbids it for 2 of the users, so even device-only offloads" in text


def test_the_version_is_the_installed_one(cli):
    assert cli("--version").out == f"splitplan {importlib.metadata.version('splitplan')}\n"


def test_without_torch_a_built_in_is_planned_from_its_shipped_profile(cli, workdir, monkeypatch):
    monkeypatch.setattr("splitplan.commands.scenario_inputs.find_spec", lambda name: None)
    flags = "optimize", "reduced", "--model", "nin", "--solver", "device-only", "--set", "users.gflops=1"
    done = cli(*flags, "--json")
    assert "using the shipped one" in done.err
    assert json.loads(done.out)["users"][0]["latency_ms"] == pytest.approx(2 * 222.5, rel=0.01)  # NiN's million MACs
    assert not (workdir / "data").exists()  # so that it is profiled here once torch is
    assert "time" in cli(*flags, "--set", "users.measured=true", status=2).err


def test_a_solver_beside_is_shown_and_changes_no_plan(cli, workdir):
    def written(*flags):
        done = cli("optimize", "scenario.yaml", *flags)
        return done, optimizer.Plan.load("results/plan.json").model_dump(exclude={"solve_s"})

    alone, (done, plan) = written()[1], written("--beside", "li-gd", "--start", "plan.json")
    theirs = optimizer.solve(optimizer.load_scenario("scenario.yaml"), "li-gd")
    rows = {line.split()[0]: line.split()[-4:] for line in done.out.splitlines() if line.startswith("li-gd")}
    cost, mean_ms, _, late = rows["li-gd,"]
    assert (cost, late) == (f"{theirs.cost:.4f}", f"{theirs.summary.late_share:.1%}")
    assert float(mean_ms) == pytest.approx(theirs.summary.mean_latency_ms, rel=0.01)
    assert rows["li-gd-plus,"][0] == f"{plan['cost']:.4f}"

    done, plan = written("--beside", "li-gd", "--json")
    assert plan == alone
    assert json.loads(done.out)["solver"] == "li-gd-plus"
    assert "the paper's algorithm" in done.err

    (workdir / "bad.py").write_text("def f(problem): return None")
    done, plan = written("--beside", "bad.py:f")
    assert plan == alone
    assert "bad.py:f has no plan to show" in done.err


def test_the_help_groups_every_command_and_cuts_none_short(cli):
    groups = re.findall(r"^(\w[^\n]*):\n((?:  \w.*\n)+)", cli("--help").out, re.M)
    lines = [line for _, listed in groups for line in listed.splitlines()]
    modules = {file.stem for file in (ROOT / "splitplan" / "commands").glob("*.py")}
    shared = {"__init__", "options", "leakage", "local_server"} | {x for x in modules if x.endswith("puts")}
    assert {line.split()[0] for line in lines} == modules - shared
    assert max(listed.count("\n") for _, listed in groups) <= 4
    assert all(re.search(r"[^.]\.$", line) for line in lines)


def test_every_flag_is_listed_under_a_topic(cli):
    for name, command in typer.main.get_command(app).commands.items():
        sections = dict(re.findall(r"^(\w+):\n((?:  .*\n)+)", cli(name, "--help").out, re.M))
        for flag in command.params:
            if flag.param_type_name == "option":
                assert flag.rich_help_panel in list(Topic)
                assert re.search(rf"^  {flag.opts[0]}\b", sections[flag.rich_help_panel], re.M)


def test_the_help_keeps_its_brackets(cli):
    assert "[KEYWORD=]SIZES[:DTYPE]" in cli("profile", "--help").out


def test_a_command_may_take_only_some_flags_of_a_group(cli):
    assert "--weights-key chooses" in cli("calibrate", "nin", "--weights-key", "ema", status=2).err
    assert "No such option" in cli("calibrate", "nin", "--normalization", "unit", status=2).err
