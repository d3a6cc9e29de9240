"""The manual's examples run, its figures are those of a real run, and its references match the code."""

import os
import pkgutil
import re
import shlex
import shutil
import socket
import subprocess
import sys
from contextlib import ExitStack

import pytest
import yaml

import optimizer
from benchmarks.common import paper_scenario
from splitcore.files.records import Record
from splitplan.runtime.protocol import MOST_BODY_BYTES
from tests.helpers import ROOT
from tests.servers import server_process

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

_FIGURE = re.compile(r"(\d+(?:,\d{3})*(?:\.\d+)?)")
_UNREPEATABLE = re.compile(r"(?<=solved in )[\d.]+|─+")  # a table's rule is as long as its widest row
_TOLERANCE = 0.005  # a last bit's difference can send the annealer to another plan, of nearly the same cost


def blocks(page):
    return re.findall(r"^```(\w+) ?(.*?)\n(.*?)^```", page.read_text(), re.M | re.S)


def commands_of(line):
    """The splitplan commands that a line comes to. `make` is asked what it would run."""
    words = shlex.split(line, comments=True)
    if words[0] == "make":
        env = {"PATH": os.environ["PATH"]}  # without the ARGS and flags of the make that runs the tests
        planned = subprocess.check_output([*words, "--dry-run"], cwd=ROOT, env=env, text=True)
        return [shlex.split(each)[1:] for each in planned.splitlines() if '/splitplan" ' in each]
    return [words[1:]] if words[0] == "splitplan" else []


def differences(shown, printed):
    """What the manual shows wrongly. Times are ignored, and another processor may move a figure's last digits."""
    shown, printed = (_FIGURE.split(_UNREPEATABLE.sub("", text)) for text in (shown, printed))
    if [part.split() for part in shown[::2]] != [part.split() for part in printed[::2]]:
        return [("".join(shown), "".join(printed))]
    return [pair for pair in zip(shown[1::2], printed[1::2], strict=True) if not is_close(*pair)]


def is_close(shown, printed):
    decimals = len(shown.partition(".")[2])
    last_digit = 10.0**-decimals if decimals else 0
    shown, printed = (float(figure.replace(",", "")) for figure in (shown, printed))
    return shown == pytest.approx(printed, rel=_TOLERANCE, abs=1.5 * last_digit)


@pytest.mark.parametrize(
    ("old", "new", "is_stale"),
    [
        ("solved in 0.48 s", "solved in 12 s", False),
        ("0.139374", "0.139381", False),
        ("25.8%", "25.9%", False),
        ("0.139374", "0.138436", True),
        ("25.8%", "25.3%", True),
        ("1,296 units", "1,269 units", True),
        ("Late 0", "Late 1", True),
        ("units", "cores", True),
    ],
)
def test_a_stale_figure_is_noticed(old, new, is_stale):
    shown = "solved in 0.48 s\nCost 0.139374\nLate 0, or 25.8% if slower, on 1,296 units"
    assert bool(differences(shown, shown.replace(old, new))) == is_stale


@pytest.fixture(scope="module")
def profiles(tmp_path_factory):
    """Shared by the pages, so that each built-in is profiled once."""
    return tmp_path_factory.mktemp("profiles")


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
@pytest.mark.slow
def test_examples_run(page, cli, workdir, profiles, monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path[:])
    if page.name == "runtime.md":
        monkeypatch.setenv("SPLITPLAN_ENGINE", "")  # the default
    for folder in ("scenarios", "trained"):
        shutil.copytree(ROOT / "data" / folder, workdir / "data" / folder)
    (workdir / "data" / "profiles").symlink_to(profiles)
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = str(free.getsockname()[1])
    printed = ""
    with ExitStack() as servers:
        for language, note, text in blocks(page):
            text = text.replace("8750", port)
            if note.startswith("file="):
                (workdir / note.removeprefix("file=")).write_text(text)
            elif language == "python":
                exec(text, {})
            elif note == "output":
                assert differences(text, printed) == []
            elif language == "sh":
                for command in (command for line in text.splitlines() for command in commands_of(line)):
                    if command[-1] == "&":
                        servers.enter_context(server_process(command[:-1]))
                    else:
                        done = cli(*command, *["--help"] * (note == "untested"))
                        assert (printed := done.out)
                        assert "finished on the device" not in done.err


def headline_table(last_column):
    """The README's table that ends in this column, as its figures by the name of each row."""
    (rows,) = re.findall(rf"\| {last_column} \|\n.*\n((?:\|.*\n)+)", (ROOT / "README.md").read_text())
    return {name: " ".join(cells) for name, *cells in (row.strip("| ").split(" | ") for row in rows.splitlines())}


