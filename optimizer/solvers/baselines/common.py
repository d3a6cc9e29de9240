"""What the baselines share: greedy subchannels, full power up to the cap, and a search for units."""

from collections.abc import Callable
from functools import cache

import numpy as np

from optimizer.problems.costs.evaluator import evaluate
from optimizer.problems.costs.power_cap import trimmed_power_w
from optimizer.problems.costs.rates import rate_at, rates_bps
from optimizer.problems.problem import Decision, Problem
from optimizer.solvers.assignment import greedy_subchannels

# From rates [link, users] and who is on the air, to each user's cut and edge units.
Rule = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray | float]]

_COARSE, _FINE, _ZOOMS, _SUPPLIES = 15, 7, 2, 3


def stage_times_s(problem: Problem, rate_bps: np.ndarray, units: float) -> np.ndarray:
    """Device, uplink, edge and downlink time at every cut, [stage, users, cuts]; infinite where it is ruled out."""
    remote = problem.offload_cuts & (rate_bps.min(axis=0) > 0)[:, None]
    up_bps, down_bps = np.where(rate_bps > 0, rate_bps, 1)[..., None]
    edge_s = problem.unit_s / units**problem.speedup_exponent + problem.edge_rtt_s * problem.trips[:, None] * remote
    down_s = problem.result_bits[:, None] / down_bps * remote
    stages = np.array([problem.device_s, problem.upload_bits / up_bps, edge_s, down_s])
    return np.where(remote | (problem.allowed & ~problem.offload_cuts), stages, np.inf)


def least(problem: Problem, score: np.ndarray) -> np.ndarray:
    """Each user's cut with the lowest score, [users, cuts]; the device if it is as good as any."""
    cut = score.argmin(axis=1)
    return np.where(problem.at(score, problem.last_cut) <= problem.at(score, cut), problem.last_cut, cut)


def on_greedy_radio(
    problem: Problem, rule: Rule, units: float, wish: Rule | None = None, decision: Decision | None = None
) -> Decision:
    """Put on the air whoever would offload on a clear channel and has room, then apply `rule` to the real rates.

    Those who choose the device fall silent, which changes the others' rates, so it repeats until nobody does.
    It fills in `decision`, if given, so that a rule can read the powers that go with its rates.
    """
    decision = decision or problem.all_on_device()
    full_w, best_gain = decision.power_w, problem.own_gain.max(axis=2)
    with np.errstate(divide="ignore"):
        enough_w = problem.top_sinr * problem.noise_w[:, None] / best_gain
    decision.power_w = enough_w.clip(problem.min_power_w[:, None], full_w)
    clear_bps = rate_at(problem, best_gain * (decision.power_w / problem.noise_w[:, None]))
    wanted = (wish or rule)(clear_bps, np.ones(problem.users, bool))[0] != problem.last_cut
    decision.power_w = full_w
    decision.subchannel = greedy_subchannels(problem, wanted, units)
    on_air = decision.subchannel[0] >= 0
    decision.cut[on_air] = problem.offload_cuts.argmax(axis=1)[on_air]
    while True:
        decision.power_w = trimmed_power_w(problem, decision)
        cut, decision.edge_units[:] = rule(rates_bps(problem, decision), on_air)
        decision.cut = np.where(on_air, cut, problem.last_cut)
        staying = decision.cut != problem.last_cut
        if (staying == on_air).all():
            return decision
        on_air = staying


def units_each(problem: Problem, users: np.ndarray) -> float:
    """The most units that every user of a mask can have."""
    counts = np.bincount(problem.ap, users, problem.aps)
    return float(np.min(problem.ap_units / np.maximum(counts, 1), where=counts > 0, initial=problem.ap_units.max()))


def with_best_units(problem: Problem, decide: Callable[[float], Decision], most: float = np.inf) -> Decision:
    """The decision for the one r, up to `most`, with the lowest cost. The cost jumps, so this refines a grid."""
    low = problem.min_units
    high = max(low, min(problem.max_units, most, units_each(problem, problem.must_offload)))
    supplies = np.unique(problem.ap_units[np.isfinite(problem.ap_units)])[-_SUPPLIES:, None]
    cost = cache(lambda units: evaluate(problem, decide(units)).cost)
    grid = np.geomspace(low, high, _COARSE)
    best = low
    for _ in range(1 + _ZOOMS):
        # The values that use all of an AP's units are worth a look too.
        grid = np.append(grid, supplies / np.maximum(np.floor(supplies / grid), 1))
        tried = np.unique(np.append(grid, best).clip(low, high))
        index = int(np.argmin([cost(units) for units in tried]))
        best = tried[index]
        grid = np.linspace(tried[max(index - 1, 0)], tried[min(index + 1, len(tried) - 1)], _FINE)
    return decide(float(best))


def choosing_by(problem: Problem, score: Callable[[np.ndarray], np.ndarray]) -> Decision:
    """The baseline in which each user takes the cut with the least `score` of its stage times."""

    def decide(units: float) -> Decision:
        def rule(rate_bps: np.ndarray, on_air: np.ndarray) -> tuple[np.ndarray, float]:
            return least(problem, score(stage_times_s(problem, rate_bps, units))), units

        return on_greedy_radio(problem, rule, units)

    return with_best_units(problem, decide)
