"""The wait in a user's queues, where a request gives up after a time.

Stages with nearly steady service times, in a row, make a request wait about as long as their bottleneck would alone.

P(W <= x) = (1 - u(x)) / (1 - rho u(tau)),   u(x) = alpha exp(-theta x),   up to x = tau; the rest are dropped

            theta                            alpha
poisson     2 (1 - rho) S / (S^2 + v)        rho
periodic    2 (1 - rho) / (rate v)           exp(-0.583 theta sqrt(v))

W is the wait, and tau the most that a request waits. S and v are the mean and the variance of the bottleneck's service
time, and rho = rate S may be above 1. The first row is exact for exponential service, and has Pollaczek and Khinchine's
mean for any. The second is Siegmund's corrected diffusion approximation.
"""

import math
from typing import NamedTuple

from optimizer.compiled import inner_kernel

_OVERSHOOT = 0.583  # of a normal random walk over a level, in deviations
_STEEPEST = 40.0  # an exponent past which a term is as good as zero, or as infinite
_NEARLY_FULL = 1e-4  # the formula is 0 / 0 at a load of exactly 1


class Stage(NamedTuple):
    service_s: float
    variance: float
    before_s: float  # the service times of the stages before it
    onward_cost: float  # of the energy from this stage on, which a request that is dropped here never uses
    behind_s: float = 0.0  # the mean time by which an overloaded stage before it delivers past the deadline


class Waits(NamedTuple):
    late: float  # the chance that the wait is longer than the slack
    mean_s: float
    past_slack_s: float  # the mean of what lies past it
    dropped: float


@inner_kernel
def _idle(rate_hz: float, stage: Stage) -> float:
    """1 - rho."""
    idle = 1 - rate_hz * stage.service_s
    return math.copysign(max(abs(idle), _NEARLY_FULL), idle)


@inner_kernel
def _decay_per_s(rate_hz: float, poisson: bool, stage: Stage) -> float:
    """theta."""
    idle = _idle(rate_hz, stage)
    if poisson:
        return 2 * idle * stage.service_s / (stage.service_s**2 + stage.variance)
    return 2 * idle / (rate_hz * stage.variance)


@inner_kernel
def busier(rate_hz: float, poisson: bool, first: Stage, second: Stage) -> Stage:
    """The slower, if one cannot keep up; else the one whose waits have the longer tail."""
    early, late = (first, second) if first.before_s <= second.before_s else (second, first)
    if 1 <= rate_hz * early.service_s < rate_hz * late.service_s:
        # What gets through the first is past its deadline and cannot wait, so the second idles between two requests.
        reaches, service_s = 1 / (rate_hz * early.service_s), late.service_s + early.service_s / 2
        onward_cost = early.onward_cost + reaches * (late.onward_cost - early.onward_cost)
        return Stage(service_s, late.variance, late.before_s, onward_cost, reaches * late.before_s)
    if rate_hz * max(first.service_s, second.service_s) >= 1 or not (first.service_s and second.service_s):
        return first if first.service_s >= second.service_s else second
    return first if _decay_per_s(rate_hz, poisson, first) <= _decay_per_s(rate_hz, poisson, second) else second


@inner_kernel
def waits(rate_hz: float, poisson: bool, stage: Stage, slack_s: float, patience_s: float) -> Waits:
    """`patience_s` is tau. The slack is at most that."""
    if not stage.service_s:
        return Waits(0.0, 0.0, 0.0, 0.0)
    load, decay = 1 - _idle(rate_hz, stage), _decay_per_s(rate_hz, poisson, stage)
    head_start_s = 0.0 if poisson else _OVERSHOOT * math.sqrt(stage.variance)
    if decay * head_start_s > _STEEPEST / 4:
        return Waits(0.0, 0.0, 0.0, 0.0)
    decay = max(decay, -_STEEPEST / (patience_s + head_start_s + 1e-12))
    first = load if poisson else math.exp(-decay * head_start_s)
    at_slack, last = first * math.exp(-decay * slack_s), first * math.exp(-decay * patience_s)
    whole = 1 - load * last
    mean_s = ((first - last) / decay - load * last * patience_s) / whole
    past_slack_s = ((at_slack - last) / decay - load * last * (patience_s - slack_s)) / whole
    return Waits(1 - (1 - at_slack) / whole, mean_s, past_slack_s, 1 - (1 - last) / whole)
