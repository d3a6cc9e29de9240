"""A sweep's plots, as its experiment file describes them."""

import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from optimizer.plans.intervals import CONFIDENCE, Estimate
from optimizer.sweeps.experiment import Experiment, Plot
from optimizer.sweeps.statistics import estimates
from splitplan.reports.figures import legend, log_scale, panels, save, solver_colours, styled, wrapped

_DEFAULT_METRICS = ("cost", "speedup", "energy_reduction", "late_share")
_OVER_TIME = ("expected_cost", "expected_late_share", "expected_dropped_share", "expected_p95_latency_ms")
_MOST_PANELS = 24  # a picture; more go on into FILE-2.png
_MARKERS = "osv^D<>PX*"


def draw_plots(experiment: Experiment, rows: Sequence[Mapping[str, Any]], folder: Path) -> list[Path]:
    axes, paths = experiment.axes, []
    over_time = any(row.get("replay_s") for row in rows)
    metrics = _OVER_TIME if over_time else _DEFAULT_METRICS
    for plot in experiment.plots or [Plot(file=metric, y=metric) for metric in metrics]:
        x = plot.x or next(iter(axes))
        others = [key for key in axes if key not in (x, "solver")]
        settings = [
            dict(zip(others, values, strict=True)) for values in itertools.product(*(axes[key] for key in others))
        ]
        found = estimates(rows, list(axes), plot.y, plot.relative_to)
        for page, start in enumerate(range(0, len(settings), _MOST_PANELS), 1):
            paths.append(folder / f"{plot.file}{f'-{page}' * (page > 1)}.png")
            with styled():
                save(_figure(experiment, plot, x, settings[start : start + _MOST_PANELS], found), paths[-1])
    return paths


def _figure(
    experiment: Experiment, plot: Plot, x: str, settings: list[dict[str, Any]], found: dict[tuple[str, ...], Estimate]
) -> Figure:
    axes = experiment.axes
    figure, drawn = panels(len(settings), size=(8.5, 4.4) if len(settings) == 1 else (4.2, 3.9))
    entries = {}
    for panel, setting in zip(drawn, settings, strict=True):
        series = {}
        for solver in experiment.solvers:
            places = [{**setting, x: value, "solver": solver} for value in axes[x]]
            keys = [tuple(str(place[key]) for key in axes) for place in places]
            shown = [x != "solver" or value == solver for value in axes[x]]
            series[solver] = np.array(
                [found[key] if on and key in found else (np.nan, np.nan) for key, on in zip(keys, shown, strict=True)]
            )
        if all(isinstance(value, int | float) and not isinstance(value, bool) for value in axes[x]):
            entries = _lines(panel, axes[x], series)
            if plot.x_scale == "log":
                log_scale(panel, "x")
        else:
            entries = _bars(panel, axes[x], series, side_by_side=x != "solver")
        if plot.y_scale == "log":
            log_scale(panel, "y")
        title = ", ".join(
            wrapped(str(value) if key == "model" else f"{key} = {value}") for key, value in setting.items()
        )
        panel.set(title=title, xlabel=plot.x_label or x, ylabel=plot.y_label or plot.y)
    seeds = len(experiment.seeds or [0])
    method = f"mean and {CONFIDENCE:.0%} confidence interval over {seeds} seeds" if seeds > 1 else "one seed"
    figure.suptitle(f"{plot.title or experiment.title or plot.y}\n({method})", size=11)
    legend(figure, entries)
    return figure


def _lines(panel: Axes, values: list[float], series: dict[str, np.ndarray]) -> dict[str, Any]:
    order, colours, entries = np.argsort(values), solver_colours(list(series)), {}
    x = np.array(values)[order]
    for (solver, points), marker in zip(series.items(), itertools.cycle(_MARKERS)):
        mean, margin = points[order].T
        # Hollow markers keep solvers with the same result visible.
        (entries[solver],) = panel.plot(x, mean, color=colours[solver], marker=marker, markerfacecolor="none")
        panel.fill_between(x, mean - margin, mean + margin, color=colours[solver], alpha=0.13, linewidth=0)
    return entries


def _bars(panel: Axes, values: list[Any], series: dict[str, np.ndarray], side_by_side: bool) -> dict[str, Any]:
    colours, entries = solver_colours(list(series)), {}
    width = 0.8 / len(series) if side_by_side else 0.8
    for index, (solver, points) in enumerate(series.items()):
        x = np.arange(len(values)) + (index - (len(series) - 1) / 2) * width * side_by_side
        entries[solver] = panel.bar(x, points[:, 0], width, yerr=points[:, 1], color=colours[solver], capsize=2)
    slanted: dict[str, Any] = {"rotation": 30, "ha": "right"} if len(values) > 4 else {}
    panel.set_xticks(range(len(values)), [wrapped(str(value), 24) for value in values], **slanted)
    return entries
