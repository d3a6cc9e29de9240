"""The streams that a replay did not keep up with, and whether any plan could have."""

import numpy as np
from scipy.special import hyperu

from optimizer.plans.schema import Overload
from optimizer.problems.costs.demands import offloading_ways, work_of
from optimizer.problems.costs.disturbances import FLOOR_BITS_PER_HZ
from optimizer.problems.costs.evaluator import STAGES
from optimizer.problems.problem import Problem
from optimizer.problems.propagation.channels import link_mean_gains
from optimizer.problems.twins import subset, twins_of
from optimizer.replay.network import Network
from optimizer.replay.tally import Figures

_ROUNDING = 1 + 1e-9


def overloads(network: Network) -> list[Overload]:
    """The most overloaded first."""
    everyone, tally = network.everyone, network.tally
    # A stage's load is of the requests that came to it: a user may have had other cuts for most of the time.
    offered = (tally.served_by_user + tally.dropped_by_user).T / np.maximum(
        Figures._make(tally.by_batch).requests.sum(axis=0), 1
    )
    load = (everyone.frame_rate_hz * offered).T * tally.service_by_user_s / np.maximum(tally.served_by_user, 1)
    users = np.flatnonzero(load.max(axis=1) > _ROUNDING)
    if not len(users):
        return []
    users = users[np.argsort(-load[users].max(axis=1), kind="stable")]
    moved = network.surroundings.places_m[users] != everyone.places_m[users]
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
    """[users, stage], of the way whose slowest stage is the quickest: alone, at full power, with the most units.

    One who `wanders` may come anywhere, so it gets the fastest link and the best server that there are.
    """
    twins = twins_of(problem)
    each = twins.problem
    ways = offloading_ways(each, np.ones(each.users, bool))
    anywhere, ap = wanders[twins.user[ways.user]], each.ap[ways.user]
    work = work_of(each, ways)
    up_bps, down_bps = np.where(
        anywhere, each.width_hz[:, None] * each.max_bits_per_hz, _best_rates_bps(each)[:, ways.user]
    )
    supply = np.where(ways.cloud, np.inf, np.where(anywhere, each.ap_units.max(), each.ap_units[ap]))
    speedup = supply.clip(each.min_units, each.max_units) ** each.speedup_exponent
    if sites := each.site_table:
        speedup *= np.where(anywhere & ~ways.cloud, sites.speed.max() / sites.speed[ap], 1)
    edge_s = np.where(supply < each.min_units, np.inf, work.unit_s / speedup)
    remote_s = np.column_stack(
        [work.device_s, work.upload_bits / up_bps, edge_s, each.result_bits[ways.user] / down_bps]
    )
    local_s = np.zeros((problem.users, len(STAGES)))
    local_s[:, 0] = np.where(problem.must_offload, np.inf, problem.at(problem.device_s, problem.last_cut))
    stages_s, user = np.vstack([local_s, remote_s]), np.append(np.arange(problem.users), twins.user[ways.user])
    order = np.lexsort((stages_s.max(axis=1), user))
    return np.asarray(stages_s[order[np.unique(user[order], return_index=True)[1]]])


def _best_rates_bps(problem: Problem) -> np.ndarray:
    """[link, users]: on the best subchannel for one at rest, and the ergodic rate for one who moves."""
    assert problem.traffic
    per_gain = (problem.max_power_w / problem.noise_w / problem.snr_gap)[:, None]
    mean_snr = per_gain * link_mean_gains(problem.channels)[:, np.arange(problem.users), problem.ap]
    ergodic = hyperu(1, 1, 1 / np.maximum(mean_snr, 1e-3))  # exp(x) E1(x), without its overflow
    nats = np.where(problem.traffic.speed_mps > 0, ergodic, np.log1p(per_gain * problem.own_gain.max(axis=2)))
    return np.asarray(problem.width_hz[:, None] * (nats / np.log(2)).clip(FLOOR_BITS_PER_HZ, problem.max_bits_per_hz))
