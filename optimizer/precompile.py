"""Compiling the kernels that a scenario needs, or loading them, by solving a toy that needs the same."""

import json
import math
import os
import sys
import threading
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from optimizer import solvers
from optimizer.bounds.lower_bound import lower_bound
from optimizer.plans.conversion import to_plan
from optimizer.problems.builder import build_problem
from optimizer.problems.placement import law_of
from optimizer.problems.problem import Problem
from optimizer.radio.channels import associate, keeps_all
from optimizer.replanning import with_its_replay
from optimizer.scenarios.overrides import override
from optimizer.scenarios.schema import Scenario
from optimizer.scenarios.values import is_uncertain
from optimizer.solvers.run import Run
from splitcore.profile import Cut, Profile
from splitcore.progress import silent


class Needs(NamedTuple):
    """What makes one scenario's kernels differ from another's."""

    few_units: bool = False
    capped: bool = False
    uncertain: bool = False
    roaming: bool = False
    near_gains: bool = False
    standard_loss: bool = False
    streams: bool = False
    scheduled: bool = False
    pooled: bool = False


def needs_of(problem: Problem) -> Needs:
    near = problem.channels.near
    return Needs(
        few_units=math.isfinite(problem.units_per_ap),
        capped=math.isfinite(problem.max_bits_per_hz),
        uncertain=problem.uncertain and not problem.traffic,
        roaming=problem.roaming is not None,
        near_gains=near is not None,
        standard_loss=near is not None and near.law.standard is not None,  # else only the builder uses it
        streams=problem.traffic is not None,
        scheduled=problem.scheduled,
        pooled=problem.pooled,
    )


def likely_needs(scenario: Scenario) -> Needs:
    """Before its profiles exist."""
    radio = scenario.radio
    return Needs(
        few_units=bool(scenario.edge.units_per_ap) or any(site.units for site in radio.sites or ()),
        capped=bool(radio.max_bits_per_hz),
        uncertain=is_uncertain(scenario.uncertainty) and not scenario.traffic,
        roaming=radio.association == "optimize",
        near_gains=not keeps_all(scenario.user_count, radio.ap_count),
        standard_loss=radio.path_loss != "exponent",
        streams=scenario.traffic is not None,
        scheduled=radio.access == "scheduled",
        pooled=scenario.edge.sharing == "pooled",
    )


@cache
def compile_kernels(solver: str, needs: Needs, tight: bool = False) -> None:
    """Do this first, so that neither `solve_s` nor a time limit counts it."""

    def stop_soon(_stage: str, done: int, _total: int) -> None:
        if done > 2:
            run.time_limit_s = 0

    problem, run = _toy(needs), Run(progress=stop_soon)
    decision = solvers.find_solver(solver).decide(problem, run)
    plan = to_plan(
        problem, decision, solver=solver, lower_bound=None if problem.shared else lower_bound(problem, tight=tight)
    )
    if problem.traffic:
        with_its_replay(problem, plan)


def _toy(needs: Needs) -> Problem:
    cuts = [Cut(name="input", device_flops=0, upload_bytes=100), Cut(name="all", device_flops=10**9, upload_bytes=0)]
    users = [{"count": 2, "model": Profile(model="toy", result_bytes=4, cuts=cuts), "x_m": 10, "y_m": 0}]
    radio = {
        "aps": 10,
        "subchannels": 2,
        "max_bits_per_hz": 2 if needs.capped else None,
        "association": "optimize" if needs.roaming else "strongest",
        "path_loss": "umi" if needs.standard_loss else "exponent",
    }
    edge, uncertainty = {"units_per_ap": 3 if needs.few_units else None}, {"compute_spread": 0.1 * needs.uncertain}
    scenario = Scenario(radio=radio, edge=edge, uncertainty=uncertainty, users=users)
    if needs.streams:
        keys: dict[str, Any] = {"traffic.mobility": "random-waypoint", "traffic.seconds": 2, "users.frame_rate_hz": 2}
        keys |= {"radio.access": "scheduled"} if needs.scheduled else {}
        keys |= {"edge.sharing": "pooled"} if needs.pooled else {}
        scenario = override(scenario, keys | {"users.speed_mps": 1})
    problem = build_problem(scenario)
    if not needs.near_gains:
        return problem
    law = law_of(scenario.radio, problem.places_m, problem.sites_m, np.full(problem.aps, np.nan), problem.channels.key)
    _, mean_gain, near = associate(law, problem.ap, silent, keep_all=False)
    return replace(problem, channels=problem.channels._replace(mean_gain=mean_gain, near=near))


def _end_with_the_parent() -> None:
    """It holds the other end of our standard input, which so closes however it ends."""
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)


if __name__ == "__main__":
    threading.Thread(target=_end_with_the_parent, daemon=True).start()
    for name in sys.argv[2:]:
        compile_kernels(name, Needs(*json.loads(sys.argv[1])))
