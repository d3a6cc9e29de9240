"""Interference during the search: as planned, its mean and variance under fading, and its mean over time.

noise_i = floor_i + sum of p_j coupling(j, i),  over the other users j of i's subchannel in the cells near i's

`near_interference_w` computes that sum, and `propagate` updates all the sums in which one p_j stands. The floor is the
thermal noise and the far cells' interference, which moves hold still and `FarField` estimates between rounds.
"""

from functools import cached_property

import numpy as np

from optimizer.annealer.faded_links import Risk, gain_moments
from optimizer.annealer.state import OFF_AIR, State, save_record
from optimizer.annealer.stream_links import (
    TrafficModel,
    add_cell_interferer,
    add_interferer,
    describe_stream,
    lasting_gain,
    only_noise,
)
from optimizer.compiled import inner_kernel, kernel
from optimizer.costs.rates import coupling, is_weaker
from optimizer.radio.channels import UPLINK, Channels, gains_between_cells, most_coupled

_LEAST_AIRTIME_S = 1e-9
WORD = 32  # APs in one word of a set
_UNNOTICED = 0.005  # over time: a change in a user's mean noise, as a share of its floor, that waits for the next round
_MOST_NEAR_APS = 128


@inner_kernel
def near_interference_w(state: State, link: int, user: int, m: int, own_gain: float) -> float:
    """The interference from near cells, its own included, that a user would have on subchannel `m`."""
    ap, total_w = state.channels.ap[user], 0.0
    for word in range(state.near.shape[1]):
        bits = state.near[ap, word] & state.busy[link, m, word]
        while bits:
            n, bits = lowest_ap(word, bits), bits & (bits - 1)
            for slot in range(1, state.slots[link, m, n, 0] + 1):
                other = state.slots[link, m, n, slot]
                if other != user:
                    source = state.radios[link, other]
                    weaker = is_weaker(source.gain, other, own_gain, user)
                    total_w += source.power_w * _path(state.traffic, state, link, m, other, user, weaker)
    return total_w


@inner_kernel
def propagate(state: State, link: int, user: int, change_w: float, from_w: float = 0.0) -> None:
    """Pass a change in a user's power, from `from_w`, on to those who hear it."""
    radio, ap = state.radios[link, user], state.channels.ap[user]
    m = radio.subchannel
    for word in range(state.near.shape[1]):
        bits = state.near[ap, word] & state.busy[link, m, word]
        while bits:
            n, bits = lowest_ap(word, bits), bits & (bits - 1)
            for slot in range(1, state.slots[link, m, n, 0] + 1):
                other = state.slots[link, m, n, slot]
                if other != user:
                    victim = state.radios[link, other]
                    weaker = is_weaker(radio.gain, user, victim.gain, other)
                    path = _path(state.traffic, state, link, m, user, other, weaker)
                    if _matters(state.traffic, path, change_w, victim.floor_w):
                        save_record(state, link, other)
                        victim.noise_w = max(victim.noise_w + change_w * path, victim.floor_w)
                    _propagate_faded(state.risk, state.traffic, state, link, user, other, path, change_w, from_w)


@inner_kernel
def _path(
    traffic: TrafficModel | None, state: State, link: int, m: int, source: int, victim: int, weaker: bool
) -> float:
    """`coupling`. Over time it is the mean, and with no cancellation: it only tells who may be affected, and how."""
    if traffic is None:
        return coupling(state.channels, link, m, source, victim, weaker)
    user, ap = (source, state.channels.ap[victim]) if link == UPLINK else (victim, state.channels.ap[source])
    return state.radios[link, source].duty * lasting_gain(traffic, state.channels, link, user, ap, m)


@inner_kernel
def _matters(traffic: TrafficModel | None, path: float, change_w: float, floor_w: float) -> bool:
    return path != 0 if traffic is None else path * abs(change_w) > _UNNOTICED * floor_w


@inner_kernel
def describe_over_time(traffic: TrafficModel, state: State, link: int, user: int) -> None:
    """Fill in a user's link times, from all others of the near cells on its subchannel."""
    radio, band, channels = state.radios[link, user], state.bands[link], state.channels
    m, ap, total = radio.subchannel, channels.ap[user], only_noise(radio.floor_w)
    own = lasting_gain(traffic, channels, link, user, ap, m)
    for word in range(state.near.shape[1]):
        bits = state.near[ap, word] & state.busy[link, m, word]
        while bits:
            n, bits = lowest_ap(word, bits), bits & (bits - 1)
            for slot in range(1, state.slots[link, m, n, 0] + 1):
                other = state.slots[link, m, n, slot]
                source = state.radios[link, other]
                if n != ap:
                    through, far_end = (other, ap) if link == UPLINK else (user, n)
                    received_w = source.power_w * lasting_gain(traffic, channels, link, through, far_end, m)
                    fades = traffic.streams[through].doppler_hz > 0
                    total = add_interferer(total, received_w, fades, source.duty, source.airtime_s)
                elif other != user:
                    theirs = lasting_gain(traffic, channels, link, other, ap, m)
                    total = add_cell_interferer(total, traffic, band, link, user, own, other, source, theirs)
    describe_stream(traffic, band, radio, traffic.streams[user].doppler_hz, traffic.drift[user, ap], own, total)


@inner_kernel
def note_airtimes(traffic: TrafficModel, state: State) -> None:
    """Take each user's airtimes and duties from its present choice. One who is off the air keeps its last."""
    for user in range(len(state.users)):
        if state.radios[0, user].subchannel != OFF_AIR:
            option = state.options[state.users[user].option]
            for link, bits in enumerate((option.upload_bits, option.result_bits)):
                radio = state.radios[link, user]
                radio.airtime_s = max(bits * radio.s_per_bit, _LEAST_AIRTIME_S)
                radio.duty = min(traffic.streams[user].rate_hz * radio.airtime_s, 1.0)


