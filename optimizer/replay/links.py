"""The stage that is a NOMA uplink or downlink, with equations 5, 6, 8 and 9 among those on the air in each slot."""

import math
from typing import Any, NamedTuple

import numpy as np

from optimizer.compiled import inner_kernel, kernel
from optimizer.compiled.threads import blocks, parallel_map
from optimizer.costs.rates import FLOOR_BITS_PER_HZ, is_weaker, nats_per_hz
from optimizer.radio.channels import UPLINK, gains_to_all
from optimizer.replay.dynamics import Dynamics
from optimizer.replay.engine import DOWNLINK_STAGE, takes_turn
from optimizer.replay.fading import correlation, faded, fading_key, unfaded
from splitcore.modems import FITTED_MBPS

# Another cell's user who is on average heard at under this share of the noise counts with its mean gain. In a large
# network those are nearly all pairs, and the fading of one moves a rate by under 0.002 bit/s/Hz on average.
FAINT = 0.05

Sender = Any  # one record of SENDER
OnAir = Any  # and of ON_AIR
SENDER = np.dtype(
    [
        ("ap", "i8"),  # -1 until it first offloads
        ("subchannel", "i8"),
        ("power_w", "f8"),
        ("j_per_bit", "f8"),  # of its modem,
        ("fitted_bps", "f8"),  # up to this rate
        ("off_air_until_s", "f8"),
        ("clock_s", "f8"),  # how far its sending has come
        ("busy", "?"),  # whether the first of its queue has taken its turn
    ],
    align=True,
)
ON_AIR = np.dtype([("user", "i8"), ("wavelengths", "f8"), ("rho", "f8"), ("gain", "f8"), ("rate_bps", "f8")])

_BLOCK_SUBCHANNELS, _MANY_REQUESTS = 16, 100  # for one thread, and enough to wake one


class LinkFrame(NamedTuple):
    """One link's radio, in one frame."""

    link: int
    slot_s: float
    width_hz: float
    noise_w: float
    snr_gap: float
    max_bits_per_hz: float
    sic_residual: float
    keys: np.ndarray  # [users], of the fading
    first_gain: np.ndarray  # [users, aps], at time 0 on the user's subchannel
    first_mean: np.ndarray  # [users, aps]
    mean: np.ndarray  # [users, aps]
    frame_s: float
    wavelengths: np.ndarray  # [users], travelled by `frame_s`
    wavelengths_per_s: np.ndarray


@inner_kernel
def set_rates(frame: LinkFrame, senders: np.ndarray, on_air: np.ndarray, count: int, time_s: float) -> None:
    """Fill in the first `count` records of `on_air`, which name their users."""
    subchannel = senders[on_air[0]["user"]]["subchannel"]
    for a in range(count):
        own, user = on_air[a], on_air[a]["user"]
        own["wavelengths"] = frame.wavelengths[user] + frame.wavelengths_per_s[user] * (time_s - frame.frame_s)
        own["rho"] = correlation(own["wavelengths"])
        own["gain"] = _gain(frame, own, senders[user]["ap"], subchannel, 0.0)
    for a in range(count):
        victim, noise_w = on_air[a], frame.noise_w
        for b in range(count):
            if b != a:
                noise_w += _interference_w(frame, senders, on_air[b], victim, subchannel)
        sinr = senders[victim["user"]]["power_w"] * victim["gain"] / noise_w
        bits_per_hz = min(nats_per_hz(sinr / frame.snr_gap) / math.log(2), frame.max_bits_per_hz)
        victim["rate_bps"] = frame.width_hz * max(bits_per_hz, FLOOR_BITS_PER_HZ)


