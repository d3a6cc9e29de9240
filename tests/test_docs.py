"""The manual's examples run, and its references match the code."""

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
from splitcore.files.records import Record
from splitplan.runtime.protocol import MOST_BODY_BYTES
from tests.helpers import ROOT
from tests.servers import server_process

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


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


def without_figures(text):
    """The search's last digits differ between machines."""
    return re.sub(r"\d[\d,.]*|─+", "#", text).split()


@pytest.fixture(scope="module")
def profiles(tmp_path_factory):
    """Shared by the pages, so that each built-in is profiled once."""
    return tmp_path_factory.mktemp("profiles")


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
@pytest.mark.slow
def test_examples_run(page, cli, workdir, profiles, monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path[:])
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
                assert without_figures(text) == without_figures(printed)
            elif language == "sh":
                for command in (command for line in text.splitlines() for command in commands_of(line)):
                    if command[-1] == "&":
                        servers.enter_context(server_process(command[:-1]))
                    else:
                        done = cli(*command, *["--help"] * (note == "untested"))
                        assert (printed := done.out)
                        assert "finished on the device" not in done.err


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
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

    keys = (ROOT / "docs" / "scenarios.md").read_text().split("## Keys")[1].split("\n## ")[0]
    listed = {key: yaml.safe_load(default) for key, default in re.findall(r"^\| `(\S+)` \|.*?\|(.*?)\|", keys, re.M)}
    assert listed == dict(defaults(optimizer.Scenario())) | dict(defaults(optimizer.Cloud(), "cloud.")) | dict(
        defaults(optimizer.Traffic(), "traffic.")
    ) | {"users.count": optimizer.Group().size}


def test_the_equations_map_to_functions_that_exist():
    names = re.findall(r"`((?:optimizer|profiler)\.[\w.]+)` \|$", (ROOT / "docs" / "cost-model.md").read_text(), re.M)
    assert len(names) > 10
    assert all(callable(pkgutil.resolve_name(name)) for name in names)


def test_the_proxy_takes_as_much_as_the_server():
    (mebibytes,) = re.findall(r"client_max_body_size (\d+)m", (ROOT / "docs" / "runtime.md").read_text())
    assert int(mebibytes) * 2**20 >= MOST_BODY_BYTES
