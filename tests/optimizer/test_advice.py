import math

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


@pytest.mark.parametrize("radio", [{"radio_power_w": 0.7}, {"modem": "lte", "radio_tail_s": 0}])
@pytest.mark.parametrize("goal", ["latency", "energy"])
def test_regimes_agree_with_asking_at_each_rate(goal, radio):
    link = {"rtt_ms": 3, "device_power_w": 2, **radio}
    regimes = optimizer.advise(DEVICE, EDGE, optimizer.Conditions(uplink_mbps=1, **link), goal).regimes
    for rate in np.geomspace(0.01, 100, 200):
        best = optimizer.advise(DEVICE, EDGE, optimizer.Conditions(uplink_mbps=rate, **link), goal).ranking[0]
        assert [cut for start, end, cut in regimes if start <= rate < end] == [best.cut]


def test_profiles_of_different_models_are_refused_by_name():
    with pytest.raises(optimizer.InputError, match="different models: m and other"):
        optimizer.advise(DEVICE, timed(0, 1, 2, 3, model="other"), optimizer.Conditions(uplink_mbps=1))


def test_a_result_comes_back_at_the_uplinks_rate_unless_much_depends_on_that():
    def best(result_bytes, **keys):
        device = DEVICE.model_copy(update={"result_bytes": result_bytes})
        edge = EDGE.model_copy(update={"result_bytes": result_bytes})
        return optimizer.advise(device, edge, optimizer.Conditions(uplink_mbps=2, rtt_ms=8, **keys)).ranking[0]

    assert best(1000).latency_ms == 40  # one packet
    assert best(4000).latency_ms == pytest.approx(40 + 16)
    with pytest.raises(optimizer.InputError, match=r"they take 400 ms at the uplink's rate.*Give --downlink-mbps"):
        best(100_000)
    assert best(1_000_000).cut == "c3"  # 400 ms even at 20 Mbit/s
    assert best(100_000, frame_rate_hz=20).cut == "c2"  # its only rival, c3, cannot keep up
    assert best(100_000, downlink_mbps=80).latency_ms == pytest.approx(40 + 10)
    assert best(100_000, device_slowdown=0.01).cut == "c3"  # whatever the downlink


def test_only_cuts_that_keep_up_with_the_frame_rate_are_advised():
    free_device = {"uplink_mbps": 2, "device_power_w": 0}
    for rate_hz, cuts in ((9, ["c3", "c2", "c0", "c1"]), (20, ["c2", "c0"]), (49, ["c2"])):
        advice = optimizer.advise(DEVICE, EDGE, optimizer.Conditions(frame_rate_hz=rate_hz, **free_device), "energy")
        assert [option.cut for option in advice.ranking] == cuts
    with pytest.raises(optimizer.InputError, match="the best manages 50 a second"):
        optimizer.advise(DEVICE, EDGE, optimizer.Conditions(uplink_mbps=2, frame_rate_hz=51))
