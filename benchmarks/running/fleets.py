"""Predicted against measured: the share of a fleet's requests that a real server answers on time."""

from collections.abc import Iterator
from contextlib import contextmanager
from statistics import fmean, median
from typing import NamedTuple

import torch

import profiler
from benchmarks.common import conclude, print_table, server, stolen_share
from optimizer.fleets.advice import ON_TIME, Advisor
from optimizer.fleets.devices import Device
from optimizer.fleets.queueing import FleetSimulation, SharedResources
from splitcore.progress import silent
from splitplan.client.client import device_of
from splitplan.client.connection import Endpoint
from splitplan.client.load_test import LoadTester

_CAMERAS = {
    "vgg16": {"frame_rate_hz": 5, "deadline_ms": 200, "uplink_mbps": 20},
    "torchvision:resnet18": {"frame_rate_hz": 1, "deadline_ms": 500, "uplink_mbps": 20},
}
_LOADS = 0.5, 0.75, 1, 1.25, 1.5, 2  # of the most devices, as predicted just then
_FINER_STEPS, _SECONDS = 2, 13


class _Run(NamedTuple):
    load: float
    most: int
    predicted: float
    measured: float


@contextmanager
def _new_server(model: str) -> Iterator[LoadTester]:
    subject = profiler.load_model(model)
    with server(model, "--threads", "1") as address:
        yield LoadTester(device_of(subject.splitter(), None), [(subject.example.args, {})], Endpoint(address), 10)


def _run(model: str, timed: LoadTester, camera: Device, load: float) -> _Run:
    """The fleet meets a server that has just started, as a user's does, and not the one that was timed."""
    allowed, shared = timed.measure([camera], silent)
    advisor = Advisor(resources := SharedResources(shared, False), [camera], allowed, ON_TIME, silent)
    most = advisor.most_devices() or 1
    devices = advisor.fleet().devices * max(round(load * most), 1)
    simulation = FleetSimulation(resources, devices, _SECONDS)
    options = [device.option for device in devices]
    with _new_server(model) as tester:
        measured = tester.run(simulation, [[option] for option in options])
    assert not measured.failures, measured.failures
    return _Run(len(devices) / most, most, simulation.replay(options).on_time_share, measured.on_time_share)


def _held(runs: list[_Run]) -> tuple[float, float]:
    """The load that parts the runs that held from those that did not, with the fewest on the wrong side: its range."""
    loads = [0, *sorted(run.load for run in runs), 2 * max(_LOADS)]
    at = min(range(len(loads) - 1), key=lambda i: sum((x.measured >= ON_TIME) != (x.load <= loads[i]) for x in runs))
    return loads[at], loads[at + 1]


def _cases() -> Iterator[tuple[str, str, list[_Run], float]]:
    """With the measured most devices over the predicted."""
    for model, keys in _CAMERAS.items():
        with _new_server(model) as timed:
            for arrivals in ("periodic", "poisson"):
                camera = Device.parse(keys | {"arrivals": arrivals, "cut": "input"})
                runs, finer = [_run(model, timed, camera, load) for load in _LOADS], list[_Run]()
                for _ in range(_FINER_STEPS):
                    finer.append(_run(model, timed, camera, fmean(_held(runs + finer))))
                yield model, arrivals, runs, _held(runs + finer)[0]


def main() -> None:
    torch.set_num_threads(1)
    with stolen_share():
        cases = list(_cases())
    rows = [
        [
            f"`{model}`",
            arrivals,
            *(f"{100 * run.predicted:.0f} / {100 * run.measured:.0f}" for run in runs),
            f"{median(run.most for run in runs):.0f}",
            f"{held:.2f}",
        ]
        for model, arrivals, runs, held in cases
    ]
    print_table(["Model", "Arrivals", *(f"{x:g}" for x in _LOADS), "Most devices", "Measured over that"], rows, 2)
    errors = [(run.load, 100 * abs(run.predicted - run.measured)) for _, _, runs, _ in cases for run in runs]
    every, overloaded = [error for _, error in errors], [error for load, error in errors if load > 1]
    print(f"Points off: median {median(every):.1f}, mean {fmean(every):.1f}, worst {max(every):.1f}")
    print(f"Past the limit alone: median {median(overloaded):.1f}\n")
    most_off = median(abs(1 / held - 1) if held else 1 for *_, held in cases)
    conclude({"within 3 points at the median": median(every) <= 3, "the most devices within 15%": most_off <= 0.15})


if __name__ == "__main__":
    main()
