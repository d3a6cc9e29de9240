"""The figures of a replay that has finished, with intervals by the method of batch means."""

from statistics import fmean
from typing import Any

import numpy as np
from scipy.special import hyperu

from optimizer.costs.evaluator import STAGES, offloading_splits, work_of
from optimizer.costs.rates import FLOOR_BITS_PER_HZ
from optimizer.costs.scheduled_rates import lone_rates_bps
from optimizer.plans.groups import by_group
from optimizer.plans.intervals import PERCENTS, estimate, with_wilson
from optimizer.plans.replay_schema import Moment, Replay, ReplayedUser, StageFigures
from optimizer.plans.schema import (
    Expected,
    GroupFigures,
    Overload,
    Plan,
    PlannedUser,
    SharedLoad,
    Snapshot,
    Summary,
    gain,
)
from optimizer.problems.association import candidates_of, subset
from optimizer.problems.problem import Problem
from optimizer.replay.engine import EDGE
from optimizer.replay.network import Network
from optimizer.replay.tally import Histograms, RequestFigures, Tally, figures_of, late_stage, served_s
from splitcore.errors import InputError

_ROUNDING = 1 + 1e-9
_OVERLOADED = 1.05  # a band that gains from more users can be always busy, and yet keep up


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
    keys: dict[str, Any] = dict(plan) | {
        "snapshot": snapshot,
        "lower_bound": None,
        "cost": None,
        "summary": None,
        "groups": [],
    }
    replayed = {}
    if network:
        expected = expected_over_time(network)
        keys |= {"cost": expected.cost, "expected": expected, "summary": _summary(network, expected, plan.summary)}
        keys["groups"] = expected.groups
        replayed = {user.id: user for user in _users(network, plan)}
    return Plan.parse(keys | {"users": [_replayed_user(user, replayed.get(user.id)) for user in plan.users]})


def expected_over_time(network: Network) -> Expected:
    figures = network_figures(network)
    return Expected(**{name: figures[name] for name in Expected.model_fields})


def network_figures(network: Network) -> dict[str, Any]:
    """The fields of an `Expected`, and more intervals."""
    tally = network.tally
    if not tally.by_batch.any():
        counted = f"between {network.settings.warm_up_s:g} s and {network.seconds:g} s"
        raise InputError(f"no request arrived {counted}; raise traffic.seconds")
    sums = RequestFigures._make(tally.by_batch)
    requests = int(sums.requests.sum())
    cost, late, dropped, latency_s, energy_j, device_j = (mean_over_users(each, sums.requests) for each in sums[1:-1])
    figures = {
        "draws": requests,
        "seconds": network.seconds,
        "replan_s": network.settings.replan_s if network.asked_again else None,
        "overloaded": overloads(network),
        "loads": [_shared_load(stage, load) for stage, load in network.loads().items()],
        "unplanned_users": int(np.sum(network.unplanned & (network.dynamics.movement.enter_s < network.seconds))),
        "cost": cost[0],
        "cost_interval": _around(*cost),
        "mean_latency_ms": 1e3 * latency_s[0],
        "mean_latency_interval_ms": _around(1e3 * latency_s[0], 1e3 * latency_s[1]),
        "mean_energy_j": energy_j[0],
        "mean_energy_interval_j": _around(*energy_j),
        "mean_device_energy_j": device_j[0],
        "mean_device_energy_interval_j": _around(*device_j),
        "late_stage": STAGES[tally.late_at.argmax()] if tally.late_at.any() else None,
        "groups": _groups(network),
    }
    for name, (mean, margin) in (("late_share", late), ("dropped_share", dropped)):
        figures |= {name: mean, f"{name}_interval": None if np.isnan(margin) else with_wilson(mean, margin, requests)}
    for percent in (50, 95, 99):
        figures[f"p{percent}_latency_ms"], figures[f"p{percent}_latency_interval_ms"] = _percentile_ms(tally, percent)
    return figures


def _groups(network: Network) -> list[GroupFigures]:
    means = network.tally.user_means
    figures = {"cost": means.cost, "late_share": means.late, "mean_latency_ms": 1e3 * means.latency_s}
    return by_group(
        network.everyone, **figures, mean_energy_j=means.energy_j, mean_device_energy_j=means.device_energy_j
    )


def _shared_load(stage: int, load: np.ndarray) -> SharedLoad:
    overloaded = int(np.sum(load > (1 if stage == EDGE else _OVERLOADED)))
    return SharedLoad(stage=STAGES[stage], busiest_ap=int(load.argmax()), load=load.max(), overloaded_aps=overloaded)


