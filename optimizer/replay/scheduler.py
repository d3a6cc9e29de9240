"""The stage that is a scheduled uplink or downlink: OFDMA with equal shares, or NOMA within groups."""

import numpy as np

from optimizer.compiled import kernel
from optimizer.costs.scheduled_rates import Band, OnAir, band_of, deal_band, on_air_of
from optimizer.replay.dynamics import Dynamics
from optimizer.replay.links import Links, drop_overdue, send, take_next


class Scheduler(Links):
    """In each slot, each AP deals its band to those who have a request on the link, as `costs.scheduled_rates` says.

    A rate changes only when someone begins or ends, so the slots in between are taken at once.
    """

    def __init__(self, link: int, dynamics: Dynamics) -> None:
        super().__init__(link, dynamics)
        self._band = band_of(self._problem, link)
        self._busy_s, self._sent_bits, self._dropped_bits = np.zeros((3, self._problem.aps))

    def _take_gains(self) -> None:
        """A share of the band has no fading to follow."""

    def serve(self, requests: np.ndarray, queue: np.ndarray, stage: int, until_s: float) -> None:
        user, mean_gain, slot_s = requests["user"][queue], self._dynamics.mean[self._link], self._dynamics.slot_s
        air = on_air_of(np.unique(user), self.senders["ap"], self.senders["power_w"], mean_gain)
        heads, ends = (np.searchsorted(user, air.user, side) for side in ("left", "right"))
        bits = requests["work"][queue, stage]
        listed = self.senders, requests, queue, stage, heads, ends
        _transmit(self._band, mean_gain, air, *listed, slot_s, round(until_s / slot_s), self._busy_s)
        ap, dropped = self.senders["ap"][user], requests["dropped_at"][queue] == stage
        left_bits = requests["work"][queue, stage] * np.isinf(requests["times_s"][queue, stage + 1])
        self._sent_bits += np.bincount(ap, (bits - left_bits) * ~dropped, len(self._busy_s))
        self._dropped_bits += np.bincount(ap, bits * dropped, len(self._busy_s))

    @property
    def offered_s(self) -> np.ndarray:
        """[aps]: for how long each band would have been busy, had nothing been dropped."""
        return np.asarray(self._busy_s * (1 + self._dropped_bits / np.maximum(self._sent_bits, 1e-9)))


@kernel
def _transmit(
    band: Band,
    mean_gain: np.ndarray,
    air: OnAir,
    senders: np.ndarray,
    requests: np.ndarray,
    queue: np.ndarray,
    stage: int,
    heads: np.ndarray,
    ends: np.ndarray,
    slot_s: float,
    end_slot: int,
    busy_s: np.ndarray,
) -> None:
    """`air` comes with all who have requests, and `queue[heads[i]:ends[i]]` are those of its i-th."""
    users, member = air.user.copy(), np.empty(len(heads), np.int64)
    start_s = np.empty(len(users))  # when each can next send
    for i, user in enumerate(users):
        heads[i] = take_next(senders[user], requests, queue, heads[i], ends[i], stage)
        start_s[i] = senders[user]["clock_s"] if heads[i] < ends[i] else np.inf
    slot = 0
    while slot < end_slot:
        count, slot_end_s, change_s = 0, (slot + 1) * slot_s, (end_slot + 0.5) * slot_s
        for i in range(len(users)):
            if start_s[i] < slot_end_s:
                sender, member[count], air.user[count] = senders[users[i]], i, users[i]
                air.ap[count], air.power_w[count] = sender["ap"], sender["power_w"]
                count += 1
            elif start_s[i] < change_s:
                change_s = start_s[i]
        deal_band(band, mean_gain, air, count)
        for a, i in enumerate(member[:count]):
            change_s = min(change_s, start_s[i] + requests[queue[heads[i]]]["work"][stage] / air.rate_bps[a] + slot_s)
        slot = max(slot + 1, int(change_s / slot_s))
        for a, i in enumerate(member[:count]):
            sender, first = senders[users[i]], heads[i]
            before_s = requests[queue[first]]["served_s"][stage]
            heads[i] = send(sender, requests, queue, first, ends[i], stage, air.rate_bps[a], slot * slot_s)
            start_s[i], spent_s = sender["clock_s"] if heads[i] < ends[i] else np.inf, -before_s
            for place in range(first, min(heads[i] + 1, ends[i])):
                spent_s += requests[queue[place]]["served_s"][stage]
            busy_s[air.ap[a]] += spent_s / air.crowd[a]
    for i in range(len(users)):
        drop_overdue(requests, queue, heads[i], ends[i], stage, end_slot * slot_s)
