"""Plots of one model, its cuts and its encodings; and the page of `profile --report`."""

import re
from collections import defaultdict
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from optimizer.advice import Advice, Conditions, score_per_byte
from splitcore.crossings import sends_input
from splitcore.profile import Profile
from splitplan.reports.advice_text import named
from splitplan.reports.figures import PALETTE, clipped, legend, log_scale, panels, styled
from splitplan.reports.page import Section, Tile, write_page
from splitplan.reports.profile_text import batch_grid, encoding_grid, layer_grid, metric, profile_facts

_MOST_LABELS, _POINTS_SHOWN = 45, 10
_LONGEST_NAME, _INCHES_A_LETTER = 100, 0.055
_FAMILIES = ("learned", "webp", "jpeg", "float", "int", "avif")


def cuts_figure(profile: Profile) -> Figure:
    cuts = profile.cuts
    series: dict[str, list[float]] = {
        "MFLOP on the device": [cut.device_flops / 1e6 for cut in cuts],
        "Bytes sent": [cut.upload_bytes for cut in cuts],
    }
    if not profile.has_flops:
        del series["MFLOP on the device"]
    if profile.timing or not profile.has_flops:
        series["ms on the device"] = [cut.device_time_ms or 0 for cut in cuts]
    figure, axes = panels(len(series), columns=1, size=(10, 2.4))
    for panel, (label, values), colour in zip(axes, series.items(), PALETTE, strict=False):
        panel.bar(range(len(cuts)), values, color=colour)
        panel.set(ylabel=label, xticks=[])
    if cuts[0].upload_bytes:
        sent = axes[list(series).index("Bytes sent")]
        sent.axhline(cuts[0].upload_bytes, color="black", linestyle="--", linewidth=1, label="the input")
        sent.set_ylim(bottom=min(cut.upload_bytes for cut in cuts if cut.upload_bytes) / 3)
        log_scale(sent, "y")
        sent.legend(loc="upper right")
    shown = range(0, len(cuts), 1 + len(cuts) // _MOST_LABELS)
    names = [clipped(cuts[index].name, _LONGEST_NAME) for index in shown]  # a second line would run into the next name
    axes[-1].set_xticks(shown, names, rotation=60, ha="right", rotation_mode="anchor", size=8)
    figure.set_figheight(figure.get_figheight() + _INCHES_A_LETTER * max(map(len, names)))
    axes[0].set_title(f"{profile.model}: work and data at each cut")
    return figure


def has_tradeoff(profile: Profile) -> bool:
    return profile.accuracy is not None and any(cut.encodings for cut in profile.cuts)


def tradeoff_figure(profile: Profile) -> Figure:
    """Bytes against accuracy, for a profile that `has_tradeoff`."""
    figure, (axes,) = panels(size=(10, 4.8))
    legend(figure, draw_tradeoff(axes, profile))
    axes.set_title(f"{profile.model}: bytes against accuracy; a larger mark has more of the model on the device")
    return figure


def draw_tradeoff(axes: Axes, profile: Profile) -> dict[str, Any]:
    """Returns the legend's entries. A family of encodings is named up to its dash, and has its colour in every plot."""
    whole, families = profile.cuts[-1], defaultdict(list)
    for cut in profile.cuts[:-1]:
        share = (
            cut.device_flops / whole.device_flops
            if profile.has_flops
            else (cut.device_time_ms or 0) / (whole.device_time_ms or 1)
        )
        for way in cut.encodings:
            accuracy = profile.accuracy if way.accuracy is None and way.lossless else way.accuracy
            if accuracy is not None and way.upload_bytes:
                where = "the input" if sends_input(profile, cut) else "inside"
                families[f"{re.split(r'[-_]|(?=[0-9])', way.name)[0] or way.name}, {where}"].append(
                    (way.upload_bytes, 100 * accuracy, share)
                )
    entries: dict[str, Any] = {}
    colours = dict(zip(dict.fromkeys([*_FAMILIES, *(label.rpartition(",")[0] for label in families)]), cycle(PALETTE)))
    for label, points in sorted(families.items()):
        colour = colours[label.rpartition(",")[0]]
        size_bytes, top1, share = np.transpose(points)
        marker = "o" if label.endswith("input") else "^"
        entries[label] = axes.scatter(
            size_bytes, top1, s=25 + 90 * share, color=colour, marker=marker, alpha=0.8, linewidths=0
        )
    unsplit = 100 * (profile.accuracy or 0)
    entries["unsplit"] = axes.axhline(unsplit, color="black", linestyle="--", linewidth=1)
    entries["one point less"] = axes.axhline(unsplit - 1, color="black", linestyle=":", linewidth=1)
    if profile.cuts[0].upload_bytes:
        entries["the raw input"] = axes.axvline(profile.cuts[0].upload_bytes, color="#777777", linewidth=1)
    axes.set_ylim(max(axes.get_ylim()[0], unsplit - _POINTS_SHOWN), unsplit + 1)
    axes.set_xscale("log")  # so that the limits are found on that scale
    log_scale(axes, "x")
    axes.set(xlabel="Bytes sent", ylabel=f"{metric(profile)} (%)")
    return entries


def advice_figure(device: Profile, edge: Profile | None, conditions: Conditions, advice: Advice) -> Figure:
    """The advice holds all that is needed of `edge`."""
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


def write_profile_page(path: Path, profile: Profile) -> None:
    with styled():
        figures = {"FLOPs and bytes per cut": cuts_figure(profile)}
        if has_tradeoff(profile):
            figures["Bytes against accuracy"] = tradeoff_figure(profile)
        summary = Section("Summary", tiles=_tiles(profile), facts=profile_facts(profile))
        cuts = Section("Cuts", figures=figures)
        grids = {"Encodings": encoding_grid(profile), "Batches": batch_grid(profile)}
        measured = [Section(title, grid=grid) for title, grid in grids.items() if grid.rows]
        layers = Section("Layers", grid=layer_grid(profile))
        write_page(path, f"Profile of {profile.model}", [summary, cuts, *measured, layers])


def _tiles(profile: Profile) -> list[Tile]:
    counts = {"MACs": profile.macs, "FLOPs": profile.cuts[-1].device_flops, "Parameters": profile.parameters}
    short = EngFormatter(places=1)
    tiles = [Tile(label, short(count), f"{count:,}") for label, count in counts.items() if count is not None]
    return [*tiles, Tile("Cuts", f"{len(profile.cuts):,}", f"Tensors are sent as {profile.encoding}")]
