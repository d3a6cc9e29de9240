"""Limits, fronts and capacities, against arithmetic and brute force."""

import itertools
import math

import numpy as np
import pytest
from pytest import approx

import optimizer
from benchmarks.quality.questions import least_energy_j
from benchmarks.quality.small import random_case
from tests.helpers import HEAVY, LIGHT, chain, small_problem, small_scenario

# Nothing is sent, so a user on r units takes 100 / r ms and 0.1 r^2 J. Its device would take 1 s and 100 J.
MODEL = chain((0, 0), (1000, 0), result_bytes=0)


def computing(deadlines_ms, **keys):
    users = [{"id": f"u{n}", "deadline_ms": each} for n, each in enumerate(deadlines_ms)]
    defaults = {"model": MODEL, "gflops": 1, "power_w": 100, "x_m": 5, "y_m": 0}
    edge = {"speedup_exponent": 1} | keys.pop("edge", {})
    return optimizer.Scenario(radio={"aps": 1, "subchannels": 20}, edge=edge, users=users, defaults=defaults, **keys)


@pytest.mark.parametrize(
    ("objective", "limits", "figure", "least"),
    [
        ("energy", {"max_late": 0}, "mean_energy_j", 0.1 * (16 + 4 + 1) / 3),
        ("energy", {"max_late": 0.34}, "mean_energy_j", 0.1 * (1 + 4 + 1) / 3),
        ("energy", {"max_latency_ms": 40}, "mean_energy_j", 0.1 * 2.5**2),
        ("latency", {"max_energy_j": 0.9}, "mean_latency_ms", 100 / 3),
        ("units", {"max_late": 0}, "edge_units", 4 + 2 + 1),
    ],
)
def test_the_least_within_a_limit_is_the_one_worked_out(objective, limits, figure, least):
    plan = optimizer.minimize(computing([25, 50, 200]), objective, limits)
    assert getattr(plan.summary, figure) == approx(least, rel=0.01)
    assert [each.met for each in plan.limits] == [True]


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "late_users"), [(2, 1)])
def test_the_least_energy_is_brute_forces(seed, late_users):
    problem = random_case(seed)
    plan = optimizer.minimize(problem, "energy", {"max_late": late_users / problem.users})
    assert plan.summary.mean_energy_j == approx(least_energy_j(problem, late_users), rel=0.01)


def test_the_devices_energy_is_its_own_part():
    problem = small_problem(12, group={"modem": "wifi"})
    decision = optimizer.complete(problem, 1)
    outcome, plan = optimizer.evaluate(problem, decision), optimizer.solve(problem, lambda _: decision)
    at_the_ap = outcome.stage_j[2] + decision.power_w[1] * outcome.stage_s[3]
    assert [user.device_energy_j for user in plan.users] == approx(outcome.energy_j - at_the_ap)
    least = {x: optimizer.minimize(problem, x, {"max_late": 0.5}).summary for x in ("energy", "device-energy")}
    assert least["device-energy"].mean_device_energy_j < least["energy"].mean_device_energy_j
    assert least["device-energy"].mean_energy_j > least["energy"].mean_energy_j


def test_a_replay_has_the_devices_energy_and_the_groups_too():
    users = [{"id": "phone", "count": 1, "model": HEAVY, "ap": 0}, {"id": "watch", "count": 1, "model": LIGHT, "ap": 1}]
    stated = {"radio": {"aps": 2, "ap_spacing_m": 50}, "users": users, "defaults": {"frame_rate_hz": 0.5}}
    once = optimizer.solve(optimizer.Scenario(**stated), "edge-only")
    for found in (
        optimizer.simulate(optimizer.Scenario(**stated), once, seconds=10),
        optimizer.simulate(optimizer.Scenario(**stated, uncertainty={"compute_spread": 1e-9}), once, draws=3),
    ):
        assert [group.id for group in found.groups] == ["phone", "watch"]
        assert [group.mean_device_energy_j for group in found.groups] == approx([x.device_energy_j for x in once.users])
        assert [group.mean_latency_ms for group in found.groups] == approx([x.latency_ms for x in once.users])


