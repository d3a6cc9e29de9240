import numpy as np
import pytest

from profiler.measurement.calibration import fit_speedup


def test_a_power_law_is_recovered():
    fit = fit_speedup(10**9, np.array([[0.2], [0.2]]) / np.arange(1, 5) ** 0.7 * [[1.1], [1 / 1.1]])
    assert (fit.unit_gflops, fit.speedup_exponent, fit.max_error) == pytest.approx((5, 0.7, 0.1))
