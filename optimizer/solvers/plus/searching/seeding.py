"""Where the search starts: greedy subchannels, each user's best cut when alone, and a first choice of its AP."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from optimizer.bounds.lone_user import Prospects
from optimizer.problems.problem import Decision, Problem
from optimizer.problems.twins import Twins
from optimizer.solvers.assignment import greedy_subchannels, nearest_allowed_cut
from optimizer.solvers.ligd.rounding import repair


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
