"""From a network that has finished to a `Replay`."""

from typing import Any

import numpy as np

from optimizer.plans.intervals import PERCENTS
from optimizer.plans.over_time.estimates import network_figures
from optimizer.plans.over_time.request_table import request_table
from optimizer.plans.over_time.schema import Moment, Replay, ReplayedUser, StageFigures
from optimizer.plans.schema import Plan
from optimizer.problems.costs.evaluator import STAGES
from optimizer.replay.histograms import Histograms
from optimizer.replay.network import Network
from optimizer.replay.tally import Figures, Tally
from splitcore.errors import InputError


def replay_of(network: Network, first: Plan, solver: str, seed: int) -> Replay:
    tally, settings = network.tally, network.settings
    if not tally.by_batch.any():
        raise InputError(f"no request arrived between {settings.warm_up_s:g} s and {network.seconds:g} s; run longer")
    figures = network_figures(network)
    latencies_ms = 1e3 * tally.batch_latencies.quantiles_s(np.array(PERCENTS) / 100)
    return Replay(
        **figures,
        solver=solver,
        seed=seed,
        warm_up_s=settings.warm_up_s,
        requests=figures["draws"],
        plan_delay_ms=settings.plan_delay_ms,
        plans=network.plans,
        handovers=network.handovers,
        planned_cost=first.cost,
        planned_late_share=float(np.mean([user.late for user in first.users])),
        late_stage=STAGES[tally.late_at.argmax()] if tally.late_at.any() else None,
        stages=_stages(tally, figures["draws"]),
        timeline=_timeline(tally),
        latency_percentiles_ms=list(zip(PERCENTS, latencies_ms.tolist(), strict=True)),
        users=_users(network, first),
        request_table=None if tally.kept is None else request_table(network.everyone, tally.kept, settings.warm_up_s),
    )


def _means(sums: Figures, latencies: Histograms, row: int) -> dict[str, Any]:
    if not sums.requests:
        return {}
    return {
        "late_share": float(sums.late / sums.requests),
        "dropped_share": float(sums.dropped / sums.requests),
        "mean_latency_ms": float(1e3 * sums.latency_s / sums.requests),
        "p95_latency_ms": float(1e3 * latencies.quantiles_s(0.95, row)),
    }


def _users(network: Network, first: Plan) -> list[ReplayedUser]:
    everyone, planned_ms, users = network.everyone, {user.id: user.latency_ms for user in first.users}, []
    for user, sums in enumerate(map(Figures._make, network.tally.by_batch.sum(axis=1).T)):
        keys = _means(sums, network.tally.user_latencies, user)
        if keys:
            keys |= {"cost": float(sums.cost / sums.requests), "mean_energy_j": float(sums.energy_j / sums.requests)}
        keys |= {"id": everyone.ids[user], "deadline_ms": 1e3 * everyone.deadline_s[user]}
        users.append(ReplayedUser(**keys, planned_latency_ms=planned_ms.get(keys["id"]), requests=int(sums.requests)))
    return users


def _timeline(tally: Tally) -> list[Moment]:
    """By Little's law, a queue's mean length is the time waited in it over the time that passed."""
    waiting = (tally.waited_by_moment_s / tally.moment_s).tolist()
    return [
        Moment(
            time_s=(index + 0.5) * tally.moment_s,
            requests=int(sums.requests),
            waiting=dict(zip(STAGES, waiting[index], strict=True)),
            **_means(sums, tally.moment_latencies, index),
        )
        for index, sums in enumerate(map(Figures._make, tally.by_moment.T))
    ]


def _stages(tally: Tally, requests: int) -> list[StageFigures]:
    return [
        StageFigures(
            stage=name,
            mean_wait_ms=1e3 * tally.waited_s[stage] / requests,
            mean_service_ms=1e3 * tally.served_s[stage] / requests,
            late_requests=int(tally.late_at[stage]),
            dropped_requests=int(tally.dropped_by_user[:, stage].sum()),
        )
        for stage, name in enumerate(STAGES)
    ]
