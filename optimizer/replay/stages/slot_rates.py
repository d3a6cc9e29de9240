"""Equations 5, 6, 8 and 9 for one slot, among the users of one subchannel who are on the air in it."""

import math
from typing import Any, NamedTuple

import numpy as np

from optimizer.compiled import inner_kernel
from optimizer.problems.costs.disturbances import FLOOR_BITS_PER_HZ
from optimizer.problems.costs.rates import is_weaker, nats_per_hz
from optimizer.problems.propagation.channels import UPLINK
from optimizer.replay.world.fading import correlation, faded, fading_key, unfaded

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


class Air(NamedTuple):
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
def set_rates(air: Air, senders: np.ndarray, on_air: np.ndarray, count: int, time_s: float) -> None:
    """Fill in the first `count` records of `on_air`, which name their users."""
    subchannel = senders[on_air[0]["user"]]["subchannel"]
    for a in range(count):
        own, user = on_air[a], on_air[a]["user"]
        own["wavelengths"] = air.wavelengths[user] + air.wavelengths_per_s[user] * (time_s - air.frame_s)
        own["rho"] = correlation(own["wavelengths"])
        own["gain"] = _gain(air, own, senders[user]["ap"], subchannel, 0.0)
    for a in range(count):
        victim, heard_w = on_air[a], air.noise_w
        for b in range(count):
            if b != a:
                heard_w += _heard_w(air, senders, on_air[b], victim, subchannel)
        sinr = senders[victim["user"]]["power_w"] * victim["gain"] / heard_w
        bits_per_hz = min(nats_per_hz(sinr / air.snr_gap) / math.log(2), air.max_bits_per_hz)
        victim["rate_bps"] = air.width_hz * max(bits_per_hz, FLOOR_BITS_PER_HZ)


@inner_kernel
def _heard_w(air: Air, senders: np.ndarray, source: OnAir, victim: OnAir, subchannel: int) -> float:
    """As `rates.coupling`: the uplink is heard through the source's channel, and the downlink through the victim's."""
    power_w, source_ap = senders[source["user"]]["power_w"], senders[source["user"]]["ap"]
    victim_ap, uplink = senders[victim["user"]]["ap"], air.link == UPLINK
    through = source if uplink else victim
    if source_ap != victim_ap:
        faint = FAINT * air.noise_w / power_w
        return power_w * _gain(air, through, victim_ap if uplink else source_ap, subchannel, faint)
    weaker = is_weaker(source["gain"], source["user"], victim["gain"], victim["user"])
    return power_w * through["gain"] * (1.0 if weaker == uplink else air.sic_residual)


@inner_kernel
def _gain(air: Air, own: OnAir, ap: int, subchannel: int, faint: float) -> float:
    user, wavelengths, rho = own["user"], own["wavelengths"], own["rho"]
    first_gain, first_mean, mean = air.first_gain[user, ap], air.first_mean[user, ap], air.mean[user, ap]
    expected = unfaded(wavelengths, rho, first_gain, first_mean, mean)
    if expected < faint:
        return expected
    return faded(fading_key(air.keys[user], air.link, ap, subchannel), wavelengths, rho, first_gain, first_mean, mean)
