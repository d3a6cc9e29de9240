"""Encodings, round trips, the cloud and unequal sites, worked out on paper."""

import numpy as np
import pytest

import optimizer
from optimizer.plans.conversion import to_plan
from tests.helpers import CODED, chain, encoding_entry


def lone(model=CODED, users=None, **keys):
    """Both links carry 1 Mbit/s at 0.1 W, and the user has two units and two tasks."""
    radio = {"subchannels": 1, "uplink_mhz": 1, "downlink_mhz": 1, "max_bits_per_hz": 1, "association": "optimize"}
    radio["sites"] = [{"x_m": 0, "y_m": 0, "id": "near"}, {"x_m": 9, "y_m": 0, "unit_gflops": 20, "units": 1}]
    users = {"id": "a", "model": model, "gflops": 1, "tasks": 2, "x_m": 1, "y_m": 0, "max_accuracy_drop": 0.01} | (
        users or {}
    )
    keys["edge"] = {"speedup_exponent": 1, "rtt_ms": 7} | keys.get("edge", {})
    problem = optimizer.build_problem(optimizer.Scenario(radio=radio, users=users, **keys))
    return problem, optimizer.Decision(
        np.array([1]), np.zeros((2, 1), int), np.full((2, 1), 0.1), np.array([2.0]), np.array([1])
    )


def stages_ms(problem, decision):
    return (optimizer.evaluate(problem, decision).stage_s[:, 0] * 1e3).tolist()


def test_an_encoding_adds_its_work_at_both_ends():
    assert stages_ms(*lone()) == pytest.approx([2 * (20 + 2), 2 * 8 * 0.2505, 2 * (48 + 3) / 2 + 7, 2 * 8 * 0.04])


def test_another_site_has_its_own_speed_and_units():
    problem, decision = lone()
    decision.ap[:] = 1
    assert stages_ms(problem, decision)[2] == pytest.approx(2 * (24 + 1.5) / 2 + 7)
    with pytest.raises(optimizer.InputError, match="AP 1: 2 edge units"):
        optimizer.check_feasible(problem, decision)
    assert stages_ms(lone(users={"ap": 1})[0], lone()[1]) == stages_ms(problem, decision)


def test_the_cloud_has_its_own_trip_speed_and_power_and_takes_no_units():
    problem, decision = lone(cloud={"unit_gflops": 50, "rtt_ms": 40, "backhaul_mbps": 0.5, "unit_power_w": 3})
    decision.ap[:], decision.cloud[:] = 1, True
    one_unit_ms = 2 * 510 / 50
    assert stages_ms(problem, decision)[2] == pytest.approx(one_unit_ms / 2 + 40 + 2 * 8 * (0.2505 + 0.04) / 0.5)
    assert optimizer.evaluate(problem, decision).stage_j[2, 0] == pytest.approx(3 * 2**2 * one_unit_ms / 1e3)
    plan = to_plan(problem, decision, solver="mine")
    assert (plan.users[0].ap, plan.users[0].encoding, plan.users[0].server) == (1, "learned", "cloud")
    assert optimizer.evaluate(problem, optimizer.to_decision(problem, plan)).cost == pytest.approx(plan.cost)
    assert len({problem.digest, lone()[0].digest, lone(edge={"rtt_ms": 0})[0].digest}) == 3


@pytest.mark.parametrize(
    ("choice", "users", "message"),
    [
        ({"cloud": True}, {}, "scenario has none"),
        ({"encoding": 2}, {}, "no such encoding"),
        ({"cut": 0, "encoding": 2}, {}, "its encoding is barred"),
        ({"ap": 2}, {}, "AP is not within"),
        ({"ap": 1}, {"site": "near"}, "may not change its AP"),
    ],
)
def test_a_broken_choice_is_named(choice, users, message):
    problem, decision = lone(users=users)
    optimizer.check_feasible(problem, decision)
    for name, value in choice.items():
        getattr(decision, name)[:] = value
    with pytest.raises(optimizer.InputError, match=message):
        optimizer.check_feasible(problem, decision)


def timed(scale, encoding="float32", size=9000, coded=True, **codec_ms):
    ways = [encoding_entry("small", 100, None, (10, 50), lossless=True, **codec_ms)] * coded
    cuts = (0, 3000, {"device_time_ms": 0}), (100, size, {"device_time_ms": scale, "encodings": ways})
    return chain(*cuts, (500, 0, {"device_time_ms": 10 * scale}), encoding=encoding)


def test_measured_codecs_use_each_hosts_time_or_else_its_rate():
    def computing_ms(device, server):
        users = {"measured": True, "slowdown": 3, "tasks": 1, "max_accuracy_drop": None}
        return stages_ms(*lone(device, users, edge={"measured": server, "rtt_ms": 0}))[::2]

    device = timed(4, encode_ms=5, decode_ms=99)
    assert computing_ms(device, timed(1, decode_ms=2)) == pytest.approx([3 * (4 + 5), (9 + 2) / 2])
    # 10 and 50 MFLOP, on hosts that take 40 and 10 ms for 500.
    assert computing_ms(timed(4), timed(1, coded=False)) == pytest.approx([3 * (4 + 0.8), (9 + 1) / 2])


def test_two_encodings_of_one_model_stay_apart():
    users = [
        {"id": name, "model": timed(4, name, size), "measured": True, "slowdown": 50}
        for name, size in (("float32", 9000), ("int8", 2250))
    ]
    edge = {"measured": [timed(2, "int8", 2250), timed(1)]}
    problem = optimizer.build_problem(optimizer.Scenario(radio={"aps": 1, "ap_spacing_m": 30}, users=users, edge=edge))
    assert problem.unit_s[:, 0] == pytest.approx([0.01, 0.02])
    plan = optimizer.solve(problem, "edge-only")
    assert ([user.encoding for user in plan.users], plan.encodings) == (["float32", "int8"], {})


def test_an_explanation_prices_every_open_encoding_and_server():
    problem, decision = lone(cloud={"rtt_ms": 40})
    why = optimizer.explain(problem, decision, "a")
    assert why.planned.split == ("c1", "learned", "edge")
    coded = [("c0", "float32"), ("c0", "png"), ("c1", "float32"), ("c1", "learned"), ("c2", "float32")]
    expected = {(*each, server) for each in coded for server in ("edge", "cloud")} | {("c3", None, None)}
    assert {choice.split for choice in why.alternatives} == expected - {why.planned.split}
    png = next(choice for choice in why.alternatives if choice.split == ("c0", "png", "cloud"))
    assert png.stage_ms["uplink"] == pytest.approx(2 * 8 * 1.8)
