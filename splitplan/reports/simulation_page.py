"""The pages of `simulate --report`, for Monte Carlo and for a replay, with their plots."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from optimizer.costs.evaluator import STAGES
from optimizer.plans.monte_carlo import Simulation
from optimizer.plans.replay_schema import Replay
from optimizer.problems.problem import Problem
from optimizer.replay.mobility import movement_of
from splitplan.reports import simulation_text as text
from splitplan.reports.figures import PALETTE, legend, log_scale, panels, solver_colours, styled
from splitplan.reports.page import Section, write_page
from splitplan.reports.plan_plots import draw_sites, on_map

_TRACK_POINTS, _MOST_TRACKS = 200, 2_000
_LATENESS = "plasma"
_USERS_SHOWN = 20


def write_simulation_page(path: Path, problem: Problem, result: Replay | Simulation) -> None:
    with styled():
        if isinstance(result, Replay):
            title, users = (
                f"{len(result.users):,} users over {result.seconds:g} s",
                text.latest_users(result, _USERS_SHOWN),
            )
            summary = Section(
                "The snapshot, and over time", text.replay_lines(result), text.planned_against_replayed(result)
            )
            sections = [summary, over_time_section(problem, [result])]
        else:
            title, users = (
                f"Simulation of a plan for {problem.users:,} users",
                text.riskiest_users(result, _USERS_SHOWN),
            )
            figures = {
                "The latency distribution": distribution_figure(result),
                "Each user, planned against simulated": users_figure(result),
            }
            lines, grid = text.simulation_lines(problem, result), text.planned_against_simulated(result)
            sections = [Section("Planned and simulated", lines, grid, figures)]
        write_page(path, title, [*sections, Section("The users most often late", grid=users)])


def over_time_section(problem: Problem, results: Sequence[Replay]) -> Section:
    """The cheapest is shown in detail."""
    best = min(results, key=lambda result: result.cost)
    figures = {"Latency and late share over time": timeline_figure(results), "The queues": queues_figure(best)}
    if not np.isnan(problem.places_m).any():
        figures["The tracks on the map"] = tracks_figure(problem, best)
    return Section("Over time", [f"{best.solver}: {text.late_stage_line(best)}"], text.stage_grid(best), figures)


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
    """For a problem whose users have positions."""
    figure, (axes,) = panels(size=(10, 6.5))
    movement = movement_of(problem, result.seed)
    late = 100 * np.array([user.late_share for user in result.users], float)
    shown = np.flatnonzero(np.isfinite(late))
    shown = shown[:: math.ceil(len(shown) / _MOST_TRACKS)]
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


def distribution_figure(result: Simulation) -> Figure:
    figure, (axes,) = panels(size=(10, 4.2))
    percents, simulated_ms = np.array(result.latency_percentiles_ms).T
    planned_ms = np.percentile([user.planned_latency_ms for user in result.users], percents)
    curves = {"planned": planned_ms, "simulated": simulated_ms}
    entries = {
        label: axes.plot(values_ms, 100 - percents, color=colour)[0]
        for (label, values_ms), colour in zip(curves.items(), PALETTE, strict=False)
    }
    log_scale(axes, "y")
    if simulated_ms[-1] > 5 * simulated_ms[0] > 0:
        log_scale(axes, "x")
    axes.set(xlabel="Latency (ms)", ylabel="Answers that take longer (%)", title="The latency distribution")
    legend(figure, entries)
    return figure


def users_figure(result: Simulation) -> Figure:
    figure, (latency, lateness) = panels(2, size=(5, 4.2))
    keys = "deadline_ms", "planned_latency_ms", "mean_latency_ms", "p95_latency_ms", "late_chance"
    deadline_ms, planned_ms, mean_ms, p95_ms, chance = np.array([[getattr(u, k) for u in result.users] for k in keys])
    size = float(np.clip(8_000 / len(chance), 2, 30))
    for label, values_ms, colour in (("95th percentile", p95_ms, PALETTE[2]), ("mean", mean_ms, PALETTE[0])):
        latency.scatter(planned_ms, values_ms, s=size, color=colour, linewidths=0, label=label)
    ends_ms = [planned_ms.min(), planned_ms.max()]
    latency.plot(ends_ms, ends_ms, "k--", linewidth=0.8, label="as planned")
    if p95_ms.max() > 5 * np.median(p95_ms) > 0:
        log_scale(latency, "y")
    latency.set(xlabel="Planned latency (ms)", ylabel="Simulated latency (ms)", title="Planned against simulated")
    latency.legend()
    lateness.scatter(100 * planned_ms / deadline_ms, 100 * chance, s=size, color=PALETTE[1], linewidths=0)
    lateness.set(xlabel="Planned latency (% of deadline)", ylabel="Chance of being late (%)", title="Slack and risk")
    return figure
