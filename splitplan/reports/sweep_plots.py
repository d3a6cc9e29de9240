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
from splitplan.reports.figures import (
    FORMATS,
    MARKERS,
    PALETTE,
    legend,
    log_scale,
    panels,
    save,
    solver_colours,
    solver_marker,
    styled,
    wrapped,
)

_DEFAULT_METRICS = ("cost", "speedup", "energy_reduction", "late_share")
_OVER_TIME = ("expected_cost", "expected_late_share", "expected_dropped_share", "expected_p95_latency_ms")
_MOST_PANELS = 24  # a picture; more go on into FILE-2.png

Styles = dict[str, tuple[str, str]]  # each series' colour and marker


def draw_plots(experiment: Experiment, rows: Sequence[Mapping[str, Any]], folder: Path) -> list[Path]:
    axes, paths = experiment.axes, []
    over_time = any(row.get("replay_s") for row in rows)
    metrics = _OVER_TIME if over_time else _DEFAULT_METRICS
    for plot in experiment.plots or [Plot(file=metric, y=metric) for metric in metrics]:
        x = plot.x or next(iter(axes))
        settings = _combinations(axes, [key for key in axes if key not in (x, *plot.series)])
        file = Path(plot.file if plot.file.lower().endswith(FORMATS) else f"{plot.file}.png")
        found = estimates(rows, list(axes), plot.y, plot.relative_to)
        for page, start in enumerate(range(0, len(settings), _MOST_PANELS), 1):
            paths.append(folder / file.with_stem(file.stem + f"-{page}" * (page > 1)))
            with styled():
                save(_figure(experiment, plot, x, settings[start : start + _MOST_PANELS], found), paths[-1])
    return paths


def _combinations(axes: Mapping[str, list[Any]], keys: list[str]) -> list[dict[str, Any]]:
    return [dict(zip(keys, values, strict=True)) for values in itertools.product(*(axes[key] for key in keys))]


def _named(setting: Mapping[str, Any]) -> str:
    return ", ".join(str(value) if key in ("model", "solver") else f"{key} = {value}" for key, value in setting.items())


def _figure(
    experiment: Experiment, plot: Plot, x: str, settings: list[dict[str, Any]], found: dict[tuple[str, ...], Estimate]
) -> Figure:
    axes = experiment.axes
    figure, drawn = panels(len(settings), size=(8.5, 4.4) if len(settings) == 1 else (4.2, 3.9))
    entries, lines = {}, {_named(each): each for each in _combinations(axes, plot.series)}
    styles = dict(zip(lines, zip(itertools.cycle(PALETTE), itertools.cycle(MARKERS), strict=False), strict=False))
    if plot.series == ["solver"]:
        styles = {name: (colour, solver_marker(name)) for name, colour in solver_colours(list(lines)).items()}
    for panel, setting in zip(drawn, settings, strict=True):
        series = {}
        for name, line in lines.items():
            places = [{**setting, **line, x: value} if line.get(x, value) == value else None for value in axes[x]]
            keys = [tuple(str(place[key]) for key in axes) if place else () for place in places]
            series[name] = np.array([found.get(key, (np.nan, np.nan)) for key in keys])
        if all(isinstance(value, int | float) and not isinstance(value, bool) for value in axes[x]):
            entries = _lines(panel, axes[x], series, styles)
            if plot.x_scale == "log":
                log_scale(panel, "x")
        else:
            entries = _bars(panel, axes[x], series, styles, side_by_side=x not in plot.series)
        if plot.y_scale == "log":
            log_scale(panel, "y")
        shown = {key: value for key, value in setting.items() if key != "solver" or len(axes[key]) > 1}
        title = ", ".join(wrapped(_named({key: value})) for key, value in shown.items())
        panel.set(title=title, xlabel=plot.x_label or x, ylabel=plot.y_label or plot.y)
    seeds = len(experiment.seeds or [0])
    method = f"mean and {CONFIDENCE:.0%} confidence interval over {seeds} seeds" if seeds > 1 else "one seed"
    figure.suptitle(f"{plot.title or experiment.title or plot.y}\n({method})", size=11)
    legend(figure, entries)
    return figure


def _lines(panel: Axes, values: list[float], series: dict[str, np.ndarray], styles: Styles) -> dict[str, Any]:
    order, entries = np.argsort(values), {}
    x = np.array(values)[order]
    for name, points in series.items():
        (mean, margin), (colour, marker) = points[order].T, styles[name]
        # Hollow markers keep solvers with the same result visible.
        (entries[name],) = panel.plot(x, mean, color=colour, marker=marker, markerfacecolor="none")
        panel.fill_between(x, mean - margin, mean + margin, color=colour, alpha=0.13, linewidth=0)
    return entries


def _bars(
    panel: Axes, values: list[Any], series: dict[str, np.ndarray], styles: Styles, side_by_side: bool
) -> dict[str, Any]:
    entries = {}
    width = 0.8 / len(series) if side_by_side else 0.8
    for index, (name, points) in enumerate(series.items()):
        x = np.arange(len(values)) + (index - (len(series) - 1) / 2) * width * side_by_side
        entries[name] = panel.bar(x, points[:, 0], width, yerr=points[:, 1], color=styles[name][0], capsize=2)
    slanted: dict[str, Any] = {"rotation": 30, "ha": "right"} if len(values) > 4 else {}
    panel.set_xticks(range(len(values)), [wrapped(str(value), 24) for value in values], **slanted)
    return entries
