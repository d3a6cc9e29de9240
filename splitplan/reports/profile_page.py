"""The page of `profile --report`, and its plots of a model's cuts and encodings."""

import re
from collections import defaultdict
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from splitcore.profile import Profile
from splitcore.split_option import sends_input
from splitplan.reports.figures import PALETTE, clipped, legend, log_scale, panels, styled
from splitplan.reports.page import Section, Tile, write_page
from splitplan.reports.profile_text import batch_grid, encoding_grid, layer_grid, leakage_grid, metric, profile_facts

_MOST_LABELS, _POINTS_SHOWN = 45, 10
_LONGEST_NAME, _INCHES_A_LETTER = 100, 0.055
_FAMILIES = ("learned", "webp", "jpeg", "float", "int", "avif")


def write_profile_page(path: Path, profile: Profile) -> None:
    with styled():
        figures = {"FLOPs and bytes per cut": cuts_figure(profile)}
        if has_tradeoff(profile):
            figures["Bytes against accuracy"] = tradeoff_figure(profile)
        summary = Section("Summary", tiles=_tiles(profile), facts=profile_facts(profile))
        cuts = Section("Cuts", figures=figures)
        grids = {"Encodings": encoding_grid(profile), "Leakage": leakage_grid(profile), "Batches": batch_grid(profile)}
        measured = [Section(title, grid=grid) for title, grid in grids.items() if grid.rows]
        layers = Section("Layers", grid=layer_grid(profile))
        write_page(path, f"Profile of {profile.model}", [summary, cuts, *measured, layers])


def _tiles(profile: Profile) -> list[Tile]:
    counts = {"MACs": profile.macs, "FLOPs": profile.cuts[-1].device_flops, "Parameters": profile.parameters}
    short = EngFormatter(places=1)
    tiles = [Tile(label, short(count), f"{count:,}") for label, count in counts.items() if count is not None]
    return [*tiles, Tile("Cuts", f"{len(profile.cuts):,}", f"Tensors are sent as {profile.encoding}")]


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
    """For a profile that `has_tradeoff`. A family of encodings is named up to its dash, and keeps its colour."""
    figure, (axes,) = panels(size=(10, 4.8))
    whole, families = profile.cuts[-1], defaultdict(list)
    for cut in profile.cuts[:-1]:
        share = (
            cut.device_flops / whole.device_flops
            if profile.has_flops
            else (cut.device_time_ms or 0) / (whole.device_time_ms or 1)
        )
        for coded in cut.encodings:
            accuracy = profile.accuracy if coded.accuracy is None and coded.lossless else coded.accuracy
            if accuracy is not None and coded.upload_bytes:
                where = "the input" if sends_input(profile, cut) else "inside"
                family = re.split(r"[-_]|(?=[0-9])", coded.name)[0] or coded.name
                families[f"{family}, {where}"].append((coded.upload_bytes, 100 * accuracy, share))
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
    axes.set_title(f"{profile.model}: bytes against accuracy; a larger mark has more of the model on the device")
    legend(figure, entries)
    return figure