@pytest.mark.parametrize(
    ("scenario", "limits", "impossible", "cause"),
    [
        (computing([100]), {"max_latency_ms": 10}, True, "the edge, which takes 100%"),  # 8 units take 12.5 ms
        (computing([100]), {"max_latency_ms": 25, "max_energy_j": 1}, True, "the edge"),
        (computing([60] * 4, edge={"units_per_ap": 4}), {"max_late": 0}, False, "the edge units"),
        (computing([100], uncertainty={"compute_spread": 0.1}), {"max_latency_ms": 10}, False, "the edge"),
    ],
)
def test_limits_that_are_not_met_give_the_nearest_and_the_cause(scenario, limits, impossible, cause):
    with pytest.raises(
        optimizer.LimitsNotMet, match="a lower bound proves" if impossible else "that was found"
    ) as unmet:
        optimizer.minimize(
            scenario, "energy", limits, "neurosurgeon" if scenario.uncertainty.compute_spread else "li-gd-plus"
        )
    assert unmet.value.bottleneck.startswith(cause)
    assert not all(each.met for each in unmet.value.plan.limits)


def test_what_another_solver_could_meet_is_not_called_impossible():
    with pytest.raises(optimizer.LimitsNotMet) as unmet:
        optimizer.minimize(computing([50]), "energy", {"max_late": 0}, "device-only")
    assert not unmet.value.impossible


def test_over_time_a_limit_is_judged_by_a_replay_that_the_search_did_not_see(monkeypatch):
    from optimizer.replay.network import Network

    seeds, begin = [], Network.__init__
    monkeypatch.setattr(Network, "__init__", lambda *x, **y: seeds.append(x[2]) or begin(*x, **y))
    keys = {"traffic.seconds": 60, "users.frame_rate_hz": 3, "users.arrivals": "poisson", "radio.access": "scheduled"}
    scenario = optimizer.override(computing([120] * 5, seed=7), keys | {"users.power_w": 1})
    plan = optimizer.minimize(scenario, "energy", {"max_late": 0.05})
    (limit,) = plan.limits
    assert 7 not in seeds[: -seeds.count(7)] and seeds.count(7) <= 3
    assert 0.01 < limit.value == optimizer.simulate(scenario, plan).late_share <= 0.05
    assert limit.interval[0] < limit.value < limit.interval[1]


def test_a_plan_is_made_again_at_its_own_prices():
    keys = {"traffic": {"seconds": 6, "replan_s": 2}, "users.frame_rate_hz": 2, "radio.access": "scheduled"}
    scenario = optimizer.override(computing([500]), keys)
    plan = optimizer.Plan.parse(optimizer.minimize(scenario, "latency").model_dump())
    assert optimizer.simulate(scenario, plan).mean_latency_ms == approx(12.5, rel=0.01)


def test_the_front_lies_on_the_curve_that_was_worked_out():
    front = optimizer.pareto(computing([1000] * 2), points=6, beside=["device-only"])
    points = [(plan.summary.mean_latency_ms, plan.summary.mean_energy_j) for plan in front.plans]
    assert len(points) >= 4
    assert [energy_j for _, energy_j in points] == approx([0.1 * (100 / ms) ** 2 for ms, _ in points], rel=0.01)
    assert all(a[0] < b[0] and a[1] > b[1] for a, b in itertools.pairwise(points))
    assert [plan.summary.mean_latency_ms for plan in front.beside] == approx([1000])


@pytest.mark.parametrize(
    ("key", "changes", "value", "full"),
    [
        ("users.count", {"edge.units_per_ap": 7}, 3, "edge units"),  # each needs 2
        ("users.count", {"radio.subchannels": 1}, 3, "subchannels"),
        ("edge.units_per_ap", {}, 4, "edge units"),
        ("edge.unit_gflops", {}, 2.5, "edge"),
    ],
)
def test_the_capacity_is_the_one_worked_out(key, changes, value, full):
    scenario = optimizer.override(computing([50.001]), {"users.id": None, "users.count": 2} | changes)
    found = optimizer.capacity(scenario, key, {"max_late": 0}, seeds=1)
    assert found.value == approx(value, rel=0.025)
    assert (found.bounded, found.full_first) == (True, full)
    assert optimizer.minimize(optimizer.override(scenario, {key: found.value}), "energy", {"max_late": 0}).limits[0].met