def overloads(network: Network) -> list[Overload]:
    """The most overloaded first."""
    everyone, tally = network.everyone, network.tally
    # A stage's load is of the requests that came to it: a user may have had other cuts for most of the time.
    offered = (tally.served_by_user + tally.dropped_by_user).T / np.maximum(
        RequestFigures._make(tally.by_batch).requests.sum(axis=0), 1
    )
    load = (everyone.frame_rate_hz * offered).T * tally.service_by_user_s / np.maximum(tally.served_by_user, 1)
    load[:, EDGE] *= network.next_requests["cloud"] | (not everyone.pooled)  # in a pool, requests run side by side
    users = np.flatnonzero(load.max(axis=1) > _ROUNDING)
    if not len(users):
        return []
    users = users[np.argsort(-load[users].max(axis=1), kind="stable")]
    moved = network.dynamics.places_m[users] != everyone.places_m[users]
    wanders = moved.any(axis=1) & np.isfinite(everyone.places_m[users, 0])
    return [
        Overload(
            id=everyone.ids[user],
            frame_rate_hz=everyone.frame_rate_hz[user],
            stage=STAGES[load[user].argmax()],
            reached_hz=everyone.frame_rate_hz[user] / load[user].max(),
            best_stage=STAGES[best_s.argmax()],
            best_hz=1 / max(best_s.max(), 1e-12),
        )
        for user, best_s in zip(users, _best_stages_s(subset(everyone, users), wanders), strict=True)
    ]


def _best_stages_s(problem: Problem, wanders: np.ndarray) -> np.ndarray:
    """[users, stage], of the option whose slowest stage is quickest: alone, at full power, with the most units.

    One who `wanders` may come anywhere, so it gets the fastest link and the best server that there are.
    """
    candidates = candidates_of(problem)
    each = candidates.problem
    splits = offloading_splits(each, np.ones(each.users, bool))
    anywhere, ap = wanders[candidates.user[splits.user]], each.ap[splits.user]
    work = work_of(each, splits)
    top_bps = each.width_hz[:, None] * each.max_bits_per_hz * (each.subchannels if each.scheduled else 1)
    up_bps, down_bps = np.where(anywhere, top_bps, _best_rates_bps(each)[:, splits.user])
    supply = np.where(splits.cloud, np.inf, np.where(anywhere, each.ap_units.max(), each.ap_units[ap]))
    speedup = supply.clip(each.min_units, each.max_units) ** each.speedup_exponent
    if each.pooled:  # several at once, on the most units or the fewest
        efficiency = np.maximum(*(units ** (each.speedup_exponent - 1) for units in (each.min_units, each.max_units)))
        speedup = np.where(splits.cloud, speedup, np.maximum(supply, each.min_units) * efficiency)
    if sites := each.site_table:
        speedup *= np.where(anywhere & ~splits.cloud, sites.speed.max() / sites.speed[ap], 1)
    edge_s = np.where(supply < each.min_units, np.inf, work.unit_s / speedup)
    remote_s = np.column_stack(
        [work.device_s, work.upload_bits / up_bps, edge_s, each.result_bits[splits.user] / down_bps]
    )
    local_s = np.zeros((problem.users, len(STAGES)))
    local_s[:, 0] = np.where(problem.must_offload, np.inf, problem.at(problem.device_s, problem.last_cut))
    stages_s, user = np.vstack([local_s, remote_s]), np.append(np.arange(problem.users), candidates.user[splits.user])
    order = np.lexsort((stages_s.max(axis=1), user))
    return np.asarray(stages_s[order[np.unique(user[order], return_index=True)[1]]])


def _best_rates_bps(problem: Problem) -> np.ndarray:
    """[link, users]: on the best subchannel for one at rest, and the ergodic rate for one who moves."""
    assert problem.traffic
    if problem.scheduled:
        return lone_rates_bps(problem)
    per_gain = (problem.max_power_w / problem.noise_w / problem.snr_gap)[:, None]
    mean_snr = per_gain * problem.mean_gain[:, np.arange(problem.users), problem.ap]
    ergodic = hyperu(1, 1, 1 / np.maximum(mean_snr, 1e-3))  # exp(x) E1(x), without its overflow
    nats = np.where(problem.traffic.speed_mps > 0, ergodic, np.log1p(per_gain * problem.own_gain.max(axis=2)))
    return np.asarray(problem.width_hz[:, None] * (nats / np.log(2)).clip(FLOOR_BITS_PER_HZ, problem.max_bits_per_hz))


def mean_over_users(sums: np.ndarray, requests: np.ndarray) -> tuple[float, float]:
    """The mean of the users' means, and half its interval's width, from [batch, users]; NaN with one batch.

    Requests that are close in time are alike, so the spread is taken between whole batches, all users together.
    """
    users, batches = requests.any(axis=0), requests.any(axis=1)
    sums, requests = sums[batches][:, users], requests[batches][:, users]
    means, shares = sums.sum(axis=0) / requests.sum(axis=0), requests / requests.sum(axis=0)
    deviations = (sums - means * requests) / requests.sum(axis=0)
    # A user's own mean absorbs part of its deviations: the more, the fewer batches its requests fall in.
    left = np.maximum(1 - np.sum(shares**2, axis=0), 1e-9)
    count = len(requests)
    return float(means.mean()), estimate((deviations * np.sqrt(count * (count - 1) / left)).mean(axis=1)).margin


def _around(mean: float, margin: float) -> tuple[float, float] | None:
    return None if np.isnan(margin) else (max(mean - margin, 0), mean + margin)


