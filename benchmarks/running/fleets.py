"""Whether the advised number of devices holds: profiled, advised and served by the commands, as a user would."""

import math
import shlex
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import torch

import profiler
from benchmarks.common import SHARED, command_s, conclude, print_table, server, stolen_share
from optimizer.fleets.advice import ON_TIME
from optimizer.fleets.devices import Device, options_of
from optimizer.fleets.queueing import FleetSimulation, SharedResources
from optimizer.fleets.schema import Fleet, FleetPlan
from profiler.inputs.images import images_at, synthetic_images
from splitcore.profile import Profile
from splitcore.split_option import SplitOption
from splitplan.client.client import device_of
from splitplan.client.connection import Endpoint
from splitplan.client.load_test import LoadTester
from splitplan.commands.options import flag_of

_PHOTOS, _INPUTS = SHARED / "photos" / "train", 100
_LARGER = 1.15, 1.3  # times the advised number, rounded up so that the last can miss the 80%; each tried twice
_RUNS, _SECONDS = 10, 8


class _Case(NamedTuple):
    model: str
    returns: str | None
    batch: int
    profiling: str
    device: dict[str, Any]


_CASES = [
    # The whole model takes these devices longer than the deadline, so a cut inside it holds the most.
    _Case("vgg16", None, 16, "", {"frame_rate_hz": 5, "deadline_ms": 200, "uplink_mbps": 20, "slowdown": 14}),
    _Case(
        "timm:resnet18.a1_in1k",
        "top-5",
        4,
        f"--data {shlex.quote(str(_PHOTOS))} --accuracy-images {_INPUTS} --encodings jpeg-95 --encoded-cut input",
        {"frame_rate_hz": 1, "deadline_ms": 500, "uplink_mbps": 2, "slowdown": 10, "max_accuracy_drop": 0.1},
    ),
]


def _model(case: _Case) -> list[str]:
    return [case.model, "--threads=1", *[f"--returns={case.returns}"] * bool(case.returns)]


def _profile(case: _Case, folder: Path) -> None:
    flags = *shlex.split(case.profiling), f"--batches={case.batch}", "--out=edge.json"
    command_s("profile", *_model(case), *flags, folder=folder)


def _advised(case: _Case, folder: Path, devices: int) -> Fleet:
    flags = [f"{flag_of(key)}={value}".replace("--slow", "--device-slow") for key, value in case.device.items()]
    out = folder / f"fleet-{devices}.json"
    command_s(
        "advise", "edge.json", *flags, f"--batch={case.batch}", f"--devices={devices}", f"--out={out}", folder=folder
    )
    return FleetPlan.load(out).fleet


def _on_time(tester: LoadTester, fleet: Fleet, seed: int, options: Sequence[SplitOption] = ()) -> float:
    """As `loadtest --plan`; or with `options` in place of the advice, among which the devices choose."""
    simulation = FleetSimulation(SharedResources(fleet.server, False), fleet.devices, _SECONDS, seed=seed)
    measured = tester.run(simulation, [options or [device.option] for device in fleet.devices])
    assert not measured.failures, measured.failures
    return measured.on_time_share


def _tested(tester: LoadTester, fleets: dict[int, Fleet], options: list[SplitOption]) -> dict[int | str, list[float]]:
    """The shares on time, by the number of devices. The larger fleets take turns with the advised one."""
    most, *larger = fleets
    shares: dict[int | str, list[float]] = defaultdict(list)
    for seed in range(_RUNS):
        for devices in (most, *(2 * larger)[seed : seed + 1]):
            shares[devices].append(_on_time(tester, fleets[devices], seed))
    if any(device.cut != "input" for device in fleets[most].devices):
        shares["`auto`"].append(_on_time(tester, fleets[most], 0, options))
        shares["All send the input"].append(_on_time(tester, fleets[most], 0, options[:1]))
    return shares


def _measured(case: _Case, folder: Path) -> dict[int | str, list[float]]:
    _profile(case, folder)
    most = _advised(case, folder, 1).most_devices or 1
    fleets = {most: _advised(case, folder, most)}
    fleets |= {devices: _advised(case, folder, devices) for devices in (math.ceil(x * most) for x in _LARGER)}
    edge, subject = Profile.load(folder / "edge.json"), profiler.load_model(case.model, returns=case.returns)
    listed = [cut.name for cut in edge.cuts]
    options = sorted(options_of(Device.parse(case.device), edge), key=lambda option: listed.index(option.cut))
    images = images_at(_PHOTOS) if case.profiling else synthetic_images(subject.image_shape, _INPUTS)
    calls = [(subject.with_image(images, len(images) - 1 - index).args, dict[str, Any]()) for index in range(_INPUTS)]
    with server(*_model(case), f"--batch={case.batch}", f"--plan={folder}/fleet-{most}.json") as address:
        return _tested(LoadTester(device_of(subject.splitter(), None), calls, Endpoint(address), 10), fleets, options)


def main() -> None:
    torch.set_num_threads(1)
    rows, targets = [], {}
    for case in (case for case in _CASES if not case.profiling or _PHOTOS.exists()):
        with TemporaryDirectory() as folder, stolen_share():
            shares = _measured(case, Path(folder))
        rows += [[f"`{case.model}`", str(key), " ".join(f"{x:.1%}" for x in found)] for key, found in shares.items()]
        held = {key: sum(share >= ON_TIME for share in found) for key, found in shares.items() if isinstance(key, int)}
        advised, most = min(held), max((key for key in held if held[key] >= 0.9 * len(shares[key])), default=0)
        targets[f"{case.model}: the advised number holds in nine runs of ten"] = held[advised] >= 0.9 * _RUNS
        targets[f"{case.model}: it is 80% of the most that held"] = advised >= 0.8 * most
    print_table(["Model", "Devices", "On time in each run"], rows, 3)
    conclude(targets)


if __name__ == "__main__":
    main()
