from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from splitcore.errors import InputError
from splitcore.limits import LOAD_TEST_DEVICES
from splitcore.progress import Progress
from splitplan import terminal
from splitplan.commands import options
from splitplan.commands.options import (
    ConnectionFlags,
    FleetFlags,
    InputFlags,
    LimitFlags,
    LinkFlags,
    ModelFlags,
    SplitFlags,
    Topic,
)
from splitplan.commands.run import load_plan, open_model
from splitplan.runtime.openmp import settle_threads

if TYPE_CHECKING:
    from optimizer.fleets.devices import Device
    from optimizer.fleets.queueing import SharedResources
    from optimizer.fleets.schema import Fleet, FleetPlan, SharedServer
    from splitcore.split_option import SplitOption
    from splitplan.client.load_test import LoadTester

_INPUTS = 100  # enough to hold the rare large upload
_OTHER_SIZE = 0.2


def loadtest(
    model: options.ModelOrBundle,
    *,
    connection: ConnectionFlags,
    plan: Annotated[
        Path | None, Topic.FLEET.option("FILE", "A plan from `advise --devices`. With --devices N, scaled to N.")
    ] = None,
    seconds: Annotated[float, Topic.FLEET.option("S", "How long the test lasts.", min=0.1, max=3600)] = 30.0,
    seed: Annotated[int, Topic.FLEET.option("N", "Draws the devices' phases and arrivals.", min=0, max=2**31)] = 0,
    fleet: FleetFlags,
    frame_rate_hz: Annotated[float | None, Topic.DEVICE.option("HZ", "Each device's requests a second.")] = None,
    slowdown: options.Slowdown = 1,
    split: SplitFlags,
    link: LinkFlags,
    limits: LimitFlags,
    flags: ModelFlags,
    inputs: InputFlags,
    threads: options.Threads = None,
    json: options.Json = False,
) -> None:
    """Send a server the requests of many emulated devices. It shows predicted beside measured latency.

    Give --plan, or --devices with --frame-rate-hz and --deadline-ms. Without a plan, both ends are timed first, and
    each device takes the split that `advise` would choose, unless --cut names one.
    """
    from splitplan.client.connection import Endpoint

    endpoint = Endpoint(connection.server, connection.token, connection.certificate, connection.insecure)
    own: dict[str, Any] = {"frame_rate_hz": frame_rate_hz, "encoding": split.encoding}
    own["slowdown"] = None if slowdown == 1 else slowdown
    stored, devices = None, []
    if plan:
        traffic: dict[str, Any] = {"arrivals": fleet.arrivals, "shared_uplink": fleet.shared_uplink or None}
        traffic["skip_unchanged"] = fleet.skip_unchanged
        options.refuse(f"is settled by {plan}", link, limits, **own, **traffic, cut=split.cut)
        stored = _load_fleet_plan(plan, fleet)
    elif fleet.devices is not None:
        devices = fleet.load(link, limits, **own, cut=None if split.cut == "auto" else split.cut)
    else:
        raise InputError("give --plan FILE, from `advise --devices`, or --devices N")
    settle_threads(on_every_core=False)

    from splitplan.client.client import AUTO, device_of
    from splitplan.client.load_test import LoadTester, check_device_count
    from splitplan.commands.run_inputs import inputs_to_run

    check_device_count(len(stored.fleet.devices) if stored else sum(device.count for device in devices))
    if link.trace:
        link.load_trace()  # a bad one should not have to wait for the model
    with open_model(model, flags, split, inputs.data, threads) as (subject, source, runnable, profile):
        if stored and stored.model not in (None, subject.name):
            raise InputError(f"{plan}: the fleet runs {stored.model}, not {subject.name}")
        made_up = not (inputs.data or inputs.inputs)
        rate_hz = min(device.frame_rate_hz for device in (stored.fleet.devices if stored else devices))
        images, _, calls = inputs_to_run(runnable, inputs, False, None if made_up else _INPUTS, rate_hz)
        clip_hz = images.frame_rate_hz if images else None
        tester = LoadTester(device_of(source, profile), list(calls), endpoint, connection.timeout, made_up, clip_hz)
        given = stored.fleet if stored else devices
        record = _test(tester, subject.name, given, fleet.shared_uplink, split.cut == AUTO, seconds, seed)
    _show(record, json)