def assert_table_shows(last_column, found):
    shown = headline_table(last_column)
    assert {name: differences(shown[name], found[name]) for name in shown} == {name: [] for name in found}


@pytest.mark.slow
def test_the_headline_figures_of_one_instant_are_current():
    certain = paper_scenario()
    uncertain = paper_scenario({"uncertainty": {"fading_correlation": 0.97, "compute_spread": 0.1}})

    def row(scenario, solver):
        plan = optimizer.solve(scenario, solver, certify=False)
        summary, simulated = plan.summary, optimizer.simulate(uncertain, plan)
        planned = f"{plan.cost:.3f} {summary.speedup:.2f}x {summary.energy_reduction:.2f}x {summary.late_share:.1%}"
        return f"{planned} {simulated.late_share:.1%} {simulated.cost:.3f}"

    found = {
        "`li-gd-plus`": row(certain, "li-gd-plus"),
        "`li-gd-plus`, told the uncertainty": row(uncertain, "li-gd-plus"),
        "`li-gd`": row(certain, "li-gd"),
        "`dina`, the best of six baselines": row(certain, "dina"),
    }
    assert_table_shows("Cost, simulated", found)


@pytest.mark.slow
def test_the_headline_figures_over_time_are_current():
    walking = {"users.frame_rate_hz": 1, "users.arrivals": "poisson", "users.speed_mps": 1.4}
    problem = optimizer.build_problem(paper_scenario(walking | {"traffic.seconds": 30}))
    scheduled = optimizer.build_problem(paper_scenario(walking | {"traffic.seconds": 30, "radio.access": "scheduled"}))

    def replayed(solver, problem=problem):
        return optimizer.solve(problem, solver, certify=False).expected

    found = {
        "`li-gd-plus`, told the traffic": replayed("li-gd-plus"),
        "`neurosurgeon`, tied for the best baseline": replayed("neurosurgeon"),
        "`li-gd`": replayed("li-gd"),
        "`li-gd-plus`, planning for one instant": optimizer.simulate(problem, optimizer.solve(paper_scenario())),
        "A scheduler, with everyone sending the input": replayed("edge-only", scheduled),
        "A scheduler, with `li-gd-plus`": replayed("li-gd-plus", scheduled),
    }
    assert_table_shows("Late", {name: f"{each.cost:.3f} {each.late_share:.1%}" for name, each in found.items()})


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CHANGELOG.md"], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_reference_has_every_scenario_key_with_its_default():
    def defaults(record, prefix=""):
        for name, value in record:
            value = value[0] if isinstance(value, list) else value
            if isinstance(value, Record):
                yield from defaults(value, f"{prefix}{name}.")
            else:
                yield (
                    prefix + name,
                    (value[0] if value[0] == value[1] else list(value)) if isinstance(value, tuple) else value,
                )

    listed = {}
    for section, rows in re.findall(
        r"^\| Key(?: of `(\w+)`)? \|.*\n.*\n((?:\|.*\n)+)", (ROOT / "docs" / "scenarios.md").read_text(), re.M
    ):
        for keys, values in re.findall(r"^\| (.*?) \| (.*?) \|", rows.replace("†", ""), re.M):
            names = [f"{section}.{key}".lstrip(".") for key in re.findall(r"`(\S+)`", keys)]
            listed |= dict(zip(names, yaml.safe_load(f"[{values}]"), strict=True))
    listed |= {"cloud": None, "traffic": None}  # the text says that these are absent by default
    assert listed == dict(defaults(optimizer.Scenario())) | dict(defaults(optimizer.Cloud(), "cloud.")) | dict(
        defaults(optimizer.Traffic(), "traffic.")
    ) | {"users.count": optimizer.Group().size}


def test_the_equations_map_to_functions_that_exist():
    names = re.findall(r"`((?:optimizer|profiler)\.[\w.]+)` \|$", (ROOT / "docs" / "cost-model.md").read_text(), re.M)
    assert len(names) > 10
    assert all(callable(pkgutil.resolve_name(name)) for name in names)


def test_the_contributors_page_names_files_that_exist():
    page = (ROOT / "docs" / "contributing.md").read_text()
    paths = re.findall(r"`([\w.]+/[\w./-]*)`", page)
    assert len(paths) > 20
    assert [path for path in paths if not (ROOT / path).exists()] == []
    for name, path in re.findall(r"`(\w+)` in `([\w/]+\.py)`", page):
        assert re.search(rf"^(def |class )?{name}\b", (ROOT / path).read_text(), re.M), (name, path)


def test_the_proxy_takes_as_much_as_the_server():
    (mebibytes,) = re.findall(r"client_max_body_size (\d+)m", (ROOT / "docs" / "server.md").read_text())
    assert int(mebibytes) * 2**20 >= MOST_BODY_BYTES
