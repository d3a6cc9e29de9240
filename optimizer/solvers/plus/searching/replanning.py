"""Carry an earlier plan over to a changed problem."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from optimizer.bounds.lone_user import Prospects
from optimizer.plans.conversion import adopt
from optimizer.plans.schema import Plan
from optimizer.problems.costs.evaluator import evaluate
from optimizer.problems.problem import Decision, Problem
from optimizer.problems.twins import Twins
from optimizer.solvers.assignment import admit, assign, nearest_allowed_cut
from optimizer.solvers.ligd.projection import project_units
from optimizer.solvers.ligd.rounding import heard, repair
from optimizer.solvers.plus.searching.seeding import as_plain, first_association
from splitcore.errors import InputError

_NOTICEABLE = 0.05  # a relative change in latency


def resume(problem: Problem, twins: Twins, view: Prospects, plan: Plan) -> tuple[Decision, np.ndarray]:
    """`carry_over`, with each user at its planned AP if it has a twin there. It is feasible as a `seed` is."""
    planned = {user.id: user.ap for user in plan.users}
    kept = np.flatnonzero(twins.problem.ap == [planned.get(name, -1) for name in twins.problem.ids])
    chosen = first_association(problem, twins, view)
    kept = kept[np.diff(view.first)[kept] > 0]
    staying = chosen.copy()
    staying[twins.user[kept]] = kept
    # Users who must offload stay only if there is room for them all.
    needed = np.bincount(twins.problem.ap[staying], problem.must_offload, problem.aps)
    plain = as_plain(problem, twins, view, staying if (needed <= problem.air_places).all() else chosen)[0]
    decision, changed = carry_over(plain, plan, problem.associated(plain.ap))
    decision.ap = plain.ap.copy()
    return decision, changed


def carry_over(problem: Problem, plan: Plan, whole: Problem | None = None) -> tuple[Decision, np.ndarray]:
    """Return a feasible decision close to the plan, and which users are new or fare differently.

    If `problem` is a plain stand-in, `whole` is the one that knows the plan's encodings and cloud.
    """
    whole = whole or problem
    planned = {user.id: user for user in plan.users}
    if planned.keys().isdisjoint(problem.ids):
        raise InputError("the start plan is for another scenario: it has none of these users' ids")
    old = problem.all_on_device()
    old_latency_s, latencies_ms = np.zeros(problem.users), plan.snapshot_latencies_ms
    for user, name in enumerate(problem.ids):
        if name in planned:
            with suppress(InputError):  # its model changed, so it counts as new
                adopt(whole, old, user, planned[name])
                old_latency_s[user] = latencies_ms[name] / 1e3
    cut = nearest_allowed_cut(problem, old.cut)
    admitted = admit(problem, cut != problem.last_cut, problem.min_units)
    shares = (old.subchannel[..., None] == np.arange(problem.subchannels)).astype(float)
    keeps = (shares * problem.usable).any(axis=2).all(axis=0)
    subchannel = assign(problem, admitted, np.argsort(~keeps, kind="stable"), shares)
    remote = subchannel[0] >= 0
    power_w = old.power_w.clip(problem.min_power_w[:, None], problem.max_power_w[:, None])
    units = project_units(problem, old.edge_units, remote)
    decision = Decision(np.where(remote, cut, problem.last_cut), subchannel, power_w, units)
    as_planned = replace(
        decision, encoding=old.encoding * (decision.cut == old.cut), cloud=old.cloud & bool(whole.cloud)
    )
    outcome = evaluate(whole, as_planned)
    changed = np.abs(outcome.latency_s - old_latency_s) > _NOTICEABLE * old_latency_s
    changed |= remote & (subchannel != old.subchannel).any(axis=0)
    # A snapshot's cost says little of a stream's, so over time nobody is sent home for it.
    return (heard if problem.traffic else repair)(problem, decision), changed
