"""The plots of `advise --devices` and `advise --trace`."""

from itertools import pairwise

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from optimizer.fleets.schema import FleetPlan
from splitcore.profile import Profile
from splitplan.client.trace_replay import Replay
from splitplan.reports.advice_text import way_name
from splitplan.reports.figures import PALETTE, clipped, panels, wrapped

_LINES = {"advised": ("the advised mix", "o-"), "sending_input": ("all send the input", "s--")}
_LINES["on_device"] = "all stay on the device", "^:"

_RATE_STEPS = 240


def fleet_figure(plan: FleetPlan) -> Figure:
    (figure, (axes,)), fleet = panels(), plan.fleet
    counts = [point.devices for point in fleet.curve]
    for colour, (key, (label, style)) in zip(PALETTE, _LINES.items(), strict=False):
        if None not in (shares := [getattr(point, key) for point in fleet.curve]):
            axes.plot(counts, shares, style, color=colour, label=label, markersize=4)
    if fleet.on_time:
        axes.axhline(fleet.on_time, color="black", linewidth=0.6)
    axes.axvline(len(fleet.devices), color=PALETTE[3], linewidth=1, label=f"your {len(fleet.devices):,}")
    if fleet.most_devices:
        axes.axvline(fleet.most_devices, color=PALETTE[5], linewidth=1, label=f"the most: {fleet.most_devices:,}")
    axes.set(xlabel="Devices", ylabel="On time", ylim=(-0.03, 1.03), title=f"{clipped(plan.model)} on one server")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    figure.legend(loc="outside right center")
    return figure


def replay_figure(profile: Profile, replay: Replay) -> Figure:
    figure, (rate, choice, latency) = panels(3, columns=1, size=(10, 2.3))
    edges_s = np.linspace(0, replay.trace.duration_s, _RATE_STEPS + 1)
    rate.stairs([replay.trace.mbps(*span) for span in pairwise(edges_s)], edges_s, color=PALETTE[0])
    rate.set(ylabel="Uplink (Mbit/s)", title=f"{profile.model}: the cut follows the link")

    starts_s = [each.started_s for each in replay.requests]
    used = sorted({each.way: None for each in replay.requests}, key=lambda way: (way.encoding is None, way.device_ms))
    choice.plot(starts_s, [used.index(each.way) for each in replay.requests], ".", color=PALETTE[1], markersize=4)
    choice.set_yticks(range(len(used)), [wrapped(way_name(profile, way), 28) for way in used], size=8)
    choice.set_ylim(-0.5, len(used) - 0.5)

    latency.plot(starts_s, [each.latency_ms for each in replay.requests], color=PALETTE[5], linewidth=1, label="auto")
    fixed = f"the mean of the best fixed cut, {wrapped(way_name(profile, replay.means.best_fixed))}"
    latency.axhline(replay.means.best_fixed_ms, color="black", linestyle="--", linewidth=1, label=fixed)
    latency.set(xlabel="Time (s)", ylabel="Latency (ms)", ylim=(0, 1.25 * latency.get_ylim()[1]))
    latency.legend(loc="upper right", ncols=2)
    for axes in (rate, choice, latency):
        axes.set_xlim(0, replay.trace.duration_s)
    return figure
