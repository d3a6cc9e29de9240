"""Between decisions and plans."""

from typing import Any

import numpy as np

from optimizer.costs.evaluator import Outcome, check_feasible, evaluate
from optimizer.plans.groups import by_group, figures_of
from optimizer.plans.monte_carlo import expected
from optimizer.plans.schema import Plan, PlannedUser, Summary, gain
from optimizer.problems.problem import Decision, Problem, check_snapshot_holds, dbm, watts
from splitcore.errors import InputError, located, unknown

QAM256_BITS_PER_HZ = 7.4063  # the most that 5G NR carries on a layer with 256QAM
_OWN_ENCODINGS = "float32", "float16", "int8"
_RESOURCES = ("uplink_subchannel", "downlink_subchannel", "uplink_power_dbm", "downlink_power_dbm", "edge_units")


def summarise(problem: Problem, decision: Decision, outcome: Outcome) -> Summary:
    local_s = problem.at(problem.device_s, problem.last_cut)
    past_256qam = int(np.sum(outcome.rate_bps > QAM256_BITS_PER_HZ * problem.width_hz[:, None]))
    return Summary(
        users=problem.users,
        offloading_share=np.mean(decision.cut != problem.last_cut),
        mean_latency_ms=outcome.latency_s.mean() * 1e3,
        p95_latency_ms=np.percentile(outcome.latency_s, 95) * 1e3,
        speedup=gain(local_s.mean(), outcome.latency_s.mean()),
        mean_energy_j=outcome.energy_j.mean(),
        mean_device_energy_j=outcome.device_energy_j.mean(),
        energy_reduction=gain(np.mean(local_s * problem.device_power_w), outcome.energy_j.mean()),
        late_users=int(outcome.late.sum()),
        late_share=outcome.late.mean(),
        overrun_ms=outcome.overrun_s.sum() * 1e3,
        edge_units=outcome.edge_units.sum(),
        late_share_1pct_slower=np.mean(1.01 * outcome.latency_s > problem.deadline_s),
        late_share_5pct_slower=np.mean(1.05 * outcome.latency_s > problem.deadline_s),
        links_past_256qam=None if problem.scheduled else past_256qam,
    )


def to_plan(problem: Problem, decision: Decision, **details: Any) -> Plan:
    """Check a decision and score it exactly. `details` are the plan's keys that say how it was found.

    Among them, `expected=None` spares the Monte Carlo. Under traffic, the figures are the snapshot's.
    """
    check_snapshot_holds(problem)
    check_feasible(problem, decision)
    outcome = evaluate(problem, decision)
    remote = decision.cut != problem.last_cut
    power_dbm = dbm(np.where(remote, decision.power_w, 1))
    subchannel = np.full((2, problem.users), None) if problem.scheduled else decision.subchannel
    resources = zip(*subchannel.tolist(), *power_dbm.tolist(), decision.edge_units.tolist(), strict=True)
    late, ap = outcome.late.tolist(), problem.aps_of(decision.ap).tolist()
    names = problem.site_table and problem.site_table.names

    def tail_keys(user: int) -> dict[str, str]:
        encoding = problem.encoding_names(user, decision.cut[user])[decision.encoding[user]]
        return {"encoding": encoding, "server": "cloud" if decision.cloud[user] else "edge"}

    users: list[Any] = [
        {
            "id": problem.ids[user],
            "ap": ap[user],
            "site": names[ap[user]] if names else None,
            "model": problem.profiles[problem.model[user]].model,
            "cut": problem.cut_name(user, decision.cut[user]),
            **(dict(zip(_RESOURCES, values, strict=True)) | tail_keys(user) if remote[user] else {}),
            "latency_ms": outcome.latency_s[user] * 1e3,
            "energy_j": outcome.energy_j[user],
            "device_energy_j": outcome.device_energy_j[user],
            "max_leakage": None if problem.max_leakage is None else problem.max_leakage[user],
            "late": late[user],
        }
        for user, values in enumerate(resources)
    ]
    summary = summarise(problem, decision, outcome)
    own = {(profile.model, profile.encoding) for profile in problem.profiles}
    details["encodings"] = {model: name for model, name in sorted(own) if [m for m, _ in own].count(model) == 1}
    details["association"] = "strongest" if problem.roaming is None else "optimize"
    details["groups"] = by_group(problem, **figures_of(outcome))
    plan = Plan(cost=outcome.cost, scenario_digest=problem.digest, summary=summary, users=users, **details)
    if "expected" not in details and not problem.traffic:
        plan.expected = expected(problem, decision)
    return plan


def adopt(problem: Problem, decision: Decision, user: int, planned: PlannedUser) -> None:
    """Copy one user's choices from a plan into a decision. Changes nothing if they do not fit its model."""
    with located(f"user {planned.id!r}"):
        cut = problem.profiles[problem.model[user]].cut_index(planned.cut)
        if cut != problem.last_cut[user]:
            values = [getattr(planned, name) for name in _RESOURCES]
            values[:2] = (0, 0) if problem.scheduled else values[:2]
            if None in values:
                raise InputError(f"it offloads, so it needs {_RESOURCES[values.index(None)]}")
            decision.encoding[user] = _encoding_index(problem.encoding_names(user, cut), planned.encoding)
            decision.cloud[user] = planned.server == "cloud"
            decision.subchannel[:, user] = values[:2]
            decision.power_w[:, user] = watts(np.array(values[2:4]))
            decision.edge_units[user] = values[4]
        decision.cut[user] = cut


def _encoding_index(names: list[str], planned: str | None) -> int:
    """A plan that uses its profile's own encoding can be scored with a profile that has another as its own."""
    if planned in names:
        return names.index(planned)
    if planned is not None and planned not in _OWN_ENCODINGS:
        raise unknown("encoding at its cut:", planned, names)
    return 0


def to_decision(problem: Problem, plan: Plan) -> Decision:
    """Turn a plan back into arrays, to score or change it.

    Args:
        problem: It must have the plan's users, at the same APs unless those are a decision. All else may differ.
        plan: Its powers are in dBm.

    Returns:
        The decision, in the problem's order of users and with powers in W. It is not checked for feasibility.

    Raises:
        InputError: The plan has other users or APs, or a cut that the user's model lacks.
    """
    planned = {user.id: user for user in plan.users}
    if len(planned) < len(plan.users):
        raise InputError("users: an id occurs twice")
    with located("this plan is for another scenario"):
        if len(planned) != problem.users:
            raise InputError(f"it has {len(planned):,} users, the scenario {problem.users:,}")
        decision = problem.all_on_device()
        for user, name in enumerate(problem.ids):
            if name not in planned:
                raise InputError(f"it has no user {name!r}")
            if problem.roaming is not None and problem.roaming[user] and planned[name].ap in range(problem.aps):
                decision.ap[user] = planned[name].ap
            elif planned[name].ap != problem.ap[user]:
                raise InputError(f"it has user {name!r} at AP {planned[name].ap}, the scenario at {problem.ap[user]}")
            adopt(problem, decision, user, planned[name])
        if decision.cloud.any() and not problem.cloud:
            raise InputError("it uses the cloud, but the scenario has none")
    return decision