def _percentile_ms(tally: Tally, percent: int) -> tuple[float, tuple[float, float] | None]:
    """Woodruff's interval: that of the share of requests under the percentile, turned back into latencies."""
    histograms, share = tally.batch_latencies, percent / 100
    value_s, requests = float(histograms.quantiles_s(share)), histograms.counts.sum(axis=1, keepdims=True)
    under = histograms.counts[:, : histograms.bin_of(value_s) + 1].sum(axis=1, keepdims=True)
    margin = mean_over_users(under, requests)[1]
    if np.isnan(margin):
        return 1e3 * value_s, None
    low_ms, high_ms = 1e3 * histograms.quantiles_s(np.array(with_wilson(share, margin, int(requests.sum()))))
    return 1e3 * value_s, (low_ms, high_ms)


def request_table(problem: Problem, kept: list[np.ndarray], warm_up_s: float) -> dict[str, np.ndarray]:
    """In the order of arrival. The stages' times and `fallback_ms` sum to the latency."""
    requests = np.concatenate(kept)
    requests = requests[np.lexsort((requests["user"], requests["times_s"][:, 0]))]
    figures, user, arrived_s = figures_of(problem, requests), requests["user"], requests["times_s"][:, 0]
    remote = requests["cut"] != problem.last_cut[user]
    splits, split = np.unique([user, requests["cut"], requests["encoding"]], axis=1, return_inverse=True)
    names = [(problem.cut_name(who, cut), problem.encoding_names(who, cut)[index]) for who, cut, index in splits.T]
    cut, encoding = np.array(names, object)[split.ravel()].T
    stage_or_none = np.array([*STAGES, None], object)
    table = {
        "user": np.array(problem.ids, object)[user],
        "request": requests["number"],
        "arrival_s": arrived_s,
        "counted": arrived_s >= warm_up_s,
        "cut": cut,
        "encoding": np.where(remote, encoding, np.array(None)),
        "server": np.array([None, "edge", "cloud"], object)[remote * (1 + requests["cloud"])],
        "ap": requests["ap"],
    }
    for stage, waited_s, service_s in zip(STAGES, requests["waited_s"].T, served_s(requests).T, strict=True):
        table |= {f"{stage}_wait_ms": 1e3 * waited_s, f"{stage}_ms": 1e3 * service_s}
    return table | {
        "fallback_ms": 1e3 * figures.dropped * problem.device_s[user, problem.last_cut[user]],
        "latency_ms": 1e3 * figures.latency_s,
        "deadline_ms": 1e3 * problem.deadline_s[user],
        "energy_j": figures.energy_j,
        "cost": figures.cost,
        "late": figures.late,
        "dropped": figures.dropped,
        "late_stage": stage_or_none[np.where(figures.late, late_stage(problem, requests), -1)],
        "dropped_at": stage_or_none[requests["dropped_at"]],
        "device_energy_j": figures.device_energy_j,
    }


def _replayed_user(planned: PlannedUser, found: ReplayedUser | None) -> PlannedUser:
    figures = {"latency_ms": found and found.mean_latency_ms, "energy_j": found and found.mean_energy_j}
    figures["device_energy_j"] = found and found.mean_device_energy_j
    return PlannedUser.parse(dict(planned) | figures | {"late": bool(found and found.late_share)})


def _summary(network: Network, found: Expected, snapshot: Summary) -> Summary:
    """Over the users who sent a request. Who offloads, and on how many units, is as in the first plan."""
    everyone, sums = network.everyone, RequestFigures._make(network.tally.by_batch.sum(axis=1))
    sent = sums.requests > 0
    local_s, energy_j = everyone.at(everyone.device_s, everyone.last_cut), found.mean_energy_j or 0
    return Summary(
        users=int(sent.sum()),
        offloading_share=snapshot.offloading_share,
        mean_latency_ms=found.mean_latency_ms,
        p95_latency_ms=found.p95_latency_ms,
        speedup=gain(local_s[sent].mean(), found.mean_latency_ms / 1e3),
        mean_energy_j=energy_j,
        mean_device_energy_j=found.mean_device_energy_j,
        energy_reduction=gain(np.mean((local_s * everyone.device_power_w)[sent]), energy_j),
        late_users=int(np.count_nonzero(sums.late)),
        late_share=found.late_share,
        overrun_ms=1e3 * np.sum(sums.overrun_s[sent] / sums.requests[sent]),
        edge_units=snapshot.edge_units,
    )


def _means(sums: RequestFigures, latencies: Histograms, row: int) -> dict[str, Any]:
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
    for user, sums in enumerate(map(RequestFigures._make, network.tally.by_batch.sum(axis=1).T)):
        keys = _means(sums, network.tally.user_latencies, user)
        if keys:
            keys |= {"cost": float(sums.cost / sums.requests), "mean_energy_j": float(sums.energy_j / sums.requests)}
            keys["mean_device_energy_j"] = float(sums.device_energy_j / sums.requests)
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
        for index, sums in enumerate(map(RequestFigures._make, tally.by_moment.T))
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
