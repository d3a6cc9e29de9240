"""Encodings, servers and APs as decisions, against exhaustive search."""

import itertools

import numpy as np
import pytest

import optimizer
from optimizer.costs.rates import rates_bps
from tests.helpers import CODED, HEAVY, chain, encoding_entry, small_scenario

WAYS = [(0, 0), (0, 1), (0, 2), (1, 0), (1, 1), (2, 0)]  # CODED's cuts and encodings


def is_feasible(problem, decision):
    try:
        optimizer.check_feasible(problem, decision)
    except optimizer.InputError:
        return False
    return True


def exhaustive(problem, ways):
    """With fixed powers and units, on one subchannel. For given APs and servers, users' ways are independent."""
    best = np.inf
    for places in itertools.product(
        [None, *itertools.product(range(problem.aps), (False, True))], repeat=problem.users
    ):
        decision, on_air = problem.all_on_device(), np.array([place is not None for place in places])
        decision.subchannel[:], decision.cut[on_air] = 0, 0
        for user in np.flatnonzero(on_air):
            decision.ap[user], decision.cloud[user] = places[user]
        if is_feasible(problem, decision):
            rates, costs = rates_bps(problem, decision), []
            for decision.cut[on_air], decision.encoding[on_air] in ways:
                costs.append(optimizer.evaluate(problem, decision, rates).user_cost)
            best = min(best, np.min(costs, axis=0).mean())
    return best


@pytest.mark.parametrize("seed", range(10))
def test_it_finds_the_best_aps_servers_and_encodings(seed):
    rng = np.random.default_rng(seed)
    sites = [
        {"x_m": 70 * n, "y_m": 0, "units": [2, 0, 4][(n + seed) % 3], "unit_gflops": 5 + 10 * n}
        for n in range(2 + seed % 2)
    ]
    radio = {"sites": sites, "subchannels": 1, "uplink_mhz": 0.3, "association": "optimize", "users_per_subchannel": 2}
    radio |= {"uplink_power_dbm": 20, "downlink_power_dbm": 20, "ap_spacing_m": 80}
    cloud = {"rtt_ms": rng.uniform(10, 150), "backhaul_mbps": 1} if seed % 4 < 2 else None
    users = {"count": 4 - seed % 2, "model": CODED, "max_accuracy_drop": 0.01}
    edge = {"units_per_user": 2, "rtt_ms": 5}
    problem = optimizer.build_problem(optimizer.Scenario(seed=seed, radio=radio, edge=edge, cloud=cloud, users=users))
    plan, optimum = optimizer.solve(problem, margin=0), exhaustive(problem, [each for each in WAYS if each != (0, 2)])
    assert plan.cost == pytest.approx(optimum, rel=1e-9)
    assert plan.lower_bound <= optimum


def hotspot(association, **changes):
    users = [
        {"count": 12, "model": HEAVY, "x_m": 20, "y_m": 10},
        {"id": "fixed", "model": HEAVY, "x_m": 20, "y_m": 0, "ap": 0},
    ]
    radio = {"aps": 4, "ap_spacing_m": 60, "subchannels": 16, "association": association}
    return optimizer.override(optimizer.Scenario(radio=radio, edge={"units_per_ap": 4}, users=users), changes)


def test_users_spread_to_idle_units_unless_they_name_an_ap():
    stuck, free = (optimizer.solve(hotspot(association)) for association in ("strongest", "optimize"))
    assert (stuck.summary.offloading_share, free.summary.offloading_share) == (4 / 13, 1)
    assert free.lower_bound <= free.cost < stuck.lower_bound
    assert free.gap < 0.1
    assert free.user("fixed").ap == 0
    for solver in ("li-gd", "iao"):
        plan = optimizer.solve(hotspot("optimize"), solver)
        assert ({user.ap for user in plan.users}, plan.lower_bound) == ({0}, free.lower_bound)
    with pytest.raises(optimizer.InputError, match="another scenario"):
        optimizer.to_decision(optimizer.build_problem(hotspot("strongest")), free)


