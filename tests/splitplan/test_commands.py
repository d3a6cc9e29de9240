import csv
import json
import subprocess
import sys
from html.parser import HTMLParser

import pytest
import yaml

import optimizer
from splitplan.commands.reproduce import experiments_folder
from tests.helpers import splitplan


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
        (["advise", "profile.json", "--uplink-mbps", "5"], "torch"),
        (["compare", "scenario.yaml", "--solver", "iao", "--report", "r.html"], "torch"),
    ],
)
def test_commands_load_only_what_they_need(workdir, arguments, unwanted):
    command = [sys.executable, "-X", "importtime", "-m", "splitplan", *arguments]
    imported = {
        line.split("|")[-1].strip()
        for line in subprocess.check_output(command, stderr=subprocess.STDOUT, text=True).splitlines()
    }
    assert "typer" in imported
    assert unwanted not in imported


@pytest.mark.parametrize("user", ["Zoë", "café-2"])
def test_evaluate_explains_a_user(cli, user):
    planned = optimizer.Plan.load("plan.json").user(user)
    why = json.loads(cli("evaluate", "scenario.yaml", "plan.json", "--user", user, "--json").out)
    assert sum(why["planned"]["stage_ms"].values()) == pytest.approx(planned.latency_ms)
    assert why["alternatives"][0]["cut"] in cli("evaluate", "scenario.yaml", "plan.json", "--user", user).out


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], []
        self.feed(path.read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text.append(data)


def test_names_stay_text_in_pages_and_tables(cli, workdir):
    name = r"=<script>$\frac$[/bold]"
    (workdir / "users.csv").write_text((workdir / "users.csv").read_text().replace("door", name))
    profile = json.loads((workdir / "profile.json").read_text())
    profile["model"] = profile["cuts"][0]["name"] = name
    (workdir / "profile.json").write_text(json.dumps(profile))
    assert name in cli("optimize", "scenario.yaml", "--report", "r.html", "--csv", "u.csv").out
    page = Page(workdir / "r.html")
    assert name in page.text
    assert "script" not in dict(page.tags)
    sources = [attributes["src"] for _, attributes in page.tags if "src" in attributes]
    assert [source[:15] for source in sources] == ["data:image/png;"] * 5
    assert list(csv.DictReader((workdir / "u.csv").read_text("utf-8-sig").splitlines()))[3]["id"] == f"'{name}"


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
    experiments = [optimizer.load_experiment(path, full) for path in experiments_folder().glob("*.yaml")]
    assert sorted(plot.file for each in experiments for plot in each.plots) == [f"figure-{n:02}" for n in range(6, 20)]


def replace_in(name, old, new):
    def change(folder):
        text = (folder / name).read_text()
        assert old in text
        (folder / name).write_text(text.replace(old, new, 1))

    return change


def truncate(folder):
    (folder / "profile.json").write_bytes((folder / "profile.json").read_bytes()[:900])


OPTIMIZE = "optimize scenario.yaml"


@pytest.mark.parametrize(
    ("command", "change", "message"),
    [
        (
            OPTIMIZE,
            replace_in("scenario.yaml", "subchannels", "subchanels"),
            "radio: unknown key 'subchanels'; did you mean 'subchannels'",
        ),
        (OPTIMIZE, replace_in("scenario.yaml", "seed: 7", "seed: 7\nSeed: 8"), "duplicate key 'seed'"),
        (OPTIMIZE, replace_in("scenario.yaml", "format: 1", "format: 2\nnew_key: 1"), "format 2 is newer"),
        (OPTIMIZE, replace_in("scenario.yaml", "12.5", ".nan"), "edge.unit_gflops: should be a finite number"),
        (OPTIMIZE, replace_in("scenario.yaml", "[1, 4]", "[4, 1]"), "edge.units_per_user: the range is reversed"),
        (OPTIMIZE, replace_in("users.csv", "0.8", "-0.8"), "users.csv: line 2: gflops: -0.8 is outside"),
        (OPTIMIZE, replace_in("users.csv", "door", "yard"), "line 6: duplicate id 'yard'"),
        (OPTIMIZE, replace_in("profile.json", '"upload_bytes": 0', '"upload_bytes": 9'), "upload_bytes must be 0"),
        (OPTIMIZE, truncate, "profile.json: line"),
        (f"{OPTIMIZE} --solver ligd", None, "did you mean 'li-gd'"),
        (f"{OPTIMIZE} --model vgg61", None, "did you mean 'vgg16'"),
        (f"{OPTIMIZE} --set radio.aps=1", None, "user 'café-2': ap is 1"),
        (f"{OPTIMIZE} --set objective.weights={{delay:\t0,qoe:\t0,resource:\t0}}", None, "all three weights are zero"),
        (f"{OPTIMIZE} --time-limit nan", None, "above 0 seconds"),
        (f"{OPTIMIZE} --solver iao --start plan.json", None, "only li-gd-plus"),
        (f"{OPTIMIZE} --out users.csv/plan.json", None, "cannot write"),
        ("optimize --set users.count=1e9", None, "outside the allowed range"),
        ("optimize --set users.count=1e5 --set radio.subchannels=4000", None, "over the limit"),
        ("optimize nothing.yaml", None, "nothing.yaml: cannot read"),
        ("evaluate scenario.yaml plan.json --set seed=8", None, "for another scenario"),
        ("evaluate scenario.yaml plan.json", replace_in("users.csv", "door", "gate"), "it has no user 'gate'"),
        ("evaluate scenario.yaml plan.json --user dor", None, "did you mean 'door'"),
        (
            "sweep experiment.yaml",
            replace_in("experiment.yaml", "uplink_mhz", "uplink_mz"),
            "did you mean 'uplink_mhz'",
        ),
        ("sweep experiment.yaml", replace_in("experiment.yaml", "seeds: 2", "seeds: 99999"), "sweep points"),
        ("sweep experiment.yaml", replace_in("experiment.yaml", "radio.uplink_mhz", "Seed"), "under `seeds`"),
        ("advise profile.json --uplink-mbps 0", None, "uplink_mbps: should be greater than 0"),
        ("profile nin --input-shape 4,32,32", None, "does not run on an input of [1, 4, 32, 32]"),
        ("profile nin --device tpu", None, "'tpu' is not available"),
        ("profile nin --encoding int4", None, "did you mean 'int8'"),
        ("export nin --cut pool4", None, "unknown cut 'pool4'"),
        ("run nin --server 127.0.0.1:1", None, "give either --cut"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_exits_2_with_one_line(cli, workdir, command, change, message):
    if change:
        change(workdir)
    done = cli(*command.split(" "), status=2)
    assert done.err.splitlines()[-1].startswith("error: ")
    assert message in done.err.splitlines()[-1]
    assert not done.out
