"""The plot of `advise --trace`."""

from itertools import pairwise

import numpy as np
from matplotlib.figure import Figure

from splitcore.profile import Profile
from splitplan.reports.drawing import PALETTE, panels, wrapped
from splitplan.reports.models.advice_text import way_name
from splitplan.runtime.device_side.replay import Replay

_RATE_STEPS = 240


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
