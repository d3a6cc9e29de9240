"""One value-and-gradient of the smoothed cost: ours beside PyTorch autograd, taking turns."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from benchmarks.common import REPEATS, conclude, paper_scenario, print_table, spread
from benchmarks.timing.autograd_cost import AutogradCost
from optimizer.compiled.threads import using_threads
from optimizer.problems.builder import build_problem
from optimizer.solvers.assignment import greedy_subchannels
from optimizer.solvers.ligd import Iterate, SmoothedCost, arrange_links, descend
from optimizer.solvers.ligd_rates import from_dense, to_dense
from optimizer.solvers.run import Run


def _median_ms(functions: list[Callable[[], object]]) -> list[float]:
    times_ms: list[list[float]] = [[] for _ in functions]
    for _ in range(8):
        for function, samples in zip(functions, times_ms, strict=True):
            time.sleep(0.1)  # until the other side's idle threads stop spinning
            function()
            for _ in range(10):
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
    cost = SmoothedCost(problem, arrange_links(problem, problem.aps), cut)
    references = [AutogradCost(problem, cut, dtype) for dtype in (torch.float64, torch.float32)]
    greedy = greedy_subchannels(problem)[..., None] == np.arange(problem.subchannels)
    cold = Iterate(tuple(map(from_dense, cost.links, greedy)), start.power_w, start.edge_units)
    rows, leads = [], []
    for steps in (0, 20, 100):
        at = descend(cost, cold, steps, Run())[0]
        beta = np.array(list(map(to_dense, cost.links, at.shares)))
        theirs = [
            partial(each.value_and_gradient, *each.variables(beta, at.power_w, at.edge_units)) for each in references
        ]
        assert all(math.isclose(cost.value(at), each()[0], rel_tol=1e-3) for each in theirs), "the costs differ"
        runs_ms = np.array([_median_ms([partial(cost.value_and_gradient, at), *theirs]) for _ in range(REPEATS)])
        ours_ms, *others_ms = runs_ms.T
        ratios = (spread((time_ms / ours_ms).tolist(), ".1f") for time_ms in others_ms)
        leads.append(np.median(others_ms[-1] / ours_ms))
        rows.append([str(steps), f"{np.mean(beta > 0):.1%}", spread(ours_ms.tolist(), ".2f"), *ratios])
    headers = ["Steps taken", "Shares in use", "Ours, ms", "Autograd float64 over ours", "Autograd float32 over ours"]
    print_table(headers, rows, 0)
    conclude({"five times as fast as autograd in float32": min(leads) >= 5})


if __name__ == "__main__":
    with using_threads(2):
        main()
