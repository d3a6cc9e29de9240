"""Where the search starts: from a greedy plan, or from an earlier plan that is carried over."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from optimizer.bounds.single_user import Prospects
from optimizer.costs.evaluator import evaluate
from optimizer.plans.conversion import adopt
from optimizer.plans.schema import Plan
from optimizer.problems.association import Twins
from optimizer.problems.problem import Decision, Problem
from optimizer.solvers.assignment import admit, assign, greedy_subchannels, nearest_allowed_cut
from optimizer.solvers.ligd import heard, project_units, repair
from splitcore.errors import InputError

_NOTICEABLE = 0.05  # a relative change in latency


def favourites_of(view: Prospects) -> np.ndarray:
    """The best option when alone, of each user that has any."""
    return view.options[view.first[:-1][np.diff(view.first) > 0]]


def seed(problem: Problem, twins: Twins, view: Prospects) -> Decision:
    """Its subchannels, powers and APs are feasible. The rest is, if `is_plain`; else the search settles it."""
    plain, options = as_plain(problem, twins, view, first_association(problem, twins, view))
    favourites = options[np.unique(options["user"], return_index=True)[1]]
    decision = plain.all_on_device()
    decision.cut[favourites["user"]] = favourites["cut"]
    decision.subchannel = greedy_subchannels(plain, decision.cut != plain.last_cut)
    decision.cut = np.where(decision.subchannel[0] < 0, plain.last_cut, nearest_allowed_cut(plain, decision.cut))
    decision = repair(plain, decision)
    decision.ap = plain.ap.copy()
    return decision


def is_plain(problem: Problem) -> bool:
    return not (problem.encodings or problem.cloud)


def as_plain(problem: Problem, twins: Twins, view: Prospects, chosen: np.ndarray) -> tuple[Problem, np.ndarray]:
    """The problem at the `chosen` twins' APs, and their options.

    It is for code that knows neither encodings nor a cloud: each cut has the figures of a user's best option there.
    """
    options = view.options[np.isin(view.options["user"], chosen)]
    options["user"] = twins.user[options["user"]]
    problem = problem.associated(twins.problem.ap[chosen])
    if is_plain(problem):
        return problem, options
    best = options[np.unique(options["user"] * problem.allowed.shape[1] + options["cut"], return_index=True)[1]]
    tables = {name: getattr(problem, name).copy() for name in ("device_s", "unit_s", "upload_bits", "allowed")}
    for name, table in tables.items():
        table[best["user"], best["cut"]] = True if name == "allowed" else best[name]
    plain = replace(problem, **tables, encodings=None, cloud=None)
    return replace(plain, units_per_ap=np.inf, site_table=None) if problem.cloud else plain, options


def first_association(problem: Problem, twins: Twins, view: Prospects) -> np.ndarray:
    """Each user's twin: the least total of their costs alone that the APs have room for, a transportation problem."""
    chosen, favourites = twins.first[:-1].copy(), favourites_of(view)
    if problem.roaming is None or not len(favourites):
        return chosen
    twin = favourites["user"]
    home_cost = view.home_cost[twin]
    finite = np.append(favourites["least_cost"], home_cost[np.isfinite(home_cost)])
    savings = np.where(np.isfinite(home_cost), home_cost, problem.users * finite.max() + 1) - favourites["least_cost"]
    user, ap = twins.user[twin], twins.problem.ap[twin]
    by_saving = np.lexsort((-savings, user))
    taken = by_saving[np.unique(user[by_saving], return_index=True)[1]]
    if (np.bincount(ap[taken], minlength=problem.aps) > problem.air_places).any():
        places = np.append(user, problem.users + ap), np.tile(np.arange(len(twin)), 2)
        takes: Any = sparse.coo_array((np.ones(2 * len(twin)), places), (problem.users + problem.aps, len(twin)))
        room = np.append(np.ones(problem.users), problem.air_places)
        # The simplex method ends on a corner, and this problem's corners are whole numbers.
        solved: Any = linprog(-savings, takes, room, method="highs-ds", options={"presolve": False})
        taken = solved.x > 0.5
    chosen[user[taken]] = twin[taken]
    return chosen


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
