"""Plots of replays."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from optimizer.plans.over_time.schema import Replay
from optimizer.problems.costs.evaluator import STAGES
from optimizer.problems.problem import Problem
from optimizer.replay.world.movement import movement_of
from splitplan.reports.drawing import PALETTE, legend, log_scale, panels, solver_colours
from splitplan.reports.networks.maps import draw_sites, on_map

_TRACK_POINTS, _MOST_TRACKS = 200, 2_000
_LATENESS = "plasma"


def _series(result: Replay, name: str) -> np.ndarray:
    """NaN where no request arrived."""
    return np.array([getattr(moment, name) for moment in result.timeline], float)


def _over_time(axes: Axes, result: Replay, label: str) -> None:
    axes.axvspan(0, result.warm_up_s, color="#eeeeee", zorder=0)
    axes.set(xlabel="Time of arrival (s); the warm-up is grey", ylabel=label, xlim=(0, result.seconds))


def timeline_figure(results: Sequence[Replay]) -> Figure:
    """One replay also shows its 95th percentile and its dropped share."""
    figure, (latency, lateness) = panels(2, columns=1, size=(10, 3))
    colours, entries = solver_colours([result.solver for result in results]), {}
    for result in results:
        times_s, colour = _series(result, "time_s"), colours[result.solver]
        style: dict[str, Any] = {"color": colour, "marker": ".", "markersize": 3}
        (entries[result.solver],) = latency.plot(times_s, _series(result, "mean_latency_ms"), **style)
        lateness.plot(times_s, 100 * _series(result, "late_share"), **style)
    if len(results) == 1:
        (entries["95th percentile"],) = latency.plot(times_s, _series(result, "p95_latency_ms"), ":", color=colour)
        (entries["dropped"],) = lateness.plot(times_s, 100 * _series(result, "dropped_share"), "--", color="black")
    _over_time(latency, results[0], "Mean latency (ms)")
    _over_time(lateness, results[0], "Late (%)")
    if latency.dataLim.ymax > 10 * latency.dataLim.ymin > 0:
        log_scale(latency, "y")
    else:
        latency.set_ylim(bottom=0)
    lateness.set_ylim(bottom=0)
    latency.set(title="Latency and late share over time", xlabel="")
    legend(figure, entries)
    return figure


def queues_figure(result: Replay) -> Figure:
    figure, (axes,) = panels(size=(10, 3.4))
    times_s, entries = _series(result, "time_s"), {}
    for stage, colour in zip(STAGES, PALETTE, strict=False):
        waiting = [moment.waiting[stage] for moment in result.timeline]
        (entries[stage],) = axes.plot(times_s, waiting, color=colour, marker=".", markersize=3)
    _over_time(axes, result, "Requests waiting, all users")
    axes.set_ylim(bottom=0)
    axes.set_title(f"{result.solver}: the queues")
    legend(figure, entries)
    return figure


def tracks_figure(problem: Problem, result: Replay) -> Figure:
    """For a problem whose users have places."""
    figure, (axes,) = panels(size=(10, 6.5))
    movement = movement_of(problem, result.seed)
    late = 100 * np.array([user.late_share for user in result.users], float)
    shown = np.flatnonzero(np.isfinite(late))
    shown = shown[:: -(-len(shown) // _MOST_TRACKS)]
    tracks_m = np.stack([movement.places_m(t)[shown] for t in np.linspace(0, result.seconds or 0, _TRACK_POINTS)], 1)
    tracks = on_map(axes, problem, tracks_m.reshape(-1, 2)).reshape(tracks_m.shape)
    scale = Normalize(0, max(late[shown].max(), 1))
    axes.add_collection(LineCollection(list(tracks), array=late[shown], cmap=_LATENESS, norm=scale, linewidths=0.7))
    size = float(np.clip(6_000 / len(shown), 3, 30))
    x, y = tracks[:, -1].T
    ends = axes.scatter(x, y, s=size, c=late[shown], cmap=_LATENESS, norm=scale, linewidths=0, zorder=2)
    figure.colorbar(ends, label="The user's late requests (%)", shrink=0.7)
    draw_sites(axes, problem).set_zorder(3)
    some = f" of {len(shown):,} users" * bool(len(shown) < np.isfinite(late).sum())
    axes.set_title(f"{result.solver}: the tracks{some}, each ending in a dot, and the APs")
    return figure
