import math
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from splitplan import terminal
from splitplan.commands import options
from splitplan.reports.grid import Grid, figure

_CUTS_SHOWN = 5


def advise(
    device_profile: Annotated[str, Argument(help="A profile made on the device: its path, or the model's name.")],
    uplink_mbps: Annotated[float, Option(help="The link's upload rate.")],
    edge: Annotated[str | None, Option(metavar="PROFILE", help="The same model, profiled on the edge.")] = None,
    rtt_ms: Annotated[float, Option(help="The link's round-trip time.")] = 0,
    downlink_mbps: Annotated[float | None, Option(help="Default: the result takes only the round trip.")] = None,
    objective: Annotated[str, Option(metavar="NAME", help="latency, or the device's energy.")] = "latency",
    device_slowdown: Annotated[float, Option(help="Multiply the device's times by this.")] = 1,
    edge_slowdown: Annotated[float, Option(help="Multiply the edge's times by this.")] = 1,
    device_power_w: Annotated[float, Option(help="The device's power while computing.")] = 1,
    radio_power_w: Annotated[float, Option(help="The device's power while sending.")] = 1,
    plot: Annotated[Path, Option(metavar="FILE", help="As .png, .svg or .pdf.")] = options.RESULTS_FOLDER
    / "advice.png",
    json: options.Json = False,
) -> None:
    """The best cut for one device and one link, from measured times."""
    from optimizer import advice
    from optimizer.scenarios.loading import find_profile
    from splitplan.reports.drawing import save, styled
    from splitplan.reports.profile_plots import advice_figure

    link = {"uplink_mbps": uplink_mbps, "downlink_mbps": downlink_mbps, "rtt_ms": rtt_ms}
    speeds = {"device_slowdown": device_slowdown, "edge_slowdown": edge_slowdown}
    conditions = advice.Conditions.parse(
        link | speeds | {"device_power_w": device_power_w, "radio_power_w": radio_power_w}
    )
    on_device, on_edge = find_profile(device_profile), find_profile(edge) if edge else None
    result = advice.advise(on_device, on_edge, conditions, objective)
    if edge is None and device_slowdown == edge_slowdown:
        terminal.note("Without --edge or --device-slowdown, the edge is taken to be no faster than the device.")
    with styled():
        save(advice_figure(on_device, on_edge, conditions, result), plot)

    def named(cut: str) -> str:
        return cut + " (all on the device)" * (cut == on_device.cuts[-1].name)

    if json:
        ranking = [asdict(each) | {"latency_ms": each.latency_ms} for each in result.ranking]
        regimes = [{"from_mbps": a, "to_mbps": b if math.isfinite(b) else None, "cut": c} for a, b, c in result.regimes]
        terminal.show_json({"objective": objective, "best": ranking[0]["cut"], "ranking": ranking, "regimes": regimes})
    else:
        terminal.show(f"Best cut for {objective} at {uplink_mbps:g} Mbit/s: {named(result.ranking[0].cut)}")
        rows = [
            [named(each.cut), f"{each.upload_bytes:,}"]
            + [figure(value) for value in (each.device_ms, each.transfer_ms, each.edge_ms, each.latency_ms)]
            + [figure(each.device_energy_j * 1e3)]
            for each in result.ranking[:_CUTS_SHOWN]
        ]
        terminal.show_table(
            Grid(["Cut", "Bytes", "Device ms", "Transfer ms", "Edge ms", "Total ms", "Device mJ"], rows)
        )
        rows = [[named(cut), figure(a), figure(b) if math.isfinite(b) else "any"] for a, b, cut in result.regimes]
        terminal.show_table(Grid(["Best cut", "From Mbit/s", "To Mbit/s"], rows))
    terminal.wrote(plot)
