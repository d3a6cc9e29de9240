"""The time of one link over time, and a problem's traffic as the search's kernels take it.

A user at rest keeps its gain. One who moves has Rayleigh fading around its mean, which averages out over a transfer.
Another user is on the air for a share d of the time, and the link then carries c_on bit/s/Hz in place of c:

stretch = d ((1 - g) (c - c_on) / (c - d (c - c_on)) + g (c - c_on) / c_on),   g = x / (2 + x)

x is the length of the other's transfer over the time that the link would take if that were always on. So short
transfers are met at their mean, and long ones either wholly or not at all. The three loudest others are taken so,
one after another, and the rest as a noise with a mean and a variance.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from optimizer.annealer.faded_links import Record, between
from optimizer.compiled import inner_kernel
from optimizer.costs.rates import FLOOR_BITS_PER_HZ, is_weaker
from optimizer.problems.problem import Problem
from optimizer.problems.traffic import Forecast
from optimizer.radio.channels import UPLINK, Channels, gain
from optimizer.scenarios.traffic import horizon_s

LOWEST_LOG_SNR, LOG_SNR_STEP = -8.0, 0.125
_HIGHEST_LOG_SNR, _LEVELS = 40, 400
_AT_REST_WAVELENGTHS = 0.3  # one who moves less than this while a plan holds keeps most of its fading
_LEAST_GAIN = 1e-100

STREAM = np.dtype(
    [
        ("rate_hz", "f8"),
        ("poisson", "?"),
        ("pooled", "?"),  # at the edge, its requests then run side by side
        ("doppler_hz", "f8"),  # 0 for a user at rest
        ("local_s", "f8"),  # the whole model on the device, which a dropped request is charged
        ("local_cost", "f8"),  # of that energy
    ],
    align=True,
)


# As at the last round. A move leaves them as they are, or it would change the costs of ever more users.
BUSY = [("airtime_s", "f8"), ("duty", "f8")]

_GEOMETRIC_MEAN = math.exp(-np.euler_gamma)  # of Rayleigh fading: a loud interferer that fades does this share of harm
# The variance of a mean over x wavelengths is about 1 / (1 + this x) of that at one instant: the logarithms of two
# gains have the correlation Li2(J0^2) / Li2(1).
_FADES_A_WAVELENGTH = 2.4
_FAINT = 0.3  # of the noise: below it, an interferer's mean and variance are as good as its two states
_LEAST_LOG_DEVIATION = 0.02  # of the noise, for the far cells and for what else is left out
_RARE = 0.5  # a duty below which meeting the other is an outage, not the usual thing
_OUTAGE_SHAPE = 4 / 3  # the mean square over the squared mean of what an outage adds, taken to be uniform


class TrafficModel(NamedTuple):
    streams: np.ndarray  # [users] of STREAM
    mean_gain: np.ndarray  # [link, users, aps], while the plan holds
    drift: np.ndarray  # [users, aps]: the deviation of its logarithm over that time
    faded: np.ndarray  # from `rayleigh_efficiency`


def streams_of(problem: Problem) -> np.ndarray:
    traffic = problem.traffic
    assert traffic
    streams = np.zeros(problem.users, STREAM)
    streams["rate_hz"], streams["poisson"] = problem.frame_rate_hz, traffic.poisson
    streams["pooled"] = problem.pooled
    doppler_hz = traffic.speed_mps / traffic.wavelength_m
    streams["doppler_hz"] = doppler_hz * (doppler_hz * horizon_s(traffic.settings) > _AT_REST_WAVELENGTHS)
    streams["local_s"] = problem.at(problem.device_s, problem.last_cut)
    streams["local_cost"] = problem.weights[2] / problem.energy_scale_j * problem.device_power_w * streams["local_s"]
    return streams


def traffic_of(problem: Problem) -> TrafficModel | None:
    if problem.traffic is None:
        return None
    still = np.zeros((problem.users, problem.aps))
    mean_gain, drift, *_ = problem.traffic.forecast or Forecast(problem.mean_gain, still)
    tables = np.maximum(mean_gain, _LEAST_GAIN, order="C"), np.ascontiguousarray(drift)
    return TrafficModel(streams_of(problem), *tables, rayleigh_efficiency(problem.max_bits_per_hz))


@cache
def rayleigh_efficiency(max_bits_per_hz: float) -> np.ndarray:
    """The mean and the variance of a link's bit/s/Hz under Rayleigh fading, as [ln(mean SINR / gap), 2]."""
    z = np.linspace(-5, 5, _LEVELS)  # normal scores, which reach far into both tails
    fading, weight = -special.log_ndtr(z), special.softmax(-(z**2) / 2)
    snr = np.exp(np.arange(LOWEST_LOG_SNR, _HIGHEST_LOG_SNR, LOG_SNR_STEP))[:, None] * fading
    efficiency = np.log2(1 + snr).clip(FLOOR_BITS_PER_HZ, max_bits_per_hz)
    mean = np.sum(efficiency * weight, axis=1)
    return np.column_stack([mean, np.sum((efficiency - mean[:, None]) ** 2 * weight, axis=1)])


