"""Rates under multi-cell NOMA with successive interference cancellation (equations 5, 6, 8 and 9)."""

import math
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import numpy as np

from optimizer.compiled import inner_kernel, kernel
from optimizer.compiled.threads import parallel_map
from optimizer.costs.scheduled_rates import scheduled_rates_bps
from optimizer.problems.problem import Decision, Problem
from optimizer.radio.channels import UPLINK, Channels, gain

FLOOR_BITS_PER_HZ = 0.1  # stands for retransmission through a deep fade, and keeps the mean latency finite
_KEPT = 4  # results of `sinr`
_recent: ContextVar[deque | None] = ContextVar("recent", default=None)

_MANY_PAIRS = 20_000  # enough work for a thread

_HEADROOM = 1 + 1e-12  # rounding must not take a link below the cap
_TOLERANCE, _MOST_PASSES = 1e-10, 10_000


class Transmissions(NamedTuple):
    """Who sends where, as the kernels take it. A user on the device has subchannel 0 and no power."""

    channels: Channels  # with the decision's APs
    sending: np.ndarray  # the users who offload
    subchannel: np.ndarray  # [link, users]
    power_w: np.ndarray  # [link, users]
    gain: np.ndarray  # [link, users], to the user's own AP

    @property
    def pairs(self) -> float:
        """About how many pairs of users share a subchannel, on one link."""
        return len(self.sending) ** 2 / self.channels.subchannels

    def by_subchannel(self, link: int) -> np.ndarray:
        return self.sending[np.argsort(self.subchannel[link, self.sending], kind="stable")]


def transmissions(problem: Problem, decision: Decision) -> Transmissions:
    remote = decision.cut != problem.last_cut
    subchannel = np.ascontiguousarray(np.where(remote, decision.subchannel, 0), np.int64)
    subchannel[subchannel < 0] += problem.subchannels  # as NumPy would read them
    power_w = np.ascontiguousarray(np.where(remote, decision.power_w, 0), float)
    channels = problem.channels._replace(ap=problem.aps_of(decision.ap))
    return Transmissions(channels, np.flatnonzero(remote), subchannel, power_w, _own_gain_on(channels, subchannel))


def rates_bps(problem: Problem, decision: Decision) -> np.ndarray:
    """[link, users]; 0 for a user on the device."""
    return scheduled_rates_bps(problem, decision) if problem.scheduled else rate_at(problem, sinr(problem, decision))


def rate_at(problem: Problem, ratio: np.ndarray) -> np.ndarray:
    """W min(log2(1 + SINR / gap), max_bits_per_hz) in bit/s, for SINRs of [link, users]."""
    width_hz = problem.width_hz[:, None]
    return np.minimum(width_hz * np.log1p(ratio / problem.snr_gap) / np.log(2), width_hz * problem.max_bits_per_hz)


def sinr(problem: Problem, decision: Decision) -> np.ndarray:
    """[link, users]; 0 for a user on the device."""
    sent = transmissions(problem, decision)
    if (recent := _recent.get()) is None:
        return sinr_of(sent, problem.noise_w)
    key = [each.tobytes() for each in (sent.channels.ap, sent.subchannel, sent.power_w)]
    for known_problem, known_key, ratio in recent:
        if known_problem is problem and known_key == key:
            return ratio.copy()
    recent.append((problem, key, ratio := sinr_of(sent, problem.noise_w)))
    return ratio.copy()


def sinr_of(sent: Transmissions, noise_w: np.ndarray) -> np.ndarray:
    ratio = sent.power_w * sent.gain

    def divide(link: int) -> None:
        order, subchannel = sent.by_subchannel(link), sent.subchannel[link]
        total_w = _interference_w(sent.channels, link, order, subchannel, sent.power_w[link], sent.gain[link])
        ratio[link] /= noise_w[link] + total_w

    parallel_map(divide, range(2), sent.pairs > _MANY_PAIRS)
    return ratio


@contextmanager
def caching_sinr() -> Iterator[None]:
    """Let `sinr` keep its last few results. No problem's gains may be changed in place within the block."""
    token = _recent.set(deque(maxlen=_KEPT))
    try:
        yield
    finally:
        _recent.reset(token)


