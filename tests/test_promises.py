"""Programs keep working, and stored files keep opening."""

import csv
import inspect
import json
import subprocess
import sys

import numpy as np
import pytest
import torch
import typer
from pydantic import BaseModel

import optimizer
import profiler
from splitplan import runtime
from splitplan.cli import app
from splitplan.runtime.wire import routes
from tests.helpers import FIXTURES, ROOT


def arguments(name, function):
    for index, parameter in enumerate(inspect.signature(function).parameters.values()):
        place = "keyword" if parameter.kind is parameter.KEYWORD_ONLY else index
        yield f"{name}({place}: {parameter.name})"  # an argument that has become optional can still be passed
        if parameter.default is not parameter.empty:
            yield f"{name}({place}: {parameter.name}=)"


def interface():
    for package in (optimizer, profiler, runtime):
        for short in package.__all__:
            name, value = f"{package.__name__}.{short}", getattr(package, short)
            yield name
            if inspect.isfunction(value):
                yield from arguments(name, value)
            elif inspect.isclass(value) and not issubclass(value, Exception):
                ours = [base for base in value.__mro__ if base not in BaseModel.__mro__]
                members = {member for base in ours for member in (*vars(base), *inspect.get_annotations(base))}
                yield from (f"{name}.{member}" for member in members if not member.startswith(("_", "model_")))
                if short in ("Splitter", "Client", "Bundle", "Decision", "Normalization"):
                    yield from arguments(name, value)
    root = typer.main.get_command(app)
    yield from (f"splitplan {flag}" for each in root.params for flag in each.opts)
    for name, command in root.commands.items():
        yield from (f"splitplan {name} {flag}" for each in command.params for flag in each.opts + each.secondary_opts)
    yield from (f"solver {name}" for name in optimizer.SOLVERS)
    yield from (f"http {getattr(routes, name)}" for name in dir(routes) if name.endswith(("_PATH", "_HEADER")))


def test_nothing_promised_is_gone():
    assert set((ROOT / "tests" / "public-interface.txt").read_text().splitlines()) - set(interface()) == set()


OLD_IMPORTS = """
import importlib, pkgutil, sys
import optimizer, profiler, splitcore, splitplan.runtime

assert optimizer.radio.sinr and profiler.images.load_images  # these used to come with their neighbours
assert optimizer.problems.evaluator.evaluate and splitplan.runtime.routes.TAIL_PATH and splitcore.table.write_table
assert not hasattr(optimizer.problems, "nothing") and not hasattr(splitplan.runtime, "nothing")
from optimizer import cost
import optimizer.sweep.running as running

for module, *names in map(str.split, sys.stdin):
    for name in names:
        value = getattr(importlib.import_module(module), name)
        assert pkgutil.resolve_name(f"{module}.{name}") is value
    found = importlib.import_module(module)
    assert sys.modules[found.__spec__.name] is found

ours = {module for name, module in sys.modules.items() if name.startswith(("optimizer", "profiler", "split"))}
files = [module.__file__ for module in ours if hasattr(module, "__file__")]
assert len(set(files)) == len(files), "a file was loaded twice"
assert cost.evaluate is optimizer.evaluate and running.run_sweep is optimizer.run_sweep
assert cost is sys.modules[optimizer.evaluate.__module__]  # so a patch under the old name takes effect
assert sys.modules["splitcore.lazy"].lazy_names("os", {"math": ["pi"]})("pi") > 3
"""


def test_every_released_module_imports_with_all_its_names():
    released = (ROOT / "tests" / "released-modules.txt").read_text()
    subprocess.run([sys.executable, "-c", OLD_IMPORTS], input=released, text=True, cwd=ROOT, check=True)


def contains(found, stored):
    if isinstance(stored, dict):
        return all(key in found and contains(found[key], value) for key, value in stored.items() if key != "format")
    if isinstance(stored, list):
        return len(found) == len(stored) and all(map(contains, found, stored))
    return found == stored


@pytest.mark.parametrize(("kind", "name"), [(optimizer.Profile, "profile.json"), (optimizer.Plan, "plan.json")])
def test_format_1_opens_whole(kind, name):
    assert contains(kind.load(FIXTURES / name).model_dump(), json.loads((FIXTURES / name).read_text()))


@pytest.mark.parametrize("folder", ["format-1", "format-2"])
def test_a_stored_bottleneck_codes_as_when_it_was_written(folder, tmp_path):
    """coded.npz holds what that release made of one picture, at the second size."""
    profiler.Bottleneck.load(FIXTURES.parent / folder / "bottleneck.safetensors").save(tmp_path / "again")
    bottleneck, stored = profiler.Bottleneck.load(tmp_path / "again"), np.load(FIXTURES.parent / folder / "coded.npz")
    coder, packer, code = bottleneck.coders[0], bottleneck.packers[0][1], torch.tensor(stored["code"])
    assert bottleneck.names == list(stored["names"])
    torch.testing.assert_close(coder.encode(torch.tensor(stored["pixels"]) / 255, 1), code, rtol=1e-3, atol=1e-3)
    assert packer.pack([stored["symbols"]]) == stored["stream"].tobytes()
    np.testing.assert_array_equal(packer.unpack(stored["stream"].tobytes(), code.shape)[0], stored["symbols"])
    rebuilt = coder.decode(torch.tensor(stored["symbols"]).float(), 1, 48, 48)
    np.testing.assert_allclose(rebuilt, stored["rebuilt"], atol=1e-4)


def test_a_format_1_scenario_still_means_the_same_network():
    problem = optimizer.build_problem(optimizer.load_scenario(FIXTURES / "scenario.yaml"))
    plan = optimizer.Plan.load(FIXTURES / "plan.json")
    outcome = optimizer.evaluate(problem, optimizer.to_decision(problem, plan))
    assert outcome.cost == pytest.approx(plan.cost, rel=1e-9)
    assert list(outcome.latency_s * 1e3) == pytest.approx([user.latency_ms for user in plan.users], rel=1e-9)
    assert problem.digest == plan.scenario_digest


def test_a_format_1_experiment_still_writes_its_columns(cli, workdir):
    cli("sweep", "experiment.yaml", "--out", "out")
    stored, found = (
        list(csv.DictReader((folder / "results.csv").read_text().splitlines())) for folder in (workdir, workdir / "out")
    )
    assert len(found) == len(stored)
    assert list(found[0])[: len(stored[0])] == list(stored[0])
    assert (workdir / "out" / "latency.png").exists()
