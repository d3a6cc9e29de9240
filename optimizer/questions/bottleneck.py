"""What holds a plan back: something that is full, or else the stage that takes most of the figure at fault."""

from typing import NamedTuple

import numpy as np

from optimizer.costs.evaluator import STAGES, evaluate
from optimizer.plans.conversion import to_decision
from optimizer.plans.schema import Plan
from optimizer.problems.problem import Problem

_NEARLY_FULL = 0.7  # a shared stage's load, from which its queue is what a request meets


class Bottleneck(NamedTuple):
    name: str  # a stage, `subchannels` or `edge units`
    text: str


def bottleneck_of(problem: Problem, plan: Plan) -> Bottleneck:
    """For the first of its `limits` that the plan breaks."""
    decision, found = to_decision(problem, plan), plan.expected
    outcome, ap, remote = evaluate(problem, decision), problem.aps_of(decision.ap), decision.cut != problem.last_cut
    figure = next((each.figure for each in plan.limits if not each.met), "late_share")
    busiest = max(found.loads, key=lambda each: each.load) if found and found.loads else None
    if busiest and busiest.load > _NEARLY_FULL and not figure.endswith("_j"):
        load = f"whose load is {busiest.load:.2f} at AP {busiest.busiest_ap}"
        return Bottleneck(busiest.stage, f"the shared {busiest.stage}, {load}")
    late = np.array([user.late for user in plan.users])
    whose = late if figure == "late_share" and late.any() else np.ones(problem.users, bool)
    units = np.bincount(ap, outcome.edge_units * ~decision.cloud, problem.aps) * (not problem.pooled)
    largest = np.full(problem.aps, problem.min_units)
    np.maximum.at(largest, ap, outcome.edge_units * ~decision.cloud * (not problem.pooled))
    full = {
        "subchannels": np.bincount(ap, remote, problem.aps) >= problem.subchannels * problem.subchannel_room,
        "edge units": problem.ap_units - units < largest,
    }
    for name, aps in full.items():
        if np.mean((aps & (not problem.scheduled or name != "subchannels"))[ap[whose]]) >= 0.5:
            return Bottleneck(name, f"the {name}, of which {aps.sum():,} of the {problem.aps:,} APs have too few left")
    if figure.endswith("_j"):
        stages, what = outcome.stage_j[: 2 if "device" in figure else None].sum(axis=1), "the energy"
    elif found and found.late_stage:
        return Bottleneck(found.late_stage, f"the {found.late_stage}, which held up most of the late requests")
    else:
        stages, what = outcome.stage_s[:, whose].sum(axis=1), "the time" if whose.all() else "the late users' time"
        if whose is late and not remote[late].any() and remote.any() and problem.offload_cuts[late].any():
            return Bottleneck(
                "uplink", "the uplink: others are on the air, and all who are late are left on their devices"
            )
    stage = STAGES[stages.argmax()]
    return Bottleneck(stage, f"the {stage}, which takes {stages.max() / max(stages.sum(), 1e-300):.0%} of {what}")
