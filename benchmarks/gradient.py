"""One value-and-gradient of the smoothed cost: ours beside PyTorch autograd, taking turns."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from benchmarks.autograd_cost import AutogradCost
from benchmarks.common import conclude, paper_scenario, print_table
from optimizer.building import build_problem
from optimizer.solvers.assignment import greedy_subchannels
from optimizer.solvers.ligd.descent import descend
from optimizer.solvers.ligd.layout import from_dense, to_dense
from optimizer.solvers.ligd.smoothed import Point, SmoothedCost, arrange_links
from optimizer.solvers.run import Run


def _median_ms(functions: list[Callable[[], object]]) -> list[float]:
    times_ms: list[list[float]] = [[] for _ in functions]
    for _ in range(8):
        for function, samples in zip(functions, times_ms, strict=True):
            function()
            for _ in range(5):
                began_s = time.perf_counter()
                function()
                samples.append((time.perf_counter() - began_s) * 1e3)
    return [float(np.median(samples)) for samples in times_ms]


def main() -> None:
    problem = build_problem(paper_scenario())
    fading = np.random.default_rng(0).exponential(size=(2, problem.users, problem.aps, problem.subchannels))
    given = problem.channels.mean_gain[..., None] * fading
    problem = replace(problem, channels=problem.channels._replace(given=given))
    cut, start = np.zeros(problem.users, int), problem.all_on_device()
    cost, reference = SmoothedCost(problem, arrange_links(problem, problem.aps), cut), AutogradCost(problem, cut)

    def point(beta: np.ndarray) -> Point:
        return Point(tuple(map(from_dense, cost.links, beta)), start.power_w, start.edge_units)

    greedy = greedy_subchannels(problem)[..., None] == np.arange(problem.subchannels)
    points = {
        "After 20 steps of descent": descend(cost, point(greedy), 20, Run())[0],
        "Every share above zero": point(np.full(greedy.shape, 1 / problem.subchannels)),
    }
    rows, ratios = [], []
    for label, at in points.items():
        beta = np.array(list(map(to_dense, cost.links, at.shares)))
        theirs = partial(reference.value_and_gradient, beta, at.power_w, at.edge_units)
        assert math.isclose(cost.value(at), theirs()[0], rel_tol=1e-5), "the two costs differ"
        ours_ms, theirs_ms = _median_ms([partial(cost.value_and_gradient, at), theirs])
        ratios.append(theirs_ms / ours_ms)
        rows.append([label, f"{np.mean(beta > 0):.1%}", f"{ours_ms:.2f}", f"{theirs_ms:.1f}", f"{ratios[-1]:.1f}"])
    print_table(["Point", "Shares in use", "Ours, ms", "Autograd, ms", "Ratio"], rows)
    conclude({"15 times faster than autograd during the descent": ratios[0] >= 15})


if __name__ == "__main__":
    main()
