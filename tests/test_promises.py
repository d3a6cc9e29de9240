"""What the manual shows keeps working, and stored files keep opening."""

import csv
import inspect
import json
import re

import numpy as np
import pytest
import torch
import typer
from pydantic import BaseModel

import optimizer
import profiler
from splitplan import runtime
from splitplan.cli import app
from splitplan.runtime import protocol
from tests.helpers import FIXTURES, ROOT
from tests.servers import serving

FORMAT_2 = FIXTURES.parent / "format-2"
PROMISED = set((ROOT / "tests" / "public-interface.txt").read_text().splitlines())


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
        yield f"splitplan {name}"
        yield from (f"splitplan {name} {flag}" for each in command.params for flag in each.opts + each.secondary_opts)
    yield from (f"solver {name}" for name in optimizer.SOLVERS)
    yield from (f"http {getattr(protocol, name)}" for name in dir(protocol) if name.endswith(("_PATH", "_HEADER")))


def test_nothing_promised_is_gone():
    assert PROMISED - set(interface()) == set()


def is_shown(line, manual):
    """Whether the manual has the flag, header or name in which this line of the interface ends."""
    name = re.findall(r"[\w/-]+", line)[-1]
    return bool(re.search(rf"(?<![\w-]){name}(?![\w-])", manual))


def test_the_promises_are_what_the_manual_shows():
    """A member such as `seed` may be shown for one class and not another, so only flags are checked both ways."""
    manual = "\n".join(page.read_text() for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")])
    assert {line for line in PROMISED if not is_shown(line, manual)} == set()
    assert {line for line in interface() if " --" in line and is_shown(line, manual)} - PROMISED == set()


def contains(found, stored):
    if isinstance(stored, dict):
        return all(key in found and contains(found[key], value) for key, value in stored.items() if key != "format")
    if isinstance(stored, list):
        return len(found) == len(stored) and all(map(contains, found, stored))
    return found == stored


@pytest.mark.parametrize(
    ("kind", "path"),
    [
        (optimizer.Profile, FIXTURES / "profile.json"),
        (optimizer.Plan, FIXTURES / "plan.json"),
        (optimizer.Profile, FORMAT_2 / "bundle" / "profile.json"),
        (optimizer.Plan, FORMAT_2 / "plan.json"),
        (optimizer.FleetPlan, FORMAT_2 / "fleet.json"),
    ],
)
def test_a_stored_file_opens_whole(kind, path):
    assert contains(json.loads(kind.load(path).to_json()), json.loads(path.read_text()))


def test_a_stored_plan_over_time_is_still_for_its_scenario():
    problem = optimizer.build_problem(optimizer.load_scenario(FORMAT_2 / "scenario.yaml"))
    plan = optimizer.Plan.load(FORMAT_2 / "plan.json")
    replay = optimizer.simulate(problem, plan)
    assert problem.digest == plan.scenario_digest
    assert (replay.requests, replay.planned_cost) == (plan.expected.draws, plan.cost)
    assert replay.mean_latency_ms == pytest.approx(plan.expected.mean_latency_ms)


def test_a_stored_packing_packs_as_when_it_was_written():
    packing, stored = profiler.Packing.load(FORMAT_2 / "packing.safetensors"), np.load(FORMAT_2 / "packed.npz")
    sent = [stored["sent_0"], stored["sent_1"]]
    for packed in ([stored["packed_0"]], packing.pack(sent)):
        for found, wanted in zip(packing.unpack(packed), sent, strict=True):
            np.testing.assert_array_equal(found, wanted)


@pytest.mark.slow
def test_a_stored_bundle_gets_its_models_answers_from_a_server_and_alone():
    subject = profiler.load_model(
        model := f"{FORMAT_2 / 'net.py'}:build", input_shapes=["3,16,16"], normalization="unit"
    )
    picture = (torch.arange(768) * 5 % 256).reshape(1, 3, 16, 16) / 255
    wanted, bundle = subject.model(picture).detach(), runtime.Bundle(FORMAT_2 / "bundle")
    with serving(model, "--input-shape", "3,16,16", "--normalization", "unit") as server:
        for cut in ("input", "0", "4"):
            with runtime.Client(bundle, cut, server.address, encoding="float32") as client:
                answer = client.infer(picture.numpy())
            assert answer.fallback is None
            np.testing.assert_allclose(answer.output, wanted, atol=1e-5)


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