def test_a_capacity_that_is_never_or_always_met_says_so():
    with pytest.raises(optimizer.LimitsNotMet, match=r"even at users\.count = 1"):
        optimizer.capacity(computing([5]), "users.count", {"max_late": 0}, "neurosurgeon")
    found = optimizer.capacity(computing([5000]), "users.count", {"max_late": 0}, "device-only", seeds=1)
    assert (found.value, found.bounded) == (64, False)


def test_a_time_limit_gives_the_best_so_far():
    plan = optimizer.minimize(computing([200]), "energy", {"max_late": 0}, time_limit_s=1e-9)
    assert (plan.status, plan.summary.late_share) == ("time limit", 0)
    assert optimizer.pareto(computing([200]), time_limit_s=1e-9).status == "time limit"


@pytest.mark.parametrize(
    ("changes", "counts"),
    [
        ({"users.count": 90}, [54, 36]),
        ({"users.count": 2}, [1, 1]),
        ({"users.Smart-Phone.count": 7}, [7, 40]),
        ({"users.count": 50, "users.camera.count": 5}, [45, 5]),
    ],
)
def test_the_count_is_the_total_in_the_groups_proportions(changes, counts):
    scenario = optimizer.Scenario(users=[{"id": "smart_phone", "count": 60}, {"id": "camera", "count": 40}])
    assert [group.count for group in optimizer.override(scenario, changes).users] == counts
    for wrong, fault in (({"users.count": 1}, "which need 2"), ({"users.camra.tasks": 2}, "camera")):
        with pytest.raises(optimizer.InputError, match=fault):
            optimizer.override(scenario, wrong)


@pytest.mark.parametrize("deadline_ms", [[100, 300], [300, 3000]])
def test_the_bound_is_never_under_the_users_costs_alone(deadline_ms):
    """Alone, a user's cost is found by a grid over its cut, units and uplink power."""
    weights = {"delay": 0, "qoe": 100, "resource": 1}
    scenario = small_scenario(6, edge={"units_per_ap": 40}, weights=weights, group={"gflops": [2, 20]})
    problem = optimizer.build_problem(optimizer.override(scenario, {"users.deadline_ms": deadline_ms}))
    alone = optimizer.evaluate(problem, problem.all_on_device()).user_cost
    best_gain = problem.own_gain.max(axis=2)
    for cut, units, up_w, down_w in itertools.product(
        range(4), np.geomspace(1, 8, 12), np.geomspace(1e-3, problem.max_power_w[0], 8), (1e-3, 0.01, 0.1)
    ):
        decision = problem.all_on_device()
        decision.cut, decision.edge_units[:] = np.minimum(cut, problem.last_cut), units
        decision.power_w[:] = np.maximum([[up_w], [down_w]], problem.min_received_w / best_gain)
        rate_bps = (
            problem.width_hz[:, None] * np.log1p(decision.power_w * best_gain / problem.noise_w[:, None]) / math.log(2)
        )
        alone = np.minimum(alone, optimizer.evaluate(problem, decision, rate_bps).user_cost)
    assert 0.95 * alone.mean() <= optimizer.lower_bound(problem) <= optimizer.solve(problem, margin=0).cost


@pytest.mark.parametrize(
    ("key", "changes"),
    [
        ("edge.units_per_ap", {"radio.sites": [{"x_m": 0, "y_m": 0, "units": 8}]}),
        ("edge.units_per_ap", {"edge.units_per_ap": [4]}),
        ("users.frame_rate_hz", {"traffic": {}, "users.0.frame_rate_hz": 1, "users.1.frame_rate_hz": 9}),
    ],
)
def test_a_key_that_would_not_act_as_asked_has_no_capacity(key, changes):
    with pytest.raises(optimizer.InputError, match="cannot be varied"):
        optimizer.capacity(optimizer.override(computing([50, 50]), changes), key, {"max_late": 0})


def test_an_id_that_is_a_number_or_a_key_never_changes_another_group():
    scenario = optimizer.Scenario(users=[{"id": "1", "count": 2}, {"id": "7", "count": 3}, {"id": "model", "count": 4}])
    changed = optimizer.override(scenario, {"users.7.count": 8, "users.model.count": 9})
    assert [group.count for group in changed.users] == [2, 8, 9]
    with pytest.raises(optimizer.InputError, match="could mean"):
        optimizer.override(scenario, {"users.1.count": 5})
