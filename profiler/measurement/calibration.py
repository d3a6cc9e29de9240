"""The paper's lambda(r), measured: a model's speed on 1 to n threads."""

from dataclasses import dataclass

import numpy as np
from torch import nn

from profiler.calls.example import Example, evaluating, one_sample
from profiler.graph.network import TracedNetwork
from profiler.measurement.timing import time_model, using_threads
from splitcore.errors import InputError
from splitcore.progress import Progress, silent

_REPEATS, _SAMPLING_S = 5, 0.4
_LEAST_EXPONENT = 0.01  # the lowest that a scenario takes


@dataclass(frozen=True)
class Calibration:
    """time = flops / (unit_gflops x 1e9 x threads ** speedup_exponent)"""

    unit_gflops: float
    speedup_exponent: float
    rms_error: float  # relative, over every measurement
    max_error: float
    measured_ms: list[float]  # the median on 1, 2, ... threads
    fitted_ms: list[float]


def calibrate(model: nn.Module, example: Example, max_threads: int, progress: Progress = silent) -> Calibration:
    if not 2 <= max_threads <= 1024:
        raise InputError(f"fitting a speed-up takes from 2 to 1024 threads, found {max_threads}; set --max-threads")
    times_s = np.empty((_REPEATS, max_threads))
    with evaluating(model):
        sample = one_sample(model, example)
        flops = sum(layer.flops for layer in TracedNetwork(model, sample, "float32", False).layers)
        # Thread counts take turns, so that a drift in the machine's load hits all alike.
        for done, (repeat, index) in enumerate(np.ndindex(times_s.shape)):
            progress("Timing", done, times_s.size)
            with using_threads(index + 1):
                times_s[repeat, index] = time_model(model, sample, sample.tensors[0].device, _SAMPLING_S).median
    return fit_speedup(flops, times_s)


def fit_speedup(flops: int, times_s: np.ndarray) -> Calibration:
    """Least squares on logarithms. `times_s` is [repeats, threads], from one thread up."""
    log_threads = np.log(np.arange(1, times_s.shape[1] + 1))
    exponent = max(-np.polyfit(log_threads, np.log(times_s).mean(axis=0), 1)[0], _LEAST_EXPONENT)
    one_thread_s = np.exp(np.mean(np.log(times_s) + exponent * log_threads))
    fitted_s = one_thread_s * np.exp(-exponent * log_threads)
    error = fitted_s / times_s - 1
    return Calibration(
        unit_gflops=float(flops / one_thread_s / 1e9),
        speedup_exponent=float(exponent),
        rms_error=float(np.sqrt(np.mean(error**2))),
        max_error=float(np.abs(error).max()),
        measured_ms=(np.median(times_s, axis=0) * 1e3).tolist(),
        fitted_ms=(fitted_s * 1e3).tolist(),
    )
