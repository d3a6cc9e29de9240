"""The baselines: Device-Only, Edge-Only, Neurosurgeon, DNN Surgery, IAO and DINA.

To add one, write a function from a Problem to a Decision here, and give it a row in SOLVERS, in this package's
`__init__.py`. The command line, sweeps and the tests of every solver read that table. If each user chooses its cut by a
score, `neurosurgeon` is the pattern: `choosing_by` adds the subchannels, powers and edge units that baselines share.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from optimizer.compiled import inner_kernel, kernel
from optimizer.costs.evaluator import evaluate
from optimizer.costs.rates import coupling, is_weaker, rate_at, trimmed_power_w
from optimizer.costs.scheduled_rates import lone_rates_bps
from optimizer.problems.problem import Decision, Problem, charged_share
from optimizer.radio.channels import Channels
from optimizer.solvers import check_size
from optimizer.solvers.assignment import greedy_subchannels, planning_rates_bps, project_units
from splitcore.errors import located
from splitcore.layer_graph import LayerGraph
from splitcore.profile import Profile

# From rates [link, users] and who is on the air, to each user's cut and edge units.
Rule = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray | float]]

_COARSE, _FINE, _ZOOMS, _SUPPLIES = 15, 7, 2, 3


_TOLERANCE = 1e-9  # a relative change in SINR smaller than this is rounding
_MOST_PASSES = 1000  # a few settle it; the end is for swaps whose harms each stay within that tolerance


def device_only(problem: Problem) -> Decision:
    """Everyone computes on the device. A user whose device cannot hold the model keeps as much as it may."""
    if not problem.must_offload.any():
        return problem.all_on_device()
    return choosing_by(problem, lambda stages_s: np.where(np.isfinite(stages_s[0]), -_positions(problem), np.inf))


def edge_only(problem: Problem) -> Decision:
    """Everyone sends the input, or the first cut that its limits allow."""
    return choosing_by(problem, lambda stages_s: np.where(np.isfinite(stages_s[0]), _positions(problem), np.inf))


def _positions(problem: Problem) -> np.ndarray:
    return np.arange(problem.allowed.shape[1])


def neurosurgeon(problem: Problem) -> Decision:
    """The least latency."""
    return choosing_by(problem, lambda stages_s: stages_s.sum(axis=0))


def neurosurgeon_energy(problem: Problem) -> Decision:
    """The least energy on the device: computing, sending, and what its modem draws."""

    def decide(units: float) -> Decision:
        decision = problem.all_on_device()

        def rule(rate_bps: np.ndarray, _on_air: np.ndarray) -> tuple[np.ndarray, float]:
            _, up_s, _, down_s = stage_times_s(problem, rate_bps, units)
            sending_j = decision.power_w[0, :, None] * up_s + problem.tail_j[:, None] * problem.offload_cuts
            sending_j += problem.radio_power_w[:, None] * np.nan_to_num(up_s + down_s, posinf=0)
            for link, bits in enumerate((problem.upload_bits, problem.result_bits[:, None] * problem.offload_cuts)):
                sending_j += (problem.j_per_bit[link] * charged_share(link, rate_bps[link]))[:, None] * bits
            return least(problem, problem.device_power_w[:, None] * problem.device_s + sending_j), units

        return on_greedy_radio(problem, rule, units, decision=decision)

    return with_best_units(problem, decide)


def dnn_surgery(problem: Problem) -> Decision:
    """The least latency, by a minimum cut; for a user with a frame rate, the fastest slowest stage."""
    width = problem.allowed.shape[1]
    candidates = np.array([_minimum_cuts(profile, width) for profile in problem.profiles])[problem.model]
    # The graph is weighted by FLOPs and knows no limits. With measured times or barred cuts, compare every cut.
    candidates[problem.measured | (problem.allowed.sum(axis=1) <= problem.last_cut)] = True
    heavy = problem.frame_rate_hz[:, None] > 0

    def score(stages_s: np.ndarray) -> np.ndarray:
        latency_s = stages_s.sum(axis=0)
        slowest_s = stages_s.max(axis=0) + 1e-9 * latency_s  # latency breaks ties
        return np.where(heavy, slowest_s, np.where(candidates, latency_s, np.inf))

    return choosing_by(problem, score)


def _minimum_cuts(profile: Profile, width: int) -> np.ndarray:
    """Mark the layer graph's minimum cuts for all rates and speeds at once; each user's own is among them.

    A profile with no graph, or one that does not offer them all, has every cut marked.
    """
    marked = np.ones(width, bool)
    if profile.flows:
        graph = LayerGraph(profile.layers, profile.flows)
        heads = [head for head in graph.minimum_cuts() if len(head) < len(profile.layers)]
        corners = {(graph.flops(head), graph.upload_bytes(head)) for head in heads}
        offered = [(cut.device_flops, cut.upload_bytes) for cut in profile.cuts[:-1]]
        if corners <= set(offered):
            marked[: len(offered)] = [cut in corners for cut in offered]
    return marked


def iao(problem: Problem) -> Decision:
    """Each AP's pool is `units_per_ap`; without one, the best number of units per user is searched for."""
    fewest = math.ceil(problem.min_units)
    most = max(fewest, math.floor(problem.max_units))

    def fastest(rate_bps: np.ndarray, units: int) -> tuple[np.ndarray, np.ndarray]:
        """Each user's best cut and latency. Too few units are as good as none."""
        usable = max(min(units, problem.max_units), problem.min_units)
        latency_s = stage_times_s(problem, rate_bps * (units >= fewest), usable).sum(axis=0)
        cut = least(problem, latency_s)
        return cut, problem.at(latency_s, cut)

    def decide(units_per_user: float) -> Decision:
        def rule(rate_bps: np.ndarray, on_air: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            cuts, latency_s = map(np.transpose, zip(*(fastest(rate_bps, n) for n in range(most + 1)), strict=True))
            units = np.zeros(problem.users, int)
            for users in (cell[on_air[cell]] for cell in problem.cells if on_air[cell].any()):
                supply = problem.ap_units[problem.ap[users[0]]]
                pool = supply if math.isfinite(supply) else math.ceil(units_per_user * len(users))
                pool = max(int(pool), fewest * int(problem.must_offload[users].sum()))
                units[users] = share_pool(latency_s[users], pool)
            given = project_units(problem, units, on_air) if problem.pooled else units
            return problem.at(cuts, units), given.clip(problem.min_units, problem.max_units)

        return on_greedy_radio(problem, rule, fewest, clear_rule=lambda rate_bps, _: (fastest(rate_bps, most)[0], most))

    capped = np.isfinite(problem.ap_units).all()
    with located("iao, which gives whole units"):
        return decide(0) if capped else with_best_units(problem, decide)


def share_pool(latency_s: np.ndarray, pool: int) -> np.ndarray:
    """Units for each user, given its latency with 0, 1, 2, ... of them, [users, most + 1].

    From an even split, move a unit to the worst user from the donor that stays best off and below that latency.
    """
    users, most = np.arange(len(latency_s)), latency_s.shape[1] - 1
    units = np.minimum((pool + users) // len(users), most)
    while True:
        now_s = latency_s[users, units]
        worst = now_s.argmax()
        after_giving_s = np.where(units > 0, latency_s[users, units - 1], np.inf)
        donor = after_giving_s.argmin()
        if after_giving_s[donor] >= now_s[worst] or latency_s[worst, most] >= now_s[worst]:
            return units
        units[donor] -= 1
        units[worst] += 1


class _Band(NamedTuple):
    """One link, with everyone at full power."""

    channels: Channels
    link: int
    gain: np.ndarray  # [users, subchannels]; 0 where unusable
    noise: float  # N0 over the power
    subchannel: np.ndarray  # [users]; -1 off the air
    members: np.ndarray  # [subchannels, most]
    load: np.ndarray  # [subchannels]
    sinr: np.ndarray  # [users], up to `top_sinr`
    top_sinr: float  # past it the rate does not rise


def dina(problem: Problem) -> Decision:
    """A user's utility is its rate. Swap subchannels until no swap helps one user and harms none."""
    check_size("dina", problem.users, problem.aps)
    decision = neurosurgeon(problem)
    if problem.scheduled:  # there is nothing to swap
        return decision
    remote = decision.cut != problem.last_cut
    decision.subchannel[:, ~remote] = -1
    for link, subchannel in enumerate(decision.subchannel):
        band = _Band(
            problem.channels,
            link,
            gain=problem.own_gain[link] * problem.usable[link],
            noise=float(problem.noise_w[link] / problem.max_power_w[link]),
            subchannel=subchannel,
            members=np.zeros((problem.subchannels, problem.aps * problem.users_per_subchannel), np.int64),
            load=np.zeros(problem.subchannels, np.int64),
            sinr=np.zeros(problem.users),
            top_sinr=problem.top_sinr,
        )
        _swap_until_stable(band, problem.users_per_subchannel)
    decision.power_w[:] = problem.max_power_w[:, None]
    decision.power_w = trimmed_power_w(problem, decision)

    def with_units(units: float) -> Decision:
        return replace(decision, edge_units=np.full(problem.users, units))

    return with_best_units(problem, with_units, most=units_each(problem, remote))


@kernel
def _swap_until_stable(band: _Band, capacity: int) -> None:
    """A user swaps with another of its AP, or with a free place."""
    ap, subchannel = band.channels.ap, band.subchannel
    for user in range(len(ap)):
        if subchannel[user] >= 0:
            _occupy(band, user)
    for user in range(len(ap)):
        if subchannel[user] >= 0:
            band.sinr[user] = _sinr(band, user, subchannel[user], subchannel[user])
    for _ in range(_MOST_PASSES):
        swapped = False
        for user in range(len(ap)):
            for new in range(len(band.members) if subchannel[user] >= 0 else 0):
                if new == subchannel[user] or not _could_match(band, user, new):
                    continue
                neighbours = 0
                for slot in range(band.load[new], -1, -1):  # down to the slot that stands for a free place
                    other = band.members[new, slot - 1] if slot else -1
                    if slot and ap[other] != ap[user]:
                        continue
                    neighbours += 1
                    if neighbours <= capacity and _try_swap(band, user, other, new):
                        swapped = True
                        break
        if not swapped:
            return


@inner_kernel
def _occupy(band: _Band, user: int) -> None:
    m = band.subchannel[user]
    band.members[m, band.load[m]] = user
    band.load[m] += 1


@inner_kernel
def _could_match(band: _Band, user: int, m: int) -> bool:
    """Whether subchannel `m` would be as good as the user's own, if it had no interference."""
    return band.gain[user, m] >= band.sinr[user] * band.noise * (1 - _TOLERANCE)


@kernel
def _sinr(band: _Band, user: int, old: int, new: int) -> float:
    """During a trial, the users of the user's subchannel are listed under `old` or `new`."""
    m, noise = band.subchannel[user], band.noise
    for side in range(1 + (old != new)):
        listed = new if side else old
        for slot in range(band.load[listed]):
            other = band.members[listed, slot]
            if other != user and band.subchannel[other] == m:
                weaker = is_weaker(band.gain[other, m], other, band.gain[user, m], user)
                noise += coupling(band.channels, band.link, m, other, user, weaker)
    return min(band.gain[user, m] / noise, band.top_sinr)


@kernel
def _try_swap(band: _Band, user: int, other: int, new: int) -> bool:
    """Make the swap if it helps someone on the two subchannels and harms nobody."""
    old = band.subchannel[user]
    if other >= 0 and not _could_match(band, other, old):
        return False
    band.subchannel[user] = new
    if other >= 0:
        band.subchannel[other] = old
    worst = best = _sinr(band, user, old, new) / band.sinr[user]
    if worst > 1 - _TOLERANCE:
        involved = np.concatenate((band.members[new, : band.load[new]], band.members[old, : band.load[old]]))
        for each in involved:
            if worst > 1 - _TOLERANCE:
                change = _sinr(band, each, old, new) / band.sinr[each]
                worst, best = min(worst, change), max(best, change)
        if worst > 1 - _TOLERANCE and best > 1 + 1000 * _TOLERANCE:
            band.load[old] = band.load[new] = 0
            for each in involved:
                _occupy(band, each)
            for each in involved:
                band.sinr[each] = _sinr(band, each, old, new)
            return True
    band.subchannel[user] = old
    if other >= 0:
        band.subchannel[other] = new
    return False


def choosing_by(problem: Problem, score: Callable[[np.ndarray], np.ndarray]) -> Decision:
    """The baseline in which each user takes the cut with the least `score` of its stage times.

    `score` maps `stage_times_s`, [stage, users, cuts], to [users, cuts], and is infinite where those are.
    """

    def decide(units: float) -> Decision:
        def rule(rate_bps: np.ndarray, _on_air: np.ndarray) -> tuple[np.ndarray, float]:
            return least(problem, score(stage_times_s(problem, rate_bps, units))), units

        return on_greedy_radio(problem, rule, units)

    return with_best_units(problem, decide)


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
    problem: Problem, rule: Rule, units: float, clear_rule: Rule | None = None, decision: Decision | None = None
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
    clear_sinr = best_gain * (decision.power_w / problem.noise_w[:, None])
    clear_bps = lone_rates_bps(problem) if problem.scheduled else rate_at(problem, clear_sinr)
    wanted = (clear_rule or rule)(clear_bps, np.ones(problem.users, bool))[0] != problem.last_cut
    decision.power_w = full_w
    decision.subchannel = greedy_subchannels(problem, wanted, units)
    on_air = decision.subchannel[0] >= 0
    decision.cut[on_air] = problem.offload_cuts.argmax(axis=1)[on_air]
    while True:
        decision.power_w = trimmed_power_w(problem, decision)
        cut, decision.edge_units[:] = rule(planning_rates_bps(problem, decision), on_air)
        decision.cut = np.where(on_air, cut, problem.last_cut)
        staying = decision.cut != problem.last_cut
        if (staying == on_air).all():
            return decision
        on_air = staying


def units_each(problem: Problem, users: np.ndarray) -> float:
    """The most units that every user of a mask can have."""
    counts = np.bincount(problem.ap, users, problem.aps)
    each = problem.ap_units / (1 if problem.pooled else np.maximum(counts, 1))
    return float(np.min(each, where=counts > 0, initial=problem.ap_units.max()))


def with_best_units(problem: Problem, decide: Callable[[float], Decision], most: float = np.inf) -> Decision:
    """The decision for the one r, up to `most`, with the lowest cost. The cost jumps, so this refines a grid."""
    low = problem.min_units
    high = max(low, min(problem.max_units, most, units_each(problem, problem.must_offload)))
    supplies = np.unique(problem.ap_units[np.isfinite(problem.ap_units)])[-_SUPPLIES:, None]

    @cache
    def cost(units: float) -> float:
        return evaluate(problem, decision := decide(units), planning_rates_bps(problem, decision)).cost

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
