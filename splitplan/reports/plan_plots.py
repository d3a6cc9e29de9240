"""Plots and maps of plans."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from optimizer.costs.evaluator import STAGES, evaluate
from optimizer.plans.conversion import to_decision
from optimizer.plans.schema import Plan
from optimizer.problems.problem import Problem
from optimizer.radio.geography import degrees_of, middle_of
from splitplan.reports.figures import PALETTE, legend, log_scale, panels, solver_colours, wrapped
from splitplan.reports.plan_text import users_by_cut

_SITES_NAMED = 20
_GOLDEN_FRACTION = 0.618034  # its multiples spread evenly over 0 to 1
_CUT_COLOURS = [colour for colour in PALETTE if colour != "#777777"]


def on_map(axes: Axes, problem: Problem, places_m: np.ndarray) -> np.ndarray:
    """Set the axes to the sites' units, metres or degrees, and give these positions in them."""
    if problem.site_table is None or problem.site_table.degrees is None:
        axes.set(xlabel="x (m)", ylabel="y (m)")
        axes.set_aspect("equal", adjustable="datalim")
        return places_m
    origin = middle_of(problem.site_table.degrees)
    axes.set(xlabel="Longitude", ylabel="Latitude")
    axes.set_aspect(1 / max(np.cos(np.radians(origin[0])), 0.01), adjustable="datalim")
    axes.ticklabel_format(useOffset=False)
    return degrees_of(places_m, origin)[:, ::-1]


def draw_sites(axes: Axes, problem: Problem) -> PathCollection:
    sites, names = on_map(axes, problem, problem.sites_m), problem.site_table and problem.site_table.names
    for name, (x, y) in zip(names if names and problem.aps <= _SITES_NAMED else [], sites, strict=False):
        axes.annotate(wrapped(name, 18), (x, y), xytext=(5, 5), textcoords="offset points", size=8)
    size = float(np.clip(3_000 / problem.aps, 8, 90))
    return axes.scatter(
        sites[:, 0], sites[:, 1], s=size, c="black", marker="^", edgecolors="white", linewidths=size / 90
    )


def _scatter_by_cut(axes: Axes, plan: Plan, x: np.ndarray, y: np.ndarray) -> dict[str, Any]:
    groups = list(users_by_cut(plan).items())
    if len(groups) > len(_CUT_COLOURS):
        rare = [user for _, members in groups[len(_CUT_COLOURS) - 1 :] for user in members]
        groups[len(_CUT_COLOURS) - 1 :] = [("other cuts", rare)]
    size = float(np.clip(12_000 / len(x), 2, 30))
    return {
        f"{label} ({len(members):,})": axes.scatter(x[members], y[members], s=size, color=colour, linewidths=0)
        for (label, members), colour in zip(groups, _CUT_COLOURS, strict=False)
    }


def cell_map(problem: Problem, plan: Plan) -> Figure:
    figure, (axes,) = panels(size=(10, 5.2))
    ap = np.array([user.ap for user in plan.users])
    if np.isnan(problem.places_m).any():  # given gains do not say where a user is
        gain_db = 10 * np.log10(np.maximum(problem.at(problem.channels.mean_gain, ap), 1e-40))
        spread = (np.arange(problem.users) * _GOLDEN_FRACTION % 1 - 0.5) * 0.7
        entries = _scatter_by_cut(axes, plan, ap + spread, gain_db)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        axes.set(xlabel="AP", ylabel="Mean gain to the AP (dB)")
    else:
        entries = _draw_places(axes, problem, plan, ap)
    axes.set_title(f"{plan.solver}: the cells, coloured by cut")
    legend(figure, entries)
    return figure


def _draw_places(axes: Axes, problem: Problem, plan: Plan, ap: np.ndarray) -> dict[str, Any]:
    sites, places = on_map(axes, problem, problem.sites_m), on_map(axes, problem, problem.places_m)
    entries = _scatter_by_cut(axes, plan, *places.T)
    entries["AP"] = draw_sites(axes, problem)
    if (moved := ap != problem.ap).any():
        lines = LineCollection(
            list(np.stack([places[moved], sites[ap[moved]]], axis=1)), colors="#999999", linewidths=0.5, zorder=0.9
        )
        entries[f"not the strongest AP ({moved.sum():,})"] = axes.add_collection(lines)
    return entries