@inner_kernel
def coupling(channels: Channels, link: int, subchannel: int, source: int, victim: int, weaker: bool) -> float:
    """The gain through which `source`'s power interferes with `victim`, after any cancellation.

    Within a cell the uplink suffers from weaker users and the downlink from stronger ones. `weaker` says
    whether the source is the weaker of the two.
    """
    source_ap, victim_ap = channels.ap[source], channels.ap[victim]
    share = 1.0 if source_ap != victim_ap or weaker == (link == UPLINK) else channels.sic_residual
    if not share:
        return 0.0
    if link == UPLINK:
        return share * gain(channels, link, source, victim_ap, subchannel)
    return share * gain(channels, link, victim, source_ap, subchannel)


@inner_kernel
def is_weaker(own_gain: float, user: int, other_gain: float, other: int) -> bool:
    return own_gain < other_gain or (own_gain == other_gain and user < other)


@inner_kernel
def nats_per_hz(sinr: float) -> float:
    """ln(1 + SINR). `log` is the faster, and exact enough unless the SINR is tiny."""
    return math.log(1 + sinr) if sinr > 1e-3 else math.log1p(sinr)


@kernel
def _interference_w(
    channels: Channels, link: int, order: np.ndarray, subchannel: np.ndarray, power_w: np.ndarray, own: np.ndarray
) -> np.ndarray:
    """`order` lists the transmitting users by subchannel."""
    total_w = np.zeros(len(subchannel))
    first = 0
    for i in order:
        while subchannel[order[first]] != subchannel[i]:
            first += 1
        for j in order[first:]:
            if subchannel[j] != subchannel[i]:
                break
            if j != i:
                weaker = is_weaker(own[j], j, own[i], i)
                total_w[i] += power_w[j] * coupling(channels, link, subchannel[i], j, i, weaker)
    return total_w


def chosen_gain(problem: Problem, subchannel: np.ndarray) -> np.ndarray:
    """Each user's own gain on its subchannels, [link, users]."""
    return np.take_along_axis(problem.own_gain, subchannel[..., None], axis=2)[..., 0]


@kernel
def _own_gain_on(channels: Channels, subchannel: np.ndarray) -> np.ndarray:
    own = np.empty(subchannel.shape)
    for link in range(2):
        for user, m in enumerate(subchannel[link]):
            if not 0 <= m < channels.subchannels:
                raise IndexError("a user who offloads has no such subchannel")
            own[link, user] = gain(channels, link, user, channels.ap[user], m)
    return own


def trimmed_power_w(problem: Problem, decision: Decision) -> np.ndarray:
    """The least powers, [link, users], that keep each capped link at the cap. No other changes, and no rate falls."""
    power_w = np.array(decision.power_w, float)
    if np.isinf(problem.max_bits_per_hz) or problem.scheduled:  # a mean over fading never reaches the cap
        return power_w
    sent = transmissions(problem, decision)

    def trim(link: int) -> None:
        order, own = sent.by_subchannel(link), sent.gain[link]
        with np.errstate(divide="ignore"):
            least_w = np.maximum(problem.min_power_w[link], problem.min_received_w / own)
        noise_w, target = float(problem.noise_w[link]), problem.top_sinr * _HEADROOM
        _trim(sent.channels, link, order, sent.subchannel[link], own, least_w, noise_w, target, power_w[link])

    parallel_map(trim, range(2), sent.pairs > _MANY_PAIRS)
    return power_w


@kernel
def _trim(
    channels: Channels,
    link: int,
    order: np.ndarray,
    subchannel: np.ndarray,
    own: np.ndarray,
    least_w: np.ndarray,
    noise_w: float,
    target: float,
    power_w: np.ndarray,
) -> None:
    """Foschini and Miljanic's iteration, downwards only: each user's saving lets those who hear it save more."""
    first = 0
    while first < len(order):
        m, end = subchannel[order[first]], first
        while end < len(order) and subchannel[order[end]] == m:
            end += 1
        users, first = order[first:end], end
        path = np.zeros((len(users), len(users)))
        for row, i in enumerate(users):
            for column, j in enumerate(users):
                if j != i:
                    path[row, column] = coupling(channels, link, m, j, i, is_weaker(own[j], j, own[i], i))
        for _ in range(_MOST_PASSES):
            fell = False
            for row, i in enumerate(users):
                total_w = noise_w
                for column, j in enumerate(users):
                    total_w += path[row, column] * power_w[j]
                enough_w = max(target * total_w / own[i], least_w[i])
                fell |= enough_w < power_w[i] * (1 - _TOLERANCE)
                power_w[i] = min(power_w[i], enough_w)
            if not fell:
                break
