"""DINA-style (after Mohammed et al. 2020): cuts from capability and link rate, then swap matching."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from optimizer.compiled import inner_kernel, kernel
from optimizer.problems.costs.power_cap import trimmed_power_w
from optimizer.problems.costs.rates import coupling, is_weaker
from optimizer.problems.problem import Decision, Problem
from optimizer.problems.propagation.channels import Channels
from optimizer.solvers import check_size
from optimizer.solvers.baselines.common import choosing_by, units_each, with_best_units

_TOLERANCE = 1e-9  # a relative change in SINR smaller than this is rounding
_MOST_PASSES = 1000  # a few settle it; the end is for swaps whose harms each stay within that tolerance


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
    decision = choosing_by(problem, lambda stages_s: stages_s.sum(axis=0))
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
            _seat(band, user)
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
def _seat(band: _Band, user: int) -> None:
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
                _seat(band, each)
            for each in involved:
                band.sinr[each] = _sinr(band, each, old, new)
            return True
    band.subchannel[user] = old
    if other >= 0:
        band.subchannel[other] = new
    return False