def _test(
    tester: "LoadTester",
    name: str,
    given: "Fleet | Sequence[Device]",
    shared_uplink: bool,
    auto: bool,
    seconds: float,
    seed: int,
) -> dict[str, Any]:
    """Replay the fleet for a prediction, and then send the same requests to the server."""
    from optimizer.fleets.queueing import FleetSimulation, SharedResources
    from optimizer.fleets.schema import Fleet
    from splitcore.engines import check_same_engine
    from splitplan.reports.fleet_text import load_test_record

    with terminal.progress() as progress:
        if isinstance(given, Fleet):
            fleet, open_options = given, None
            check_same_engine("the plan", given.server.engine, tester.server_engine)
            tester.check_limits(given.devices)
            _warn_of_other_sizes(tester, given)
            server = _as_started(given.server, tester.server_limits)
            resources = SharedResources(server, given.shared_uplink, given.servers)
        else:
            fleet, resources, open_options = _advise_here(tester, given, shared_uplink, progress)
        simulation = FleetSimulation(resources, fleet.devices, seconds, seed=seed)
        planned = [device.option for device in fleet.devices]
        predicted = simulation.replay(planned)
        measured = tester.run(simulation, open_options if auto and open_options else [[x] for x in planned], progress)
    if not measured.kept_schedule:
        lag = f"it was {1e3 * measured.lag_s:,.0f} ms late for one step in a hundred"
        terminal.note(f"warning: this machine could not keep the schedule: {lag}. Test fewer devices, or from another")
    for reason, failed in measured.failures.most_common(1):
        terminal.note(f"warning: {measured.failures.total():,} requests failed, {failed:,} of them so: {reason}")
    return load_test_record(name, fleet.devices, seconds, auto, predicted, measured)


def _warn_of_other_sizes(tester: "LoadTester", fleet: "Fleet") -> None:
    sending = (x for x in fleet.devices if x.encoding and not x.skipped_share)  # skipping makes the rest larger
    for key, planned_bytes in {(x.cut, x.encoding): x.upload_bytes for x in sending}.items():
        if abs((found_bytes := tester.upload_bytes(key)) - planned_bytes) > _OTHER_SIZE * planned_bytes:
            sizes = f"{found_bytes:,.0f} bytes as {key[1]}, and the advice is for {planned_bytes:,.0f}"
            terminal.note(f"warning: these inputs take {sizes}. Profile and test on inputs like the devices' own")


def _load_fleet_plan(path: Path, flags: FleetFlags) -> "FleetPlan":
    """With its own devices; or with as many as `--devices` says, in the plan's proportions."""
    from optimizer.fleets.schema import FleetPlan
    from optimizer.fleets.search import apportion

    plan = load_plan(path)
    if not isinstance(plan, FleetPlan):
        raise InputError(f"{path} is a network's plan; `loadtest` takes one from `advise --devices`")
    if flags.devices is None or flags.count == len(plan.fleet.devices):
        return plan
    if flags.count is None or not 1 <= flags.count <= LOAD_TEST_DEVICES:
        raise InputError(f"beside a plan, --devices is a number from 1 to {LOAD_TEST_DEVICES:,}; found {flags.devices}")
    kinds = plan.fleet.alike()
    chosen = [kinds[kind][0] for kind in apportion(list(map(len, kinds)), flags.count)]
    numbered = [device.model_copy(update={"id": str(number)}) for number, device in enumerate(chosen, 1)]
    return plan.model_copy(update={"fleet": plan.fleet.model_copy(update={"devices": numbered})})


def _advise_here(
    tester: "LoadTester", devices: "Sequence[Device]", shared_uplink: bool, progress: Progress
) -> "tuple[Fleet, SharedResources, list[list[SplitOption]]]":
    """From times that both ends take now. The last is the split options that are open to each single device."""
    from optimizer.fleets.advice import ON_TIME, Advisor
    from optimizer.fleets.queueing import SharedResources

    terminal.note("With no plan, the server is timed first, which loads it fully for some seconds at each cut.")
    measured, server = tester.measure(devices, progress)
    resources = SharedResources(server, shared_uplink)
    free = [device.model_copy(update={"cut": None, "encoding": None}) for device in devices]
    open_options = [own for device, own in zip(devices, measured, strict=True) for _ in range(device.count)]
    return Advisor(resources, free, measured, ON_TIME, progress).fleet(), resources, open_options


def _as_started(planned: "SharedServer", limits: dict[str, int]) -> "SharedServer":
    """The prediction is for the server under test. Its workers share the threads, so they change the batch times."""
    if limits["workers"] != planned.workers:
        raise InputError(
            f"the advice is for --workers {planned.workers}, and the server has {limits['workers']}. "
            "Start it with those, or profile and advise again for its own"
        )
    return planned.model_copy(update=limits)


def _show(record: dict[str, Any], json: bool) -> None:
    from splitplan.reports.fleet_text import load_test_grids, load_test_lines

    if json:
        terminal.show_json(record)
    else:
        terminal.show("\n".join(load_test_lines(record)))
        for index, grid in enumerate(load_test_grids(record)):
            terminal.show_table(grid, after_table=index > 0)