@inner_kernel
def _propagate_faded(
    risk: Risk | None,
    traffic: TrafficModel | None,
    state: State,
    link: int,
    user: int,
    other: int,
    path: float,
    change_w: float,
    from_w: float,
) -> None:
    if risk is not None and traffic is None:
        save_record(state, link, other)  # in its own cell, even one who cancels it may come to hear it
        if state.channels.ap[user] != state.channels.ap[other]:
            mean, variance = _foreign_gain(risk, state.channels, link, user, other, path)
            victim = state.radios[link, other]
            victim.foreign_w = max(victim.foreign_w + change_w * mean, victim.foreign_floor_w)
            victim.foreign_variance = max(victim.foreign_variance + change_w * (2 * from_w + change_w) * variance, 0.0)


@inner_kernel
def _foreign_gain(
    risk: Risk, channels: Channels, link: int, source: int, victim: int, path: float
) -> tuple[float, float]:
    """The mean and variance of the drawn gain between users of two cells, which was planned as `path`."""
    user, ap = (source, channels.ap[victim]) if link == UPLINK else (victim, channels.ap[source])
    return gain_moments(risk, link, user, ap, path)


@inner_kernel
def _foreign(risk: Risk, state: State, link: int, user: int, far: bool) -> tuple[float, float]:
    """The mean and variance of a user's interference from the other near cells, or from the far ones."""
    m, ap = state.radios[link, user].subchannel, state.channels.ap[user]
    total_w = total_variance = 0.0
    for word in range(state.near.shape[1]):
        bits = (~state.near[ap, word] if far else state.near[ap, word]) & state.busy[link, m, word]
        while bits:
            n, bits = lowest_ap(word, bits), bits & (bits - 1)
            for slot in range(1, state.slots[link, m, n, 0] + 1 if n != ap else 0):
                other = state.slots[link, m, n, slot]
                path, power_w = coupling(state.channels, link, m, other, user, True), state.radios[link, other].power_w
                mean, variance = _foreign_gain(risk, state.channels, link, other, user, path)
                total_w += power_w * mean
                total_variance += power_w**2 * variance
    return total_w, total_variance


@inner_kernel
def sum_faded_interference(
    risk: Risk | None, state: State, link: int, user: int, traffic: TrafficModel | None = None
) -> None:
    if risk is not None and traffic is None:
        radio = state.radios[link, user]
        near_w, radio.foreign_variance = _foreign(risk, state, link, user, False)
        radio.foreign_w = radio.foreign_floor_w + near_w


@kernel
def sum_far_cells(risk: Risk, state: State, thermal_w: np.ndarray) -> None:
    """Their interference is the sum of many small parts, so its variance is left out."""
    for link in range(2):
        for user in range(len(state.users)):
            radio = state.radios[link, user]
            radio.foreign_floor_w = thermal_w[link]
            if radio.subchannel != OFF_AIR:
                radio.foreign_floor_w += _foreign(risk, state, link, user, True)[0]


class FarField:
    """Until `beyond` is called, every cell is far. A cell is an AP that has users."""

    def __init__(self, channels: Channels) -> None:
        self._subchannels = channels.subchannels
        self._aps, self._cell = np.unique(channels.ap, return_inverse=True)
        between_aps, users = gains_between_cells(channels)
        self._all_aps, self._users = len(users), users[self._aps]
        self._between_cells = between_aps[np.ix_(self._aps, self._aps)]
        self._coupled = most_coupled(self._between_cells, _MOST_NEAR_APS)
        self._near = np.zeros(self._between_cells.shape, bool)
        self.nearest = self._aps[self._coupled]  # [cells, k]: the other cells' APs, the most coupled first
        self.matters = True

    def beyond(self, near_aps: int | np.ndarray) -> np.ndarray:
        """Take this many of each cell's `nearest` as near. Returns who is near whom, [aps, aps], which is mutual."""
        near, count = np.eye(len(self._aps), dtype=bool), np.reshape(near_aps, (-1, 1))
        np.put_along_axis(near, self._coupled, np.arange(self._coupled.shape[1]) < count, axis=1)
        self._near = near | near.T | (count.min() >= len(near) - 1)
        self.matters = not self._near.all()
        vars(self).pop("_gain", None)
        by_ap = np.eye(self._all_aps, dtype=bool)
        by_ap[np.ix_(self._aps, self._aps)] = self._near
        return by_ap

    @cached_property
    def _gain(self) -> np.ndarray:
        """[cells, cells]: from the mean user of the first to the second, if that is far."""
        return np.where(self._near, 0, self._between_cells / np.maximum(self._users, 1)[:, None])

    def mean_w(self, power_w: np.ndarray) -> np.ndarray:
        """What a user hears of far cells, [link, users], in the mean over its cell and the subchannels."""
        up_w, down_w = (np.bincount(self._cell, each) / self._subchannels for each in power_w)
        # Not by BLAS, whose sums depend on its threads.
        received_w = np.einsum("a,ab->b", up_w, self._gain), np.einsum("ab,b->a", self._gain, down_w)
        return np.array(received_w)[:, self._cell]


def as_words(members: np.ndarray) -> np.ndarray:
    """From [sets, aps] of booleans to [sets, words]."""
    padded = np.pad(members, ((0, 0), (0, -members.shape[1] % WORD)))
    return np.packbits(padded, axis=1, bitorder="little").view("<u4").astype(np.int64)


@inner_kernel
def lowest_ap(word: int, bits: int) -> int:
    """The lowest bit's place is the exponent of its value as a float."""
    return word * WORD + int(np.float64(bits & -bits).view(np.int64) >> 52) - 1023