def test_the_bound_counts_an_ap_that_is_too_weak_for_the_search():
    sites = [{"x_m": 10 + n, "y_m": 0, "units": 0} for n in range(9)] + [{"x_m": 40, "y_m": 0}]
    users = {"count": 1, "model": HEAVY, "x_m": 0, "y_m": 0}
    radio = {"sites": sites, "subchannels": 2, "association": "optimize"}
    there = optimizer.solve(optimizer.Scenario(radio=radio, users=users | {"ap": 9}), margin=0)
    plan = optimizer.solve(optimizer.Scenario(radio=radio, users=users), margin=0)
    assert (
        plan.lower_bound
        <= there.cost
        < optimizer.solve(optimizer.Scenario(radio=radio, users=users), "device-only").cost
    )
    assert plan.cost == pytest.approx(there.cost, rel=1e-3)


@pytest.mark.parametrize("escape", [{"radio.association": "optimize"}, {"cloud.rtt_ms": 20}], ids=list)
def test_users_who_must_offload_find_room_elsewhere(escape):
    model = chain((0, 3000, {"head_bytes": 0}), (500, 0, {"head_bytes": 10**9}))
    forced = {"users.model": model, "users.max_device_mb": 1}
    with pytest.raises(optimizer.InputError, match="no subchannel or edge unit left"):
        optimizer.solve(hotspot("strongest", **forced))
    plan = optimizer.solve(hotspot("strongest", **forced, **escape))
    assert plan.summary.offloading_share == 1
    assert (
        plan.lower_bound
        <= optimizer.solve(hotspot("strongest", **forced, **escape), start=plan).cost
        <= 1.01 * plan.cost
    )


@pytest.mark.slow
def test_all_of_it_under_uncertainty_and_in_a_replan():
    keys = {"users.model": CODED, "users.max_accuracy_drop": 0.01, "cloud.rtt_ms": 110, "edge.units_per_ap": 2}
    scenario = hotspot("optimize", **keys, uncertainty={"fading_correlation": 0.9, "compute_spread": 0.1})
    plan = optimizer.solve(scenario)
    assert {user.server for user in plan.users} == {"edge", "cloud"}
    assert plan.expected.cost < optimizer.solve(scenario, "li-gd").expected.cost
    assert optimizer.solve(scenario, start=plan).expected.cost <= 1.02 * plan.expected.cost


def coded(solver="li-gd-plus", model=CODED, **limits):
    radio = {"uplink_mhz": 0.2, "max_bits_per_hz": 2, "ap_spacing_m": 60}  # 100 kbit/s for everyone
    scenario = small_scenario(4, **radio, group={"model": model, "deadline_ms": 300, **limits})
    return optimizer.solve(scenario, solver)


@pytest.mark.parametrize(
    ("limits", "expected"),
    [
        ({}, ("c0", "png")),
        ({"max_accuracy_drop": 0.004}, ("c0", "png")),
        ({"max_accuracy_drop": 0.005}, ("c1", "learned")),
        ({"max_accuracy_drop": 0.02, "gflops": 0.3}, ("c0", "jpeg")),
        ({"max_accuracy_drop": 0.02, "gflops": 0.3, "keep_input_private": True}, ("c1", "learned")),
    ],
)
def test_limits_open_and_bar_encodings(limits, expected):
    plan = coded(**limits)
    assert {(user.cut, user.encoding) for user in plan.users} == {expected}
    assert plan.lower_bound <= plan.cost


@pytest.mark.parametrize("solver", ["li-gd", "edge-only", "dina"])
def test_other_solvers_keep_the_profiles_own_encoding(solver):
    plan = coded(solver, max_accuracy_drop=0.02)
    assert {user.encoding for user in plan.users if user.server} == {"float32"}


def test_a_user_whose_only_option_is_an_encoding():
    first = (0, 900, {"head_bytes": 0, "accuracy": 0.5, "encodings": [encoding_entry("exact", 2000, lossless=True)]})
    model = chain(first, (500, 0, {"head_bytes": 10**9}), accuracy=0.9, encoding="int8")
    assert {user.encoding for user in coded(model=model, max_accuracy_drop=0, max_device_mb=1).users} == {"exact"}
    with pytest.raises(optimizer.InputError, match="only li-gd-plus"):
        coded("li-gd", model, max_accuracy_drop=0, max_device_mb=1)