class Interferer(NamedTuple):
    received_w: float  # while it is on the air
    duty: float
    airtime_s: float


class Interference(NamedTuple):
    """All that a link hears, with the three loudest apart."""

    noise_w: float
    log_variance: float  # of the noise's logarithm
    third: Interferer
    second: Interferer
    first: Interferer


@inner_kernel
def lasting_gain(traffic: TrafficModel, channels: Channels, link: int, user: int, ap: int, subchannel: int) -> float:
    if traffic.streams[user].doppler_hz:
        return traffic.mean_gain[link, user, ap]
    return gain(channels, link, user, ap, subchannel)


@inner_kernel
def only_noise(noise_w: float) -> Interference:
    nobody = Interferer(0.0, 0.0, 0.0)
    return Interference(noise_w, _LEAST_LOG_DEVIATION**2, nobody, nobody, nobody)


@inner_kernel
def add_interferer(total: Interference, received_w: float, fades: bool, duty: float, airtime_s: float) -> Interference:
    """With one more user."""
    noise_w, log_variance, third, second, first = total
    if received_w < _FAINT * noise_w:
        log_variance += duty * (1 + fades - duty) * (received_w / noise_w) ** 2
        return Interference(noise_w + duty * received_w, log_variance, third, second, first)
    if fades:
        received_w *= (2 * noise_w + _GEOMETRIC_MEAN * received_w) / (2 * noise_w + received_w)
    other = Interferer(received_w, duty, airtime_s)
    if other.received_w > first.received_w:
        other, first = first, other
    if other.received_w > second.received_w:
        other, second = second, other
    if other.received_w > third.received_w:
        other, third = third, other
    if other.received_w:  # the steady noise that would cost the same at a high SINR
        rise = math.log1p(other.received_w / noise_w)
        noise_w *= math.exp(other.duty * rise)
        log_variance += other.duty * (1 - other.duty) * rise**2
    return Interference(noise_w, log_variance, third, second, first)


@inner_kernel
def add_cell_interferer(
    total: Interference,
    traffic: TrafficModel,
    band: Record,
    link: int,
    user: int,
    own: float,
    other: int,
    source: Record,
    theirs: float,
) -> Interference:
    """With a user of the same AP, who is cancelled or not by how the two gains, `own` and `theirs`, stand."""
    moves, other_moves = traffic.streams[user].doppler_hz > 0, traffic.streams[other].doppler_hz > 0
    if moves and other_moves:
        stronger = own / (own + theirs)
    elif moves or other_moves:
        stronger = math.exp(-theirs / own) if moves else -math.expm1(-own / theirs)
    else:
        stronger = 0.0 if is_weaker(own, user, theirs, other) else 1.0
    if link == UPLINK:
        # A fading gain, given that it is the lower or the higher of two.
        faded = moves or other_moves
        chance, uncancelled, cancelled = stronger, own / (own / theirs + math.e * faded), theirs + own * faded
    else:
        chance, uncancelled, cancelled = 1 - stronger, own, own
    fades = other_moves if link == UPLINK else moves
    if chance:
        total = add_interferer(total, source.power_w * uncancelled, fades, chance * source.duty, source.airtime_s)
    if chance < 1 and band.sic_residual:
        residual_w = band.sic_residual * source.power_w * cancelled
        total = add_interferer(total, residual_w, fades, (1 - chance) * source.duty, source.airtime_s)
    return total


