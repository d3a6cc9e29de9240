"""Plots of one model: its cuts, and the best of them for each link rate."""

import numpy as np
from matplotlib.figure import Figure

from optimizer.advice import Advice, Conditions, predict
from splitcore.profile import Profile
from splitplan.reports.drawing import PALETTE, clipped, legend, log_scale, panels

_MOST_LABELS = 45


def cuts_figure(profile: Profile) -> Figure:
    cuts = profile.cuts
    series: dict[str, list[float]] = {
        "MFLOP on the device": [cut.device_flops / 1e6 for cut in cuts],
        "Bytes sent": [cut.upload_bytes for cut in cuts],
    }
    if profile.timing:
        series["ms on the device"] = [cut.device_time_ms or 0 for cut in cuts]
    figure, axes = panels(len(series), columns=1, size=(10, 2.4))
    for panel, (label, values), colour in zip(axes, series.items(), PALETTE, strict=False):
        panel.bar(range(len(cuts)), values, color=colour)
        panel.set(ylabel=label, xticks=[])
    if cuts[0].upload_bytes:
        axes[1].axhline(cuts[0].upload_bytes, color="black", linestyle="--", linewidth=1, label="the input")
        axes[1].set_ylim(bottom=min(cut.upload_bytes for cut in cuts if cut.upload_bytes) / 3)
        log_scale(axes[1], "y")
        axes[1].legend(loc="upper right")
    shown = range(0, len(cuts), 1 + len(cuts) // _MOST_LABELS)
    axes[-1].set_xticks(shown, [clipped(cuts[index].name, 24) for index in shown], rotation=60, ha="right", size=8)
    axes[0].set_title(f"{profile.model}: work and data at each cut")
    return figure


def advice_figure(device: Profile, edge: Profile | None, conditions: Conditions, advice: Advice) -> Figure:
    marks_mbps = [conditions.uplink_mbps, *(start for start, _, _ in advice.regimes if start)]
    rates_mbps = np.geomspace(min(marks_mbps) / 5, max(marks_mbps) * 5, 120)
    at_rates = [predict(device, edge, conditions.model_copy(update={"uplink_mbps": rate})) for rate in rates_mbps]
    scores = np.array([[each.score(advice.goal) for each in predictions] for predictions in at_rates])
    figure, (axes,) = panels(size=(9, 4.6))
    others = axes.plot(rates_mbps, scores, color="#cccccc", linewidth=0.7)
    entries = {}
    for index, (start_mbps, _, cut) in enumerate(advice.regimes):
        colour = PALETTE[index % len(PALETTE)]
        label = "all on the device" if cut == device.cuts[-1].name else cut
        (entries[label],) = axes.plot(rates_mbps, scores[:, device.cut_index(cut)], color=colour, linewidth=2)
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