@inner_kernel
def _interference_w(frame: LinkFrame, senders: np.ndarray, source: OnAir, victim: OnAir, subchannel: int) -> float:
    """As `rates.coupling`: the uplink is heard through the source's channel, and the downlink through the victim's."""
    power_w, source_ap = senders[source["user"]]["power_w"], senders[source["user"]]["ap"]
    victim_ap, uplink = senders[victim["user"]]["ap"], frame.link == UPLINK
    through = source if uplink else victim
    if source_ap != victim_ap:
        faint = FAINT * frame.noise_w / power_w
        return power_w * _gain(frame, through, victim_ap if uplink else source_ap, subchannel, faint)
    weaker = is_weaker(source["gain"], source["user"], victim["gain"], victim["user"])
    return power_w * through["gain"] * (1.0 if weaker == uplink else frame.sic_residual)


@inner_kernel
def _gain(frame: LinkFrame, own: OnAir, ap: int, subchannel: int, faint: float) -> float:
    user, wavelengths, rho = own["user"], own["wavelengths"], own["rho"]
    first_gain, first_mean, mean = frame.first_gain[user, ap], frame.first_mean[user, ap], frame.mean[user, ap]
    expected = unfaded(wavelengths, rho, first_gain, first_mean, mean)
    if expected < faint:
        return expected
    key = fading_key(frame.keys[user], frame.link, ap, subchannel)
    return faded(key, wavelengths, rho, first_gain, first_mean, mean)


class Links:
    """Each user sends its requests in turn, at a rate that is set anew in each slot. An idle user disturbs nobody.

    Subchannels do not hear each other, so each runs through a stretch of time alone, and skips its idle slots.
    """

    def __init__(self, link: int, dynamics: Dynamics) -> None:
        self._link, self._dynamics, self._problem = link, dynamics, dynamics.everyone
        self.senders = np.zeros(self._problem.users, SENDER)
        self.senders["ap"] = -1
        self.senders["j_per_bit"], self.senders["fitted_bps"] = self._problem.j_per_bit[link], 1e6 * FITTED_MBPS[link]
        self._first_gain = np.zeros((self._problem.users, self._problem.aps))

    def tune(self, users: np.ndarray, ap: np.ndarray, subchannel: np.ndarray, power_w: np.ndarray) -> None:
        """From now on. A request that is on the air goes on from where it is."""
        senders = self.senders
        senders["ap"][users], senders["subchannel"][users], senders["power_w"][users] = ap, subchannel, power_w
        self._take_gains()

    def _take_gains(self) -> None:
        self._first_gain = gains_to_all(self._problem.channels, np.stack([self.senders["subchannel"]] * 2))[self._link]

    def serve(self, requests: np.ndarray, queue: np.ndarray, stage: int, until_s: float) -> None:
        users, heads, counts = np.unique(requests["user"][queue], return_index=True, return_counts=True)
        subchannel = self.senders["subchannel"][users]
        order = np.argsort(subchannel, kind="stable")
        users, heads, ends = users[order], heads[order], (heads + counts)[order]
        edges = np.append(np.unique(subchannel[order], return_index=True)[1], len(users))
        frame, end_slot = self._frame(), round(until_s / self._dynamics.slot_s)

        def transmit(block: slice) -> None:
            for_block = edges[block.start : block.stop + 1]
            _transmit(frame, self.senders, requests, queue, stage, users, heads, ends, for_block, end_slot)

        parallel_map(transmit, blocks(len(edges) - 1, _BLOCK_SUBCHANNELS), len(queue) > _MANY_REQUESTS)

    def _frame(self) -> LinkFrame:
        link, problem, now = self._link, self._problem, self._dynamics
        radio = problem.width_hz[link], problem.noise_w[link], problem.snr_gap, problem.max_bits_per_hz
        width_hz, noise_w, snr_gap, max_bits_per_hz = map(float, radio)
        return LinkFrame(
            *(link, now.slot_s, width_hz, noise_w, snr_gap, max_bits_per_hz, problem.channels.sic_residual),
            *(now.fading_keys, self._first_gain, now.first_mean[link], now.mean[link]),
            *(now.frame_s, now.wavelengths, now.wavelengths_per_s),
        )


