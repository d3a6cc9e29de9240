from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument

from splitcore.errors import InputError, located
from splitplan import terminal
from splitplan.commands import options
from splitplan.commands.options import FleetFlags, LimitFlags, LinkFlags, Topic, without_none
from splitplan.commands.outputs import reserve

if TYPE_CHECKING:
    from optimizer.advice import Advice, Conditions
    from optimizer.fleets.devices import Device
    from splitcore.profile import Profile
    from splitcore.traces import Trace

_PLOT = options.RESULTS_FOLDER / "advice.png"
_CUTS_SHOWN = 5
_NO_FASTER = "Without --edge or --device-slowdown, the edge is taken to be a machine no faster than the device."


@dataclass(frozen=True)
class SetupFlags:
    """The two ends, and what lies between them besides the uplink."""

    device_profile: Annotated[str, Argument(help="A profile made on the device: its path, or the model's name.")]
    device_slowdown: Annotated[float, Topic.DEVICE.option("FACTOR", "Multiply the device's times by this.")] = 1
    frame_rate_hz: Annotated[
        float | None, Topic.DEVICE.option("HZ", "A device's requests a second. The next one ends a modem's tail.")
    ] = None
    edge: Annotated[
        list[str] | None, Topic.SERVER.option("PROFILE", "The same model, profiled on a server. Repeat for several.")
    ] = None
    edge_slowdown: Annotated[
        list[float] | None,
        Topic.SERVER.option("FACTOR", "Multiply a server's times by this: once, or for each --edge."),
    ] = None
    rtt_ms: Annotated[list[float] | None, Topic.LINK.option("MS", "The round-trip time: once, or for each --edge.")] = (
        None
    )
    downlink_mbps: Annotated[
        float | None,
        Topic.LINK.option("MBIT/S", "The downlink's rate. Default: the uplink's, if little depends on it."),
    ] = None


@dataclass(frozen=True)
class EnergyFlags:
    objective: Annotated[
        str,
        Topic.ENERGY.option("NAME", "What to minimise: latency, or the device's energy.", "--objective", "--minimize"),
    ] = "latency"
    max_device_energy_j: Annotated[
        float | None,
        Topic.LIMITS.option(
            "J", "The most of the device's energy for a request.", "--max-device-energy-j", "--max-energy-j"
        ),
    ] = None
    device_power_w: Annotated[float, Topic.ENERGY.option("W", "The device's power while computing.")] = 1
    modem: Annotated[
        str | None, Topic.ENERGY.option("NAME", "lte or wifi: a published power model for sending, receiving and tail.")
    ] = None
    radio_power_w: Annotated[float | None, Topic.ENERGY.option("W", "The power while sending. Default: 1.")] = None
    radio_tail_w: Annotated[float | None, Topic.ENERGY.option("W", "The power in the tail after a transfer.")] = None
    radio_tail_s: Annotated[float | None, Topic.ENERGY.option("S", "How long that tail lasts.")] = None

    @property
    def goal(self) -> str:
        return "energy" if self.objective == "device-energy" else self.objective

    def stated(self) -> dict[str, Any]:
        """As keys of `Conditions`."""
        return {x.name: getattr(self, x.name) for x in fields(self)[1:] if getattr(self, x.name) != x.default}


@dataclass(frozen=True)
class CapacityFlags:
    on_time: Annotated[
        str | None, Topic.FLEET.option("SHARE", "The share on time that defines the server's capacity. Default: 99%.")
    ] = None
    max_late: Annotated[str | None, Topic.FLEET.option("SHARE", "The same as the share that may be late.")] = None
    servers: Annotated[int | None, Topic.FLEET.option("N", "How many such servers are behind a load balancer.")] = None
    workers: Annotated[int | None, Topic.FLEET.option("N", "The server's --workers, as for `serve`.")] = None
    batch: Annotated[int | None, Topic.FLEET.option("N", "The server's --batch.")] = None
    queue: Annotated[int | None, Topic.FLEET.option("N", "The server's --queue.")] = None
    out: Annotated[
        Path | None,
        Topic.OUTPUT.option("FILE", "A fleet's plan, for `loadtest` and `run`. Default: results/fleet.json."),
    ] = None


