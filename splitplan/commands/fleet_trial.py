"""`run --devices`."""

from collections.abc import Sequence
from typing import Any

from optimizer.fleets.advice import ON_TIME, Advisor
from optimizer.fleets.devices import Device
from optimizer.fleets.queueing import Site, World
from optimizer.fleets.schema import Fleet, SharedServer, Way
from splitcore.errors import InputError
from splitcore.progress import Progress
from splitplan import terminal
from splitplan.client.load_test import Bench, check_count, play
from splitplan.reports.fleet_text import trial_grids, trial_lines, trial_record

SECONDS = 30.0


def advised_here(
    bench: Bench, devices: Sequence[Device], shared_uplink: bool, progress: Progress
) -> tuple[Fleet, Site, list[list[Way]]]:
    """From times that both ends take now. The last is the ways that are open to each single device."""
    ways, server = bench.measure(devices, progress)
    site, free = Site(server, shared_uplink), [x.model_copy(update={"cut": None, "encoding": None}) for x in devices]
    open_ways = [own for device, own in zip(devices, ways, strict=True) for _ in range(device.count)]
    return Advisor(site, free, ways, ON_TIME, progress).fleet(), site, open_ways


def try_fleet(
    bench: Bench, name: str, given: Fleet | Sequence[Device], shared_uplink: bool, auto: bool, seconds: float
) -> dict[str, Any]:
    count = len(given.devices) if isinstance(given, Fleet) else sum(device.count for device in given)
    check_count(count)
    with terminal.progress() as progress:
        if isinstance(given, Fleet):
            fleet, site, open_ways = given, Site(_as_started(given.server, bench.limits), given.shared_uplink), None
        else:
            terminal.note("With no plan, the server is timed first, which loads it fully for some seconds at each cut.")
            fleet, site, open_ways = advised_here(bench, given, shared_uplink, progress)
        world = World(site, fleet.devices, seconds)
        predicted = world.replay(fleet.devices)
        played = play(bench, world, open_ways if auto and open_ways else [[way] for way in fleet.devices], progress)
    if not played.kept_schedule:
        lag = f"it was {1e3 * played.lag_s:,.0f} ms late for one step in a hundred"
        terminal.note(f"warning: this machine could not keep the schedule: {lag}. Play fewer devices, or from another")
    for reason, failed in played.failures.most_common(1):
        terminal.note(f"warning: {played.failures.total():,} requests failed, {failed:,} of them so: {reason}")
    return trial_record(name, fleet.devices, seconds, auto, predicted, played)


def show_trial(record: dict[str, Any], json: bool) -> None:
    if json:
        terminal.show_json(record)
    else:
        terminal.show("\n".join(trial_lines(record)))
        for index, grid in enumerate(trial_grids(record)):
            terminal.show_table(grid, after_table=index > 0)


def _as_started(planned: SharedServer, limits: dict[str, int]) -> SharedServer:
    """The prediction is for the server that is tried. Its workers share the threads, so they change the batch times."""
    if limits["workers"] != planned.workers:
        raise InputError(
            f"the advice is for --workers {planned.workers}, and the server has {limits['workers']}. "
            "Start it with those, or profile and advise again for its own"
        )
    return planned.model_copy(update=limits)
