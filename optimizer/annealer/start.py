"""Where the search starts: from a greedy plan, or from an earlier plan that is carried over."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from optimizer.bounds.single_user import Relaxation
from optimizer.costs.evaluator import evaluate
from optimizer.plans.conversion import adopt
from optimizer.plans.schema import Plan
from optimizer.problems.association import ApCandidates
from optimizer.problems.problem import Decision, Problem
from optimizer.solvers.assignment import (
    admit,
    assign,
    greedy_subchannels,
    nearest_allowed_cut,
    project_units,
    raise_to_min_received,
    repair,
)
from splitcore.errors import InputError

_NOTICEABLE = 0.05  # a relative change in latency


def best_options_of(relaxed: Relaxation) -> np.ndarray:
    """The best option when alone, of each user that has any."""
    return relaxed.options[relaxed.first[:-1][np.diff(relaxed.first) > 0]]


def greedy_start(problem: Problem, candidates: ApCandidates, relaxed: Relaxation) -> Decision:
    """Its subchannels, powers and APs are feasible. The rest is, if `is_plain`; else `Search.recompute` makes it so."""
    plain, options = as_plain(problem, candidates, relaxed, first_association(problem, candidates, relaxed))
    best_options = options[np.unique(options["user"], return_index=True)[1]]
    decision = plain.all_on_device()
    decision.cut[best_options["user"]] = best_options["cut"]
    decision.subchannel = greedy_subchannels(plain, decision.cut != plain.last_cut)
    decision.cut = np.where(decision.subchannel[0] < 0, plain.last_cut, nearest_allowed_cut(plain, decision.cut))
    decision = repair(plain, decision)
    decision.ap = plain.ap.copy()
    return decision


def is_plain(problem: Problem) -> bool:
    return not (problem.encodings or problem.cloud)


def as_plain(
    problem: Problem, candidates: ApCandidates, relaxed: Relaxation, chosen: np.ndarray
) -> tuple[Problem, np.ndarray]:
    """The problem at the `chosen` candidates' APs, and their options.

    It is for code that knows neither encodings nor a cloud: each cut has the figures of a user's best option there.
    """
    options = relaxed.options[np.isin(relaxed.options["user"], chosen)]
    options["user"] = candidates.user[options["user"]]
    problem = problem.associated(candidates.problem.ap[chosen])
    if is_plain(problem):
        return problem, options
    best = options[np.unique(options["user"] * problem.allowed.shape[1] + options["cut"], return_index=True)[1]]
    tables = {name: getattr(problem, name).copy() for name in ("device_s", "unit_s", "upload_bits", "allowed")}
    for name, table in tables.items():
        table[best["user"], best["cut"]] = True if name == "allowed" else best[name]
    plain = replace(problem, **tables, encodings=None, cloud=None)
    return replace(plain, units_per_ap=np.inf, site_table=None) if problem.cloud else plain, options


def first_association(problem: Problem, candidates: ApCandidates, relaxed: Relaxation) -> np.ndarray:
    """Each user's candidate: the least total of single-user costs that fits the APs, a transportation problem."""
    chosen, best_options = candidates.first[:-1].copy(), best_options_of(relaxed)
    if problem.roaming is None or not len(best_options):
        return chosen
    candidate = best_options["user"]
    local_cost = relaxed.local_cost[candidate]
    finite = np.append(best_options["least_cost"], local_cost[np.isfinite(local_cost)])
    prohibitive = problem.users * finite.max() + 1
    savings = np.where(np.isfinite(local_cost), local_cost, prohibitive) - best_options["least_cost"]
    user, ap = candidates.user[candidate], candidates.problem.ap[candidate]
    by_saving = np.lexsort((-savings, user))
    taken = by_saving[np.unique(user[by_saving], return_index=True)[1]]
    if (np.bincount(ap[taken], minlength=problem.aps) > problem.air_places).any():
        places = np.append(user, problem.users + ap), np.tile(np.arange(len(candidate)), 2)
        shape = problem.users + problem.aps, len(candidate)
        takes: Any = sparse.coo_array((np.ones(2 * len(candidate)), places), shape)
        room = np.append(np.ones(problem.users), problem.air_places)
        # The simplex method ends on a corner, and this problem's corners are whole numbers.
        solved: Any = linprog(-savings, takes, room, method="highs-ds", options={"presolve": False})
        taken = solved.x > 0.5
    chosen[user[taken]] = candidate[taken]
    return chosen


def resume(problem: Problem, candidates: ApCandidates, relaxed: Relaxation, plan: Plan) -> tuple[Decision, np.ndarray]:
    """`carry_over`, with each user at its planned AP if it has a candidate there. As feasible as `greedy_start`."""
    planned = {user.id: user.ap for user in plan.users}
    kept = np.flatnonzero(candidates.problem.ap == [planned.get(name, -1) for name in candidates.problem.ids])
    chosen = first_association(problem, candidates, relaxed)
    kept = kept[np.diff(relaxed.first)[kept] > 0]
    staying = chosen.copy()
    staying[candidates.user[kept]] = kept
    # Users who must offload stay only if there is room for them all.
    needed = np.bincount(candidates.problem.ap[staying], problem.must_offload, problem.aps)
    plain = as_plain(problem, candidates, relaxed, staying if (needed <= problem.air_places).all() else chosen)[0]
    decision, changed = carry_over(plain, plan, problem.associated(plain.ap))
    decision.ap = plain.ap.copy()
    return decision, changed


def as_far_as_it_fits(problem: Problem, plan: Plan) -> tuple[Decision, np.ndarray]:
    """The plan's choices but for the APs, and its latencies. A new user is on its device, with a latency of 0."""
    planned = {user.id: user for user in plan.users}
    if planned.keys().isdisjoint(problem.ids):
        raise InputError("the start plan is for another scenario: it has none of these users' ids")
    decision, latency_s, latencies_ms = problem.all_on_device(), np.zeros(problem.users), plan.snapshot_latencies_ms
    for user, name in enumerate(problem.ids):
        if name in planned:
            with suppress(InputError):  # its model changed, so it counts as new
                adopt(problem, decision, user, planned[name])
                latency_s[user] = latencies_ms[name] / 1e3
    return decision, latency_s


def carry_over(problem: Problem, plan: Plan, whole: Problem) -> tuple[Decision, np.ndarray]:
    """Return a feasible decision close to the plan, and which users are new or fare differently.

    If `problem` is a plain stand-in, `whole` is the one that knows the plan's encodings and cloud.
    """
    old, old_latency_s = as_far_as_it_fits(whole, plan)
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
    # A snapshot's cost says little of a stream's, so over time nobody is sent back to the device for it.
    return (raise_to_min_received if problem.traffic else repair)(problem, decision), changed