def advise(
    *,
    link: LinkFlags,
    interval_ms: Annotated[
        float, Topic.LINK.option("MS", "With --trace: the least time between two requests.", min=0)
    ] = 0,
    setup: SetupFlags,
    limits: LimitFlags,
    max_latency_ms: Annotated[float | None, Topic.LIMITS.option("MS", "For one device, --deadline-ms.")] = None,
    energy: EnergyFlags,
    fleet: FleetFlags,
    capacity: CapacityFlags,
    plot: options.Plot = _PLOT,
    json: options.Json = False,
) -> None:
    """Find the best cut and encoding for one device, or for many. It goes by measured times.

    With --uplink-mbps it ranks the split options for one link. With --trace it also replays `run --cut auto` over a
    recorded link. With --devices, --frame-rate-hz and --deadline-ms it plans a fleet, and finds how many such
    devices the --servers hold, and how many servers the fleet needs.
    """
    from splitplan.reports.figures import check_format

    check_format(plot)
    links_given = (link.uplink_mbps is not None) + (link.trace is not None)
    if links_given > 1 or not (links_given or fleet.devices):  # a table of devices may hold the links
        raise InputError("give either --uplink-mbps or --trace")
    if fleet.devices is not None:
        out = reserve(capacity.out or options.RESULTS_FOLDER / "fleet.json")
        reason = "does not apply to --devices, which plans for answers on time"
        options.refuse(reason, interval_ms=interval_ms or None, max_latency_ms=max_latency_ms)
        devices = _load_devices(setup, fleet, link, limits)
        _advise_fleet(setup, devices, fleet.shared_uplink, capacity, energy, out, plot, json)
        return
    options.refuse("needs --devices, which may be 1", fleet, capacity)
    limits = replace(
        limits, deadline_ms=min((x for x in (limits.deadline_ms, max_latency_ms) if x is not None), default=None)
    )
    if not link.trace:
        options.refuse("needs --trace", interval_ms=interval_ms or None)
    elif energy.goal != "latency" or energy.max_device_energy_j or limits.deadline_ms:
        raise InputError(
            "--trace replays `run --cut auto`, which chooses by latency; for limits on it, add --devices 1"
        )
    trace = link.load_trace()
    device, conditions, advice = _rank(setup, trace.mean_mbps if trace else link.uplink_mbps or 0, limits, energy)
    if trace:
        _show_trace_advice(device, conditions, advice, trace, interval_ms, plot, json)
    else:
        _show_link_advice(device, conditions, advice, plot, json)
    terminal.wrote(plot)


def _rank(
    setup: SetupFlags, uplink_mbps: float, limits: LimitFlags, energy: EnergyFlags
) -> "tuple[Profile, Conditions, Advice]":
    from optimizer import advice
    from optimizer.scenarios.files import find_profile
    from splitcore.engines import engine_of

    names = setup.edge or [setup.device_profile]
    trips_ms = _for_each("--rtt-ms", setup.rtt_ms or [0], names)
    slowdowns = _for_each("--edge-slowdown", setup.edge_slowdown or [1], names)
    stated = {
        "uplink_mbps": uplink_mbps,
        "downlink_mbps": setup.downlink_mbps,
        "rtt_ms": trips_ms[0],
        "device_slowdown": setup.device_slowdown,
        "edge_slowdown": slowdowns[0],
        "frame_rate_hz": setup.frame_rate_hz,
    } | without_none(energy.stated() | vars(limits))
    conditions, device = advice.Conditions.parse(stated), find_profile(setup.device_profile)
    servers = [
        advice.Server.parse(
            {
                "name": name + f" ({at + 1})" * (names.count(name) > 1),
                "profile": find_profile(name) if setup.edge else device,
                "rtt_ms": trips_ms[at],
                "slowdown": slowdowns[at],
            }
        )
        for at, name in enumerate(names)
    ]
    result = advice.advise(device, servers if len(servers) > 1 else servers[0].profile, conditions, energy.goal)
    if setup.edge is None and setup.device_slowdown == slowdowns[0]:
        terminal.note(_NO_FASTER)
    for server in servers:
        if engine := engine_of(server.profile):
            terminal.note(f"The server's times in {server.name} hold for `serve --engine {engine}`.")
    return device, conditions, result