@inner_kernel
def _efficiency(traffic: TrafficModel, band: Record, moves: bool, sinr: float) -> tuple[float, float]:
    """The mean and the variance of the bit/s/Hz at an instant."""
    if not moves:
        return max(math.log(1 + min(sinr, band.top_sinr) / band.snr_gap) / math.log(2), FLOOR_BITS_PER_HZ), 0.0
    table = traffic.faded
    row, on = between((math.log(sinr / band.snr_gap) - LOWEST_LOG_SNR) / LOG_SNR_STEP, len(table))
    return table[row, 0] * (1 - on) + table[row + 1, 0] * on, table[row, 1] * (1 - on) + table[row + 1, 1] * on


@inner_kernel
def describe_stream(
    traffic: TrafficModel, band: Record, radio: Record, doppler_hz: float, drift: float, own: float, total: Interference
) -> None:
    """Fill in a user's link times. Those in between are shares of the time with none of the three on the air."""
    moves, signal_w, noise_w = doppler_hz > 0, radio.power_w * own, total.noise_w
    clear, fading = _efficiency(traffic, band, moves, signal_w / noise_w)
    mean, usual, variance, rare, rare_variance = clear, 1.0, 0.0, 0.0, 0.0
    if not moves:  # else its own fading drowns this
        noisier = signal_w / noise_w / (1 + math.sqrt(total.log_variance))
        variance = (clear / _efficiency(traffic, band, moves, noisier)[0] - 1) ** 2
    for other in (total.third, total.second, total.first):
        if other.received_w:
            slowed, fading_then = _efficiency(traffic, band, moves, signal_w / (noise_w + other.received_w))
            loss, length = max(mean - slowed, 0.0), other.airtime_s * slowed / (radio.airtime_s * mean)
            mean, fading = mean - other.duty * loss, fading + other.duty * (fading_then - fading)
            stretch = (usual + rare) * other.duty * loss * (2 / mean + length / slowed) / (2 + length)
            spread = (usual + rare) * stretch * (1 - other.duty) * loss / slowed * length / (1 + length)
            if other.duty < _RARE:
                rare, rare_variance = rare + stretch, rare_variance + spread
            else:
                usual, variance = usual + stretch, variance + spread
            noise_w += other.duty * other.received_w
    chance = _OUTAGE_SHAPE * rare**2 / (rare_variance + rare**2) if rare else 0.0
    if chance >= 1:
        usual, variance, rare, chance = usual + rare, variance + rare_variance, 0.0, 0.0
    unaveraged = 1 / (1 + _FADES_A_WAVELENGTH * doppler_hz * radio.airtime_s)
    own_variance = min(fading / mean**2 * unaveraged, 1.0)
    slower = 1 + own_variance * (1 + unaveraged) / 2  # time is convex in the rate
    if drift:  # at a deviation to either side
        middle, _ = _efficiency(traffic, band, moves, signal_w / noise_w)
        worse = middle / _efficiency(traffic, band, moves, signal_w / noise_w * math.exp(-drift))[0]
        better = middle / _efficiency(traffic, band, moves, signal_w / noise_w * math.exp(drift))[0]
        slower, own_variance = slower * (worse + better) / 2, own_variance + ((worse - better) / (worse + better)) ** 2
    s_per_bit = slower / (band.width_hz * clear)
    radio.s_per_bit, radio.usual_s_per_bit = (usual + rare) * s_per_bit, usual * s_per_bit
    radio.usual_variance, radio.outage_chance = (variance + own_variance * usual**2) * s_per_bit**2, chance


@inner_kernel
def outage_variance(chance: float, delay_s: float) -> float:
    """Of a link's time, from an outage that adds `delay_s` to its mean."""
    return delay_s**2 * (_OUTAGE_SHAPE / chance - 1) if chance else 0.0