@kernel
def _transmit(
    frame: LinkFrame,
    senders: np.ndarray,
    requests: np.ndarray,
    queue: np.ndarray,
    stage: int,
    users: np.ndarray,
    heads: np.ndarray,
    ends: np.ndarray,
    edges: np.ndarray,
    end_slot: int,
) -> None:
    """`users[edges[k]:edges[k + 1]]` share a subchannel, and `queue[heads[i]:ends[i]]` are the requests of users[i]."""
    on_air, member = np.empty(len(users), ON_AIR), np.empty(len(users), np.int64)
    start_s = np.empty(len(users))  # when each can next send
    for group in range(len(edges) - 1):
        first, end = edges[group], edges[group + 1]
        for i in range(first, end):
            heads[i] = take_next(senders[users[i]], requests, queue, heads[i], ends[i], stage)
            start_s[i] = senders[users[i]]["clock_s"] if heads[i] < ends[i] else np.inf
        slot = 0
        while slot < end_slot:
            count, soonest_s, slot_end_s = 0, end_slot * frame.slot_s, (slot + 1) * frame.slot_s
            for i in range(first, end):
                soonest_s = min(soonest_s, start_s[i])
                if start_s[i] < slot_end_s:
                    on_air[count]["user"], member[count] = users[i], i
                    count += 1
            if not count:
                slot = max(slot + 1, int(soonest_s / frame.slot_s) - 1)  # one short, against rounding
                continue
            set_rates(frame, senders, on_air, count, slot * frame.slot_s)
            for a in range(count):
                i, rate_bps = member[a], on_air[a]["rate_bps"]
                heads[i] = send(senders[users[i]], requests, queue, heads[i], ends[i], stage, rate_bps, slot_end_s)
                start_s[i] = senders[users[i]]["clock_s"] if heads[i] < ends[i] else np.inf
            slot += 1
        for i in range(first, end):
            drop_overdue(requests, queue, heads[i], ends[i], stage, end_slot * frame.slot_s)


@inner_kernel
def drop_overdue(requests: np.ndarray, queue: np.ndarray, head: int, end: int, stage: int, time_s: float) -> None:
    """Those whose deadline has passed behind one that is still on the air."""
    for place in range(head + 1, end):
        takes_turn(requests[queue[place]], stage, time_s)


@inner_kernel
def take_next(sender: Sender, requests: np.ndarray, queue: np.ndarray, head: int, end: int, stage: int) -> int:
    """The place of the request that it sends next, or `end`. Its clock is then when that can be on the air."""
    for place in range(head, end):
        request = requests[queue[place]]
        if sender["busy"] or takes_turn(request, stage, sender["clock_s"]):
            start_s = max(sender["clock_s"], request["times_s"][stage])
            request["waited_s"][stage] += max(sender["off_air_until_s"] - start_s, 0.0)
            sender["busy"], sender["clock_s"] = True, max(start_s, sender["off_air_until_s"])
            return place
    return end


@inner_kernel
def send(
    sender: Sender,
    requests: np.ndarray,
    queue: np.ndarray,
    head: int,
    end: int,
    stage: int,
    rate_bps: float,
    until_s: float,
) -> int:
    """Use the rest of a slot, on as many requests as fit. Returns the new head."""
    while head < end and sender["clock_s"] < until_s:
        request = requests[queue[head]]
        bits, spare_s = request["work"][stage], until_s - sender["clock_s"]
        spent_s = min(bits / rate_bps, spare_s)
        request["served_s"][stage] += spent_s
        modem_w = request["power_w"][stage] + sender["j_per_bit"] * min(rate_bps, sender["fitted_bps"])
        request["energy_j"] += (sender["power_w"] + modem_w) * spent_s
        request["radiated_by_ap_j"] += sender["power_w"] * spent_s * (stage == DOWNLINK_STAGE)
        if bits > spare_s * rate_bps:
            request["work"][stage], sender["clock_s"] = bits - spare_s * rate_bps, until_s
            break
        sender["busy"], sender["clock_s"] = False, min(sender["clock_s"] + spent_s, until_s)
        request["times_s"][stage + 1] = sender["clock_s"]
        head = take_next(sender, requests, queue, head + 1, end, stage)
    return head