def _for_each(flag: str, values: list[float], servers: list[str]) -> list[float]:
    if len(servers) == 1:
        return values[-1:]  # as with any flag that is repeated
    if len(values) not in (1, len(servers)):
        raise InputError(
            f"{flag} is given {len(values)} times for {len(servers)} servers; give it once, or once for each"
        )
    return values * (len(servers) // len(values))


def _show_link_advice(device: "Profile", conditions: "Conditions", advice: "Advice", plot: Path, json: bool) -> None:
    from splitplan.reports.advice_plots import advice_figure
    from splitplan.reports.advice_text import advice_record
    from splitplan.reports.figures import save, styled

    with styled():
        save(advice_figure(device, conditions, advice), plot)
    if json:
        terminal.show_json(advice_record(advice))
    else:
        _show_ranking(device, conditions, advice)


def _show_trace_advice(
    device: "Profile",
    conditions: "Conditions",
    advice: "Advice",
    trace: "Trace",
    interval_ms: float,
    plot: Path,
    json: bool,
) -> None:
    from splitplan.client.trace_replay import replay_advice
    from splitplan.reports.advice_plots import replay_figure
    from splitplan.reports.advice_text import advice_record, replay_grid, replay_line, replay_record
    from splitplan.reports.figures import save, styled

    frame_ms = 1e3 / conditions.frame_rate_hz if conditions.frame_rate_hz else 0
    replay = replay_advice(advice, trace, max(interval_ms, frame_ms))
    with styled():
        save(replay_figure(device, replay), plot)
    if json:
        terminal.show_json(advice_record(advice) | {"replay": replay_record(replay)})
    else:
        _show_ranking(device, conditions, advice)
        terminal.show(replay_line(replay))
        terminal.show_table(replay_grid(device, replay))


def _show_ranking(device: "Profile", conditions: "Conditions", advice: "Advice") -> None:
    from splitplan.reports.advice_text import advice_line, advice_remarks, ranking_grid, regime_grid

    terminal.show("\n".join([advice_line(device, advice, conditions.uplink_mbps), *advice_remarks(device, advice)]))
    terminal.show_table(ranking_grid(device, advice, _CUTS_SHOWN))
    terminal.show_table(regime_grid(device, advice))


def _load_devices(setup: SetupFlags, fleet: FleetFlags, link: LinkFlags, limits: LimitFlags) -> "list[Device]":
    from optimizer.fleets.devices import ids_of
    from optimizer.scenarios.files import find_profile

    if setup.edge and setup.edge[1:]:
        raise InputError("--devices plans for servers that are alike; give one --edge, and their number as --servers")
    devices = fleet.load(
        link,
        limits,
        profile=find_profile(setup.device_profile),
        slowdown=setup.device_slowdown,
        frame_rate_hz=setup.frame_rate_hz,
        rtt_ms=(setup.rtt_ms or [0])[-1],
        downlink_mbps=setup.downlink_mbps,
    )
    for device, ids in zip(devices, ids_of(devices), strict=True):
        if not (device.uplink_mbps or device.trace):
            raise InputError(f"device {ids[0]!r} has no link; give --uplink-mbps or --trace, or such a column")
    return devices


def _advise_fleet(
    setup: SetupFlags,
    devices: "list[Device]",
    shared_uplink: bool,
    capacity: CapacityFlags,
    energy: EnergyFlags,
    out: Path,
    plot: Path,
    json: bool,
) -> None:
    from optimizer.fleets.advice import advise_fleet
    from optimizer.scenarios.files import find_profile
    from optimizer.scenarios.values import parse_share
    from splitplan.reports.advice_plots import fleet_figure
    from splitplan.reports.figures import save, styled
    from splitplan.reports.fleet_text import fleet_lines, mix_grid

    with located("--on-time"):
        on_time = parse_share(capacity.on_time)
    if capacity.max_late is not None:
        options.refuse("says the same as --max-late; give one", on_time=capacity.on_time)
        with located("--max-late"):
            on_time = 1 - parse_share(capacity.max_late)
    stated = without_none(vars(capacity) | {"on_time": on_time, "out": None, "max_late": None})
    stated |= {"goal": energy.goal, "energy": energy.stated()}
    edge, slowdown = (
        find_profile(setup.edge[0] if setup.edge else setup.device_profile),
        (setup.edge_slowdown or [1])[-1],
    )
    if setup.edge is None and all(each.profile == edge and each.slowdown == slowdown for each in devices):
        terminal.note(_NO_FASTER)
    with terminal.progress() as progress:
        plan = advise_fleet(
            devices, edge, shared_uplink=shared_uplink, edge_slowdown=slowdown, progress=progress, **stated
        )
    plan.save(out)
    with styled():
        save(fleet_figure(plan), plot)
    if json:
        terminal.show_json(plan.model_dump())
    else:
        terminal.show("\n".join(fleet_lines(plan)))
        terminal.show_table(mix_grid(plan.fleet))
    if any(x.max_accuracy_drop is None for x in devices) and any(
        not codec.lossless for cut in edge.cuts for codec in cut.encodings
    ):
        terminal.note("The profile has lossy encodings, which are barred without --max-accuracy-drop.")
    terminal.wrote(out, plot)
