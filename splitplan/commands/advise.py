import math
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from splitcore.errors import InputError, located
from splitplan import terminal
from splitplan.commands import options
from splitplan.commands.fleet_inputs import devices_from, refuse_unless
from splitplan.commands.outputs import reserve

_CUTS_SHOWN = 5
_NO_FASTER = "Without --edge or --device-slowdown, the edge is taken to be no faster than the device."


def advise(
    device_profile: Annotated[str, Argument(help="A profile made on the device: its path, or the model's name.")],
    uplink_mbps: Annotated[float | None, Option(help="The link's upload rate.")] = None,
    edge: Annotated[
        list[str] | None, Option(metavar="PROFILE", help="The same model, profiled on a server. Repeat for several.")
    ] = None,
    rtt_ms: Annotated[list[float] | None, Option(help="The round-trip time: once, or once for each --edge.")] = None,
    downlink_mbps: Annotated[float | None, Option(help="Default: as the uplink, unless much depends on it.")] = None,
    objective: Annotated[str, Option(metavar="NAME", help="latency, or the device's energy.")] = "latency",
    device_slowdown: Annotated[float, Option(help="Multiply the device's times by this.")] = 1,
    edge_slowdown: Annotated[
        list[float] | None, Option(help="Multiply a server's times by this: once, or once for each --edge.")
    ] = None,
    device_power_w: Annotated[float, Option(help="The device's power while computing.")] = 1,
    radio_power_w: Annotated[float | None, Option(help="The device's power while sending. Default: 1.")] = None,
    plot: Annotated[Path, Option(metavar="FILE", help="As .png, .svg or .pdf.")] = options.RESULTS_FOLDER
    / "advice.png",
    json: options.Json = False,
    max_accuracy_drop: options.MaxAccuracyDrop = None,
    keep_input_private: Annotated[bool, Option("--keep-input-private", help="Never send the input.")] = False,
    trace: options.Trace = None,
    interval_ms: Annotated[float, Option(min=0, help="With --trace: the least time between two requests.")] = 0,
    trace_units: options.TraceUnits = None,
    modem: Annotated[
        str | None, Option(metavar="NAME", help="lte or wifi: its published power, sending, receiving and in its tail.")
    ] = None,
    radio_tail_w: Annotated[float | None, Option(help="The device's power after a transfer.")] = None,
    radio_tail_s: Annotated[float | None, Option(help="For how long it draws that.")] = None,
    frame_rate_hz: Annotated[
        float | None, Option(help="A device's requests a second; the next ends a modem's tail.")
    ] = None,
    devices: options.Devices = None,
    deadline_ms: options.DeadlineMs = None,
    arrivals: options.Arrivals = None,
    shared_uplink: options.SharedUplink = False,
    on_time: Annotated[
        str | None, Option(metavar="SHARE", help="With --devices: what the most devices must reach. Default: 99%.")
    ] = None,
    workers: Annotated[int | None, Option(metavar="N", help="With --devices: as for `serve`.")] = None,
    batch: Annotated[int | None, Option(metavar="N", help="With --devices: as for `serve`.")] = None,
    queue: Annotated[int | None, Option(metavar="N", help="With --devices: as for `serve`.")] = None,
    out: Annotated[
        Path | None, Option(metavar="FILE", help="With --devices: for `run --plan`. Default: results/fleet.json.")
    ] = None,
) -> None:
    """Find the best cut and encoding for one device, or for many. It goes by measured times."""
    from optimizer import advice
    from optimizer.scenarios.files import find_profile
    from splitplan.client import trace_replay
    from splitplan.reports.advice_plots import replay_figure
    from splitplan.reports.advice_text import advice_line, ranking_grid, regime_grid, replay_grid, replay_record
    from splitplan.reports.figures import check_format, save, styled
    from splitplan.reports.profile_page import advice_figure

    check_format(plot)
    if (uplink_mbps is None) == (trace is None) and not (devices and trace is None):
        raise InputError("give either --uplink-mbps or --trace")
    shared: dict[str, Any] = {"shared_uplink": shared_uplink, "workers": workers, "batch": batch, "queue": queue}
    streams = {"deadline_ms": deadline_ms, "arrivals": arrivals}
    refuse_unless(devices is not None, "needs --devices, which may be 1", **shared, **streams, on_time=on_time, out=out)
    if devices is not None:
        from optimizer.scenarios.values import parse_share
        from splitplan.commands.fleet_advice import show_fleet_advice

        out = reserve(out or options.RESULTS_FOLDER / "fleet.json")
        energy = {"radio_power_w": radio_power_w, "radio_tail_w": radio_tail_w, "radio_tail_s": radio_tail_s}
        others = {"objective": objective != "latency", "interval_ms": interval_ms or None, "modem": modem, **energy}
        others["device_power_w"] = device_power_w != 1
        refuse_unless(False, "does not apply to --devices, which plans for answers on time", **others)
        if edge and edge[1:]:
            raise InputError("--devices plans for one server; give one --edge")
        links = {"uplink_mbps": uplink_mbps, "trace": trace, "trace_units": trace_units, "downlink_mbps": downlink_mbps}
        own = {"profile": find_profile(device_profile), "slowdown": device_slowdown, "rtt_ms": (rtt_ms or [0])[-1]}
        barred = {"max_accuracy_drop": max_accuracy_drop, "keep_input_private": keep_input_private}
        fleet = devices_from(devices, frame_rate_hz=frame_rate_hz, **streams, **links, **own, **barred)
        with located("--on-time"):
            shared |= {"edge_slowdown": (edge_slowdown or [1])[-1], "on_time": parse_share(on_time)}
        settings = {key: value for key, value in shared.items() if value is not None}
        server = find_profile(edge[0] if edge else device_profile)
        if edge is None and all(x.profile == server and x.slowdown == shared["edge_slowdown"] for x in fleet):
            terminal.note(_NO_FASTER)
        show_fleet_advice(fleet, server, settings, out, plot, json)
        return
    refuse_unless(trace is not None, "needs --trace", interval_ms=interval_ms or None)
    if trace and objective != "latency":
        raise InputError("--trace replays `run --cut auto`, which chooses by latency")
    recorded = options.load_trace(trace, trace_units)
    uplink_mbps = recorded.mean_mbps if recorded else uplink_mbps or 0
    names = edge or [device_profile]
    trips_ms, slowdowns = (
        _for_each("--rtt-ms", rtt_ms or [0], names),
        _for_each("--edge-slowdown", edge_slowdown or [1], names),
    )
    link = {"uplink_mbps": uplink_mbps, "downlink_mbps": downlink_mbps, "rtt_ms": trips_ms[0]}
    speeds = {"device_slowdown": device_slowdown, "edge_slowdown": slowdowns[0]}
    powers = {"device_power_w": device_power_w, "radio_power_w": radio_power_w, "modem": modem}
    powers |= {"radio_tail_w": radio_tail_w, "radio_tail_s": radio_tail_s, "frame_rate_hz": frame_rate_hz}
    powers = {key: value for key, value in powers.items() if value is not None}
    bars = {"max_accuracy_drop": max_accuracy_drop, "keep_input_private": keep_input_private}
    conditions = advice.Conditions.parse(link | speeds | powers | bars)
    on_device = find_profile(device_profile)
    servers = [
        advice.Server.parse(
            {
                "name": name + f" ({at + 1})" * (names.count(name) > 1),
                "profile": find_profile(name) if edge else on_device,
                "rtt_ms": trips_ms[at],
                "slowdown": slowdowns[at],
            }
        )
        for at, name in enumerate(names)
    ]
    result = advice.advise(on_device, servers if len(servers) > 1 else servers[0].profile, conditions, objective)
    if edge is None and device_slowdown == slowdowns[0]:
        terminal.note(_NO_FASTER)
    replayed = trace_replay.Replay.of(result, uplink_mbps, recorded, interval_ms) if recorded else None
    with styled():
        save(
            replay_figure(on_device, replayed) if replayed else advice_figure(on_device, None, conditions, result), plot
        )
    if json:
        best, ranking = result.ranking[0], [asdict(each) | {"latency_ms": each.latency_ms} for each in result.ranking]
        regimes = [
            {
                "from_mbps": a,
                "to_mbps": b if math.isfinite(b) else None,
                "cut": cut,
                "encoding": won.encoding,
                "server": won.server,
            }
            for (a, b, cut), won in zip(result.regimes, result.winners, strict=True)
        ]
        chosen = {"best": best.cut, "encoding": best.encoding, "server": best.server}
        traced = {"replay": replay_record(replayed)} if replayed else {}
        terminal.show_json({"objective": objective, **chosen, "ranking": ranking, "regimes": regimes, **traced})
    else:
        terminal.show(advice_line(on_device, result, uplink_mbps))
        terminal.show_table(ranking_grid(on_device, result, _CUTS_SHOWN))
        terminal.show_table(regime_grid(on_device, result))
        if replayed:
            switches = f"{len(replayed.requests):,} requests, with {replayed.switches:,} changes of cut or encoding"
            terminal.show(f"Over the trace's {replayed.trace.duration_s:,.0f} s: {switches}")
            terminal.show_table(replay_grid(on_device, replayed))
    terminal.wrote(plot)


def _for_each(flag: str, values: list[float], servers: list[str]) -> list[float]:
    if len(servers) == 1:
        return values[-1:]  # as with any flag that is repeated
    if len(values) not in (1, len(servers)):
        raise InputError(
            f"{flag} is given {len(values)} times for {len(servers)} servers; give it once, or once for each"
        )
    return values * (len(servers) // len(values))
