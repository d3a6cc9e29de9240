"""Why one user has its cut: what each other cut would cost it, with everyone else's choices fixed."""

from dataclasses import dataclass

import numpy as np

from optimizer.costs.best_response import best_response, edge_limits, options_for, set_price
from optimizer.costs.evaluator import STAGES, evaluate, offloading_splits
from optimizer.costs.rates import rates_bps, sinr
from optimizer.problems.problem import Decision, Problem
from splitcore.errors import unknown

_SUBCHANNELS_TRIED, _POWERS_TRIED = 10, 6


@dataclass(frozen=True)
class ExplainedOption:
    cut: str
    cost: float  # the user's own term of the cost
    plan_cost: float  # the whole plan's, which includes the effect on others
    latency_ms: float
    energy_j: float
    late: bool
    edge_units: float
    stage_ms: dict[str, float]
    stage_j: dict[str, float]
    encoding: str | None = None  # like the server, None on the device
    server: str | None = None

    @property
    def split(self) -> tuple[str, str | None, str | None]:
        return self.cut, self.encoding, self.server


@dataclass(frozen=True)
class Explanation:
    """What `explain` found: one user's planned cut, and the others that it could have taken."""

    user: str
    deadline_ms: float
    uplink_bps: float
    downlink_bps: float
    planned: ExplainedOption
    alternatives: list[ExplainedOption]  # the other feasible cuts, encodings and servers, the user's cheapest first


def explain(problem: Problem, decision: Decision, user_id: str) -> Explanation:
    """Price one user's other cuts, encodings and servers, with everyone else's choices fixed.

    A user who offloads keeps its AP, subchannels and powers. One on the device tries the best free subchannels.

    Args:
        problem: From `build_problem`.
        decision: A feasible decision, such as `to_decision` gives.
        user_id: One of `problem.ids`.

    Returns:
        The `planned` cut and its `alternatives`, each with the user's and the plan's cost, `latency_ms`,
        `energy_j`, and the last two by stage.
    """
    if user_id not in problem.ids:
        raise unknown("user", user_id, problem.ids)
    user, problem = problem.ids.index(user_id), problem.associated(decision.ap)
    rate_bps = rates_bps(problem, decision)
    planned = _choice(problem, decision, user, rate_bps)
    is_remote = decision.cut[user] != problem.last_cut[user]
    choices: dict[tuple[str, str | None, str | None], ExplainedOption] = {}
    for trial in [decision.copy()] if is_remote else _trials_on_air(problem, decision, user):
        for choice in _offloading_choices(problem, trial, user):
            if choice.split not in choices or choice.plan_cost < choices[choice.split].plan_cost:
                choices[choice.split] = choice
    if not problem.must_offload[user]:
        local = decision.copy()
        local.cut[user] = problem.last_cut[user]
        choice = _choice(problem, local, user, rates_bps(problem, local))
        choices[choice.split] = choice
    choices.pop(planned.split, None)
    others = sorted(choices.values(), key=lambda each: each.cost)
    up_bps, down_bps = rate_bps[:, user].tolist()
    return Explanation(user_id, float(problem.deadline_s[user] * 1e3), up_bps, down_bps, planned, others)


def _choice(problem: Problem, decision: Decision, user: int, rate_bps: np.ndarray) -> ExplainedOption:
    outcome = evaluate(problem, decision, rate_bps)
    remote, names = decision.cut[user] != problem.last_cut[user], problem.encoding_names(user, decision.cut[user])
    return ExplainedOption(
        cut=problem.cut_name(user, decision.cut[user]),
        cost=float(outcome.user_cost[user]),
        plan_cost=outcome.cost,
        latency_ms=float(outcome.latency_s[user] * 1e3),
        energy_j=float(outcome.energy_j[user]),
        late=bool(outcome.late[user]),
        edge_units=float(outcome.edge_units[user]),
        stage_ms=dict(zip(STAGES, (outcome.stage_s[:, user] * 1e3).tolist(), strict=True)),
        stage_j=dict(zip(STAGES, outcome.stage_j[:, user].tolist(), strict=True)),
        encoding=names[decision.encoding[user]] if remote else None,
        server=("cloud" if decision.cloud[user] else "edge") if remote else None,
    )


def _offloading_neighbours(problem: Problem, decision: Decision, user: int) -> np.ndarray:
    cell = problem.cells[problem.ap[user]]
    return cell[(decision.cut[cell] != problem.last_cut[cell]) & (cell != user)]


def _offloading_choices(problem: Problem, trial: Decision, user: int) -> list[ExplainedOption]:
    """Each allowed split option with its best units; on the edge, out of those that the user's AP has spare."""
    neighbours = _offloading_neighbours(problem, trial, user)
    spare = problem.ap_units - trial.edge_units[neighbours[~trial.cloud[neighbours]]].sum() * (not problem.pooled)
    edge = edge_limits(problem)
    options = options_for(problem, offloading_splits(problem, np.arange(problem.users) == user), spare)
    if spare[problem.ap[user]] < problem.min_units * (1 - 1e-9):
        options = options[options["cloud"] > 0]
    set_price(options, edge, 0.0)
    rate_bps = rates_bps(problem, trial)
    choices = []
    for option in options:
        link_s = np.array([option["upload_bits"], option["result_bits"]]) / rate_bps[:, user]
        _, speedup = best_response(option, edge, link_s.sum(), link_s @ trial.power_w[:, user], 0.0)
        trial.cut[user], trial.edge_units[user] = option["cut"], speedup ** (1 / problem.speedup_exponent)
        trial.encoding[user], trial.cloud[user] = option["encoding"], option["cloud"]
        choices.append(_choice(problem, trial, user, rate_bps))
    return choices


def _trials_on_air(problem: Problem, decision: Decision, user: int) -> list[Decision]:
    """The user on the free subchannels where it is heard best, at several powers. Empty if there is no room."""
    trial = decision.copy()
    trial.cut[user], trial.subchannel[:, user], trial.power_w[:, user] = 0, 0, problem.max_power_w
    if problem.scheduled:
        return [trial]
    neighbours = _offloading_neighbours(problem, decision, user)
    for link in range(2):
        load = np.bincount(decision.subchannel[link, neighbours], minlength=problem.subchannels)
        free = np.flatnonzero((load < problem.users_per_subchannel) & problem.usable[link, user])
        if not len(free):
            return []
        heard = {}
        for m in free[np.argsort(-problem.own_gain[link, user, free])[:_SUBCHANNELS_TRIED]]:
            trial.subchannel[link, user] = m
            heard[m] = sinr(problem, trial)[link, user]
        trial.subchannel[link, user] = max(heard, key=heard.__getitem__)
    own_gain = problem.own_gain[[0, 1], user, trial.subchannel[:, user]]
    lowest_w = np.maximum(problem.min_power_w, problem.min_received_w / own_gain)
    trials = []
    for power_w in np.geomspace(lowest_w, problem.max_power_w, _POWERS_TRIED):
        trial.power_w[:, user] = power_w
        trials.append(trial.copy())
    return trials