def deadline_figure(problem: Problem, plan: Plan) -> Figure:
    figure, (axes,) = panels(size=(10, 4.5))
    deadline_ms, latency_ms = problem.deadline_s * 1e3, np.array([user.latency_ms for user in plan.users])
    entries = _scatter_by_cut(axes, plan, deadline_ms, latency_ms)
    ends_ms = np.linspace(0.95 * deadline_ms.min(), 1.05 * deadline_ms.max())
    (entries["late above this line"],) = axes.plot(ends_ms, ends_ms, "k--", linewidth=0.8)
    if np.nanmax(latency_ms, initial=0) > 5 * np.nanmedian(latency_ms) > 0:
        log_scale(axes, "y")  # a few stragglers must not flatten the rest
    axes.set(xlabel="Deadline (ms)", ylabel="Latency (ms)", title=f"{plan.solver}: latency against deadline")
    legend(figure, entries)
    return figure


def stages_figure(problem: Problem, plans: Sequence[Plan]) -> Figure:
    outcomes = [evaluate(problem, to_decision(problem, plan)) for plan in plans]
    figure, axes = panels(2, size=(5, 1.6 + 0.35 * len(plans)))
    entries = {}
    totals = {
        "Mean time (ms)": np.array([outcome.stage_s.mean(axis=1) * 1e3 for outcome in outcomes]),
        "Mean energy (J)": np.array([outcome.stage_j.mean(axis=1) for outcome in outcomes]),
    }
    for panel, (label, means) in zip(axes, totals.items(), strict=True):
        for index, stage in enumerate(STAGES):
            left = means[:, :index].sum(axis=1)
            entries[stage] = panel.barh(range(len(plans)), means[:, index], left=left, color=PALETTE[index])
        panel.xaxis.set_major_locator(MaxNLocator(5))
        panel.set(xlabel=label, yticks=[], ylim=(len(plans) - 0.4, -0.6))
    axes[0].set_yticks(range(len(plans)), [wrapped(plan.solver) for plan in plans])
    figure.suptitle("Where time and energy go" + " in the snapshot" * bool(problem.traffic))
    legend(figure, entries)
    return figure


def convergence_figure(plans: Sequence[Plan]) -> Figure:
    """For plans that have a `convergence`."""
    figure, axes = panels(len(plans), size=(10 / min(len(plans), 3), 4))
    for panel, plan in zip(axes, plans, strict=True):
        steps = np.arange(1, len(plan.convergence) + 1)
        panel.plot(steps, plan.convergence, ".", color=PALETTE[1], label="candidate")
        panel.step(steps, np.minimum.accumulate(plan.convergence), where="post", color=PALETTE[0], label="best so far")
        if plan.lower_bound and not plan.predicted:
            panel.axhline(plan.lower_bound, color="black", linestyle="--", linewidth=1, label="lower bound")
        stages = ["cut"] * bool(plan.cut_trials) + ["annealing round"] * (len(steps) > len(plan.cut_trials))
        panel.set(
            xlabel=", then ".join(stages).capitalize(),
            ylabel="Predicted cost over time" if plan.predicted else "Exact cost",
        )
        panel.set_title(f"{plan.solver}: convergence")
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes[0].legend()
    return figure


def comparison_figure(plans: Sequence[Plan]) -> Figure:
    summaries = [plan.summary for plan in plans if plan.summary]
    series = {
        "Cost (lower is better)": [plan.cost for plan in plans],
        "Speed-up": [summary.speedup for summary in summaries],
        "Energy reduction": [summary.energy_reduction for summary in summaries],
        "Late (%)": [100 * summary.late_share for summary in summaries],
    }
    if expected := [plan.expected for plan in plans if plan.expected and not plan.snapshot]:
        series["Expected cost"] = [each.cost for each in expected]
        series["Expected late (%)"] = [100 * each.late_share for each in expected]
    colours = solver_colours([plan.solver for plan in plans])
    figure, axes = panels(len(series), columns=len(series), size=(2.6, 1 + 0.33 * len(plans)))
    for panel, (title, values) in zip(axes, series.items(), strict=True):
        bars = panel.barh(range(len(plans)), values, color=[colours[plan.solver] for plan in plans])
        panel.bar_label(bars, fmt="%.3g", padding=2, size=8)
        panel.set(title=title, yticks=[], ylim=(len(plans) - 0.4, -0.6), xlim=(0, 1.25 * max(values) or 1))
    axes[0].set_yticks(range(len(plans)), [wrapped(plan.solver) for plan in plans])
    return figure
