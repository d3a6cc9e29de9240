import math
import warnings

import numpy as np
import pytest

import optimizer
from tests.helpers import chain


def timed(*times_ms, model="m"):
    sizes = [(0, 10_000), (1, 20_000), (2, 1000), (9, 0)]
    return chain(*((*size, {"device_time_ms": ms}) for size, ms in zip(sizes, times_ms, strict=True)), model=model)


DEVICE, EDGE = timed(0, 10, 20, 100), timed(0, 1, 2, 10)


def test_latencies_and_switching_rates_worked_out_on_paper():
    advice = optimizer.advise(DEVICE, EDGE, optimizer.Conditions(uplink_mbps=2, rtt_ms=8))
    assert [(each.cut, each.latency_ms) for each in advice.ranking] == [
        ("c2", 40),
        ("c0", 58),
        ("c3", 100),
        ("c1", 107),
    ]
    # 100 = 36 + 8 / R, and 36 + 8 / R = 18 + 80 / R.
    assert [cut for _, _, cut in advice.regimes] == ["c3", "c2", "c0"]
    assert [end for _, end, _ in advice.regimes] == pytest.approx([0.125, 4, math.inf])


@pytest.mark.parametrize("goal", ["latency", "energy"])
def test_regimes_agree_with_asking_at_each_rate(goal):
    link = {"rtt_ms": 3, "device_power_w": 2, "radio_power_w": 0.7}
    regimes = optimizer.advise(DEVICE, EDGE, optimizer.Conditions(uplink_mbps=1, **link), goal).regimes
    for rate in np.geomspace(0.01, 100, 40):
        best = optimizer.advise(DEVICE, EDGE, optimizer.Conditions(uplink_mbps=rate, **link), goal).ranking[0]
        assert [cut for start, end, cut in regimes if start <= rate < end] == [best.cut]


def test_profiles_of_different_models_are_refused_by_name():
    with pytest.raises(optimizer.InputError, match="different models: m and other"):
        optimizer.advise(DEVICE, timed(0, 1, 2, 3, model="other"), optimizer.Conditions(uplink_mbps=1))


def test_a_large_result_is_not_silently_free():
    cuts = [
        {"name": "a", "device_time_ms": 0, "upload_bytes": 9},
        {"name": "b", "device_time_ms": 9, "upload_bytes": 0},
    ]
    large = optimizer.Profile(model="m", result_bytes=100_000, cuts=cuts)
    with pytest.warns(optimizer.InputWarning, match="at 20 Mbit/s it takes 40 ms. Give --downlink-mbps"):
        optimizer.advise(large, None, optimizer.Conditions(uplink_mbps=5, device_slowdown=3))
    with warnings.catch_warnings(action="error"):
        optimizer.advise(large, None, optimizer.Conditions(uplink_mbps=5, device_slowdown=3, downlink_mbps=5))
        optimizer.advise(
            large.model_copy(update={"result_bytes": 40}), None, optimizer.Conditions(uplink_mbps=5, device_slowdown=3)
        )
