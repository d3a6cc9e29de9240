"""From a network that has finished to a `Replay`, and to a plan's figures."""

from statistics import fmean
from typing import Any

import numpy as np

from optimizer.plans.intervals import PERCENTS
from optimizer.plans.over_time.estimates import expected_over_time, network_figures
from optimizer.plans.over_time.request_table import request_table
from optimizer.plans.over_time.schema import Moment, Replay, ReplayedUser, StageFigures
from optimizer.plans.schema import Expected, Plan, PlannedUser, Snapshot, Summary, gain
from optimizer.problems.costs.evaluator import STAGES
from optimizer.replay.histograms import Histograms
from optimizer.replay.network import Network
from optimizer.replay.tally import Figures, Tally


def replay_of(network: Network, first: Plan, solver: str, seed: int) -> Replay:
    tally, settings = network.tally, network.settings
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
        planned_cost=(first.snapshot or first).cost,
        planned_late_share=first.snapshot.summary.late_share if first.snapshot else fmean(x.late for x in first.users),
        late_stage=STAGES[tally.late_at.argmax()] if tally.late_at.any() else None,
        stages=_stages(tally, figures["draws"]),
        timeline=_timeline(tally),
        latency_percentiles_ms=list(zip(PERCENTS, latencies_ms.tolist(), strict=True)),
        users=_users(network, first),
        request_table=None if tally.kept is None else request_table(network.everyone, tally.kept, settings.warm_up_s),
    )


def with_replay(plan: Plan, network: Network | None) -> Plan:
    """Put a replay's figures in the place of a scored snapshot's. With no network, the plan has none."""
    assert plan.summary
    latencies_ms = [user.latency_ms for user in plan.users]
    snapshot = Snapshot(cost=plan.cost, lower_bound=plan.lower_bound, summary=plan.summary, latency_ms=latencies_ms)
    keys = dict(plan) | {"snapshot": snapshot, "lower_bound": None, "cost": None, "summary": None}
    replayed = {}
    if network:
        expected = expected_over_time(network)
        keys |= {"cost": expected.cost, "expected": expected, "summary": _summary(network, expected, plan.summary)}
        replayed = {user.id: user for user in _users(network, plan)}
    return Plan.parse(keys | {"users": [_replayed_user(user, replayed.get(user.id)) for user in plan.users]})


def _replayed_user(planned: PlannedUser, found: ReplayedUser | None) -> PlannedUser:
    figures = {"latency_ms": found and found.mean_latency_ms, "energy_j": found and found.mean_energy_j}
    return PlannedUser.parse(dict(planned) | figures | {"late": bool(found and found.late_share)})


def _summary(network: Network, found: Expected, snapshot: Summary) -> Summary:
    """Over the users who sent a request. Who offloads, and on how many units, is as in the first plan."""
    everyone, sums = network.everyone, Figures._make(network.tally.by_batch.sum(axis=1))
    sent = sums.requests > 0
    local_s, energy_j = everyone.at(everyone.device_s, everyone.last_cut), found.mean_energy_j or 0
    return Summary(
        users=int(sent.sum()),
        offloading_share=snapshot.offloading_share,
        mean_latency_ms=found.mean_latency_ms,
        p95_latency_ms=found.p95_latency_ms,
        speedup=gain(local_s[sent].mean(), found.mean_latency_ms / 1e3),
        mean_energy_j=energy_j,
        energy_reduction=gain(np.mean((local_s * everyone.device_power_w)[sent]), energy_j),
        late_users=int(np.count_nonzero(sums.late)),
        late_share=found.late_share,
        overrun_ms=1e3 * np.sum(sums.overrun_s[sent] / sums.requests[sent]),
        edge_units=snapshot.edge_units,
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
    everyone, planned_ms, users = network.everyone, first.snapshot_latencies_ms, []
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
