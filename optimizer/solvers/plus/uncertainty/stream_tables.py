"""A problem's traffic, as the search's kernels take it."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from optimizer.problems.costs.disturbances import FLOOR_BITS_PER_HZ
from optimizer.problems.problem import Problem
from optimizer.problems.propagation.channels import link_mean_gains
from optimizer.problems.traffic import Outlook
from optimizer.scenarios.traffic.keys import horizon_s

LOWEST_LOG_SNR, LOG_SNR_STEP = -8.0, 0.125
_HIGHEST_LOG_SNR, _LEVELS = 40, 400
_AT_REST_WAVELENGTHS = 0.3  # one who moves less than this while a plan holds keeps most of its fading
_LEAST_GAIN = 1e-100

STREAM = np.dtype(
    [
        ("rate_hz", "f8"),
        ("poisson", "?"),
        ("doppler_hz", "f8"),  # 0 for a user at rest
        ("local_s", "f8"),  # the whole model on the device, which a dropped request is charged
        ("local_cost", "f8"),  # of that energy
    ],
    align=True,
)


class Flow(NamedTuple):
    streams: np.ndarray  # [users] of STREAM
    mean_gain: np.ndarray  # [link, users, aps], while the plan holds
    drift: np.ndarray  # [users, aps]: the deviation of its logarithm over that time
    faded: np.ndarray  # from `rayleigh_efficiency`


def streams_of(problem: Problem) -> np.ndarray:
    traffic = problem.traffic
    assert traffic
    streams = np.zeros(problem.users, STREAM)
    streams["rate_hz"], streams["poisson"] = problem.frame_rate_hz, traffic.poisson
    doppler_hz = traffic.speed_mps / traffic.wavelength_m
    streams["doppler_hz"] = doppler_hz * (doppler_hz * horizon_s(traffic.settings) > _AT_REST_WAVELENGTHS)
    streams["local_s"] = problem.at(problem.device_s, problem.last_cut)
    streams["local_cost"] = problem.weights[2] / problem.energy_scale_j * problem.device_power_w * streams["local_s"]
    return streams


def flow_of(problem: Problem) -> Flow | None:
    if problem.traffic is None:
        return None
    still = np.zeros((problem.users, problem.aps))
    mean_gain, drift = problem.traffic.outlook or Outlook(link_mean_gains(problem.channels), still)
    tables = np.maximum(mean_gain, _LEAST_GAIN, order="C"), np.ascontiguousarray(drift)
    return Flow(streams_of(problem), *tables, rayleigh_efficiency(problem.max_bits_per_hz))


@cache
def rayleigh_efficiency(max_bits_per_hz: float) -> np.ndarray:
    """The mean and the variance of a link's bit/s/Hz under Rayleigh fading, as [ln(mean SINR / gap), 2]."""
    z = np.linspace(-5, 5, _LEVELS)  # normal scores, which reach far into both tails
    fading, weight = -special.log_ndtr(z), special.softmax(-(z**2) / 2)
    snr = np.exp(np.arange(LOWEST_LOG_SNR, _HIGHEST_LOG_SNR, LOG_SNR_STEP))[:, None] * fading
    efficiency = np.log2(1 + snr).clip(FLOOR_BITS_PER_HZ, max_bits_per_hz)
    mean = np.sum(efficiency * weight, axis=1)
    return np.column_stack([mean, np.sum((efficiency - mean[:, None]) ** 2 * weight, axis=1)])
