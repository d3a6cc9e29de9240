"""The plots of `advise`: for one link, for `--devices` and for `--trace`."""

from itertools import pairwise

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from optimizer.advice import Advice, Conditions, score_per_byte
from optimizer.fleets.schema import FleetPlan
from splitcore.profile import Profile
from splitplan.client.trace_replay import TraceReplay, mean_ms
from splitplan.reports.advice_text import named, option_name
from splitplan.reports.figures import PALETTE, clipped, legend, log_scale, panels, wrapped

_LINES = {"advised": ("the advised mix", "o-"), "sending_input": ("all send the input", "s--")}
_LINES["on_device"] = "all stay on the device", "^:"
_RATE_STEPS = 240


def advice_figure(device: Profile, conditions: Conditions, advice: Advice) -> Figure:
    marks_mbps = [conditions.uplink_mbps, *(start for start, _, _ in advice.regimes if start)]
    rates_mbps = np.geomspace(min(marks_mbps) / 5, max(marks_mbps) * 5, 120)
    per_byte = np.array([score_per_byte(advice.goal, conditions, mbps) for mbps in rates_mbps])
    dearer = per_byte - score_per_byte(advice.goal, conditions, conditions.uplink_mbps)
    scores = np.array([each.score(advice.goal) + dearer * each.upload_bytes for each in advice.ranking]).T
    figure, (axes,) = panels(size=(9, 4.6))
    others = axes.plot(rates_mbps, scores, color="#cccccc", linewidth=0.7)
    entries = {}
    for index, ((start_mbps, _, cut), winner) in enumerate(zip(advice.regimes, advice.winners, strict=True)):
        colour = PALETTE[index % len(PALETTE)]
        label = "all on the device" if cut == device.cuts[-1].name else named(device, winner)
        (entries[label],) = axes.plot(rates_mbps, scores[:, advice.ranking.index(winner)], color=colour, linewidth=2)
        if start_mbps:
            axes.axvline(start_mbps, color=colour, linestyle=":", linewidth=1)
    entries["other cuts"] = others[0]
    (entries["your link"],) = axes.plot(conditions.uplink_mbps, advice.ranking[0].score(advice.goal), "ko")
    best = scores.min(axis=1)
    if best.min() > 0:
        axes.set_ylim(best.min() / 1.5, best.max() * 5)
        log_scale(axes, "y")
    log_scale(axes, "x")
    y_label = "Latency (ms)" if advice.goal == "latency" else "Device energy (J)"
    axes.set(xlabel="Uplink (Mbit/s)", ylabel=y_label, title=f"{device.model}: the best cut at each link rate")
    legend(figure, entries)
    return figure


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
    servers = "one server" if fleet.servers == 1 else f"{fleet.servers:,} servers"
    axes.set(xlabel="Devices", ylabel="On time", ylim=(-0.03, 1.03), title=f"{clipped(plan.model)} on {servers}")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    figure.legend(loc="outside right center")
    return figure


def replay_figure(profile: Profile, replay: TraceReplay) -> Figure:
    figure, (rate, choice, latency) = panels(3, columns=1, size=(10, 2.3))
    edges_s = np.linspace(0, replay.trace.duration_s, _RATE_STEPS + 1)
    rate.stairs([replay.trace.mbps(*span) for span in pairwise(edges_s)], edges_s, color=PALETTE[0])
    rate.set(ylabel="Uplink (Mbit/s)", title=f"{profile.model}: the cut follows the link")

    starts_s = [each.started_s for each in replay.auto]
    used = sorted({each.option: None for each in replay.auto}, key=lambda x: (x.encoding is None, x.device_ms))
    choice.plot(starts_s, [used.index(each.option) for each in replay.auto], ".", color=PALETTE[1], markersize=4)
    choice.set_yticks(range(len(used)), [wrapped(option_name(*x.key, profile.encoding), 28) for x in used], size=8)
    choice.set_ylim(-0.5, len(used) - 0.5)

    latency.plot(starts_s, [each.latency_ms for each in replay.auto], color=PALETTE[5], linewidth=1, label="auto")
    name = option_name(*replay.best_fixed[0].option.key, profile.encoding)
    fixed = f"the mean of the best fixed cut, {wrapped(name)}"
    latency.axhline(mean_ms(replay.best_fixed), color="black", linestyle="--", linewidth=1, label=fixed)
    latency.set(xlabel="Time (s)", ylabel="Latency (ms)", ylim=(0, 1.25 * latency.get_ylim()[1]))
    latency.legend(loc="upper right", ncols=2)
    for axes in (rate, choice, latency):
        axes.set_xlim(0, replay.trace.duration_s)
    return figure
