"""Prices on latency, lateness, energy and units, as a problem that any solver can be given."""

from dataclasses import replace

import numpy as np

from optimizer.plans.schema import Prices
from optimizer.problems.problem import Decision, Problem
from optimizer.solvers import LoadedSolver
from optimizer.solvers.run import Run

# A late user also pays for its overrun, over T0. Without the scenario's own cost, T0 is made so long that it does not.
_NO_OVERRUN = 1e9


def priced(problem: Problem, prices: Prices) -> Problem:
    """The problem whose cost is the sum of the prices times their figures.

    Two prices are approximate: a unit's is paid on lambda, and the device's energy's also on what the AP radiates.
    """
    time_scale_s = problem.time_scale_s * (1 if prices.cost else _NO_OVERRUN)
    w_delay, w_qoe, w_resource = prices.cost * problem.weights
    at_edge = w_resource.mean() + prices.energy * problem.energy_scale_j
    on_device = max(at_edge + prices.device_energy * problem.energy_scale_j, 1e-12)
    per_speedup = w_resource.mean() / problem.compute_scale + prices.units * problem.users
    weights = (
        w_delay + 1e3 * prices.latency * time_scale_s,
        w_qoe + prices.late,
        w_resource + on_device - w_resource.mean(),
    )
    if (traffic := problem.traffic) and traffic.mobility:
        traffic = traffic._replace(
            mobility=traffic.mobility._replace(everyone=priced(traffic.mobility.everyone, prices))
        )
    cloud = problem.cloud and problem.cloud._replace(unit_power_w=problem.cloud.unit_power_w * at_edge / on_device)
    return replace(
        problem,
        weights=np.array(weights),
        time_scale_s=time_scale_s,
        compute_scale=on_device / max(per_speedup, 1e-100),
        unit_power_w=float(problem.unit_power_w * at_edge / on_device),
        cloud=cloud,
        traffic=traffic,
    )


def with_prices(solver: LoadedSolver, prices: Prices) -> LoadedSolver:
    def decide(problem: Problem, run: Run) -> Decision:
        return solver.decide(priced(problem, prices), run)

    return LoadedSolver(solver.name, solver.built_in, decide)
