"""What maps share: their axes, and the APs."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection

from optimizer.problems.problem import Problem
from optimizer.problems.propagation.geography import degrees_of, middle_of
from splitplan.reports.drawing import wrapped

_SITES_NAMED = 20


def on_map(axes: Axes, problem: Problem, places_m: np.ndarray) -> np.ndarray:
    """Set the axes to the sites' units, metres or degrees, and give these places in them."""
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
