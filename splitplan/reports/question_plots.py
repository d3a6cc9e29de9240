"""Plots of a Pareto front and of a capacity."""

from collections.abc import Mapping
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from optimizer.questions.capacity_search import Capacity
from optimizer.questions.front import AXES, Front
from optimizer.questions.trials import FIGURES, figure_of
from splitplan.reports.figures import PALETTE, legend, log_scale, panels, solver_colours, solver_marker

_LABELS = {
    "latency": "Mean latency (ms)",
    "energy": "Mean energy (J)",
    "device_energy": "Mean energy on the device (J)",
    "late": "Late",
}


def front_figure(front: Front) -> Figure:
    """The three pairs of axes. The front's points have their numbers."""
    figure, drawn = panels(3, size=(4.2, 4))
    solvers = {front.plans[0].solver: front.plans}
    solvers |= {plan.solver: [plan] for plan in front.beside if plan.solver not in solvers}
    colours, entries = solver_colours(list(solvers)), dict[str, Any]()
    for panel, pair in zip(drawn, (AXES[:2], AXES[::2], AXES[1:]), strict=True):
        for solver, plans in solvers.items():
            x, y = ([figure_of(plan, name) for plan in plans] for name in pair)
            (entries[solver],) = panel.plot(x, y, solver_marker(solver), color=colours[solver], markerfacecolor="none")
            for number, place in enumerate(zip(x, y, strict=True) if plans is front.plans else (), 1):
                panel.annotate(str(number), place, xytext=(3, 3), textcoords="offset points", size=6)
        for side, name in zip("xy", pair, strict=True):
            if name == "late":
                panel.yaxis.set_major_formatter(PercentFormatter(1))
            elif all(figure_of(plan, name) > 0 for plans in solvers.values() for plan in plans):
                log_scale(panel, side)
        panel.set(xlabel=_LABELS[pair[0]], ylabel=_LABELS[pair[1]])
    figure.suptitle("The Pareto front in latency, energy and late share", size=11)
    legend(figure, entries)
    return figure


def capacity_figure(found: Capacity, limits: Mapping[str, float]) -> Figure:
    """A panel for each limit, and a line for each seed."""
    figure, drawn = panels(len(limits), size=(7, 4) if len(limits) == 1 else (4.4, 4))
    entries, colour = dict[str, Any](), solver_colours([found.solver])[found.solver]
    for panel, (name, limit) in zip(drawn, limits.items(), strict=True):
        for index, seed in enumerate(found.values):
            points = [each for each in found.curve if each.seed == seed and each.late_share is not None]
            x, y = [each.value for each in points], [getattr(each, FIGURES[name]) for each in points]
            style: dict[str, Any] = {"marker": solver_marker(found.solver), "markerfacecolor": "none", "color": colour}
            (line,) = panel.plot(x, y, alpha=0.3 if index else 1, **style)
            entries[f"{found.solver}, other seeds" if index else found.solver] = line
        entries["the limit"] = panel.axhline(limit, color="black", linewidth=0.8, linestyle="--")
        entries[f"{found.value:,g}"] = panel.axvline(found.value, color=PALETTE[3], linewidth=0.8)
        if name == "late":
            panel.yaxis.set_major_formatter(PercentFormatter(1))
        panel.set(xlabel=found.key, ylabel=_LABELS[name])
    legend(figure, entries)
    return figure
