"""li-gd-plus against exhaustive search."""

import itertools

import numpy as np
import pytest

import optimizer
from optimizer.costs.rates import rates_bps
from tests.helpers import HEAVY, chain, small_problem, small_scenario


def exhaustive(problem, powers=1, units=1):
    """The least cost over every cut and subchannel, and a grid of uplink powers and edge units."""
    best, decision = np.inf, problem.all_on_device()
    grid_w = np.geomspace(problem.max_power_w[0], problem.min_power_w[0], powers)
    radios = [None, *itertools.product(range(problem.subchannels), range(problem.subchannels), grid_w)]
    works = list(
        itertools.product(range(problem.last_cut.max()), np.linspace(problem.min_units, problem.max_units, units))
    )
    for choice in itertools.product(radios, repeat=problem.users):
        on_air = np.array([each is not None for each in choice])
        decision.cut, decision.edge_units[:] = np.where(on_air, 0, problem.last_cut), problem.min_units
        for user in np.flatnonzero(on_air):
            decision.subchannel[0, user], decision.subchannel[1, user], decision.power_w[0, user] = choice[user]
        try:
            optimizer.check_feasible(problem, decision)
        except optimizer.InputError:
            continue
        rates, costs = rates_bps(problem, decision), []
        for cut, decision.edge_units[:] in works:  # for fixed rates, users meet only in the limit on units
            decision.cut = np.where(on_air, np.minimum(cut, problem.last_cut - 1), problem.last_cut)
            costs.append(optimizer.evaluate(problem, decision, rates).user_cost)
        totals = sum(np.ix_(*np.transpose(costs)))
        used = [sum(np.ix_(*np.outer(on_air & (problem.ap == ap), [r for _, r in works]))) for ap in range(problem.aps)]
        best = min(best, totals[np.max(used, axis=0) <= problem.units_per_ap].min() / problem.users)
    return best


@pytest.mark.parametrize("seed", range(6))
def test_it_finds_the_optimum_when_all_choices_are_discrete(seed):
    edge = {"units_per_user": 2, "units_per_ap": [None, 4][seed % 2]}
    radio = {"subchannels": 2, "users_per_subchannel": 1 + seed % 3, "uplink_power_dbm": 20, "downlink_power_dbm": 20}
    problem = small_problem(4, seed, edge, ap_spacing_m=120, **radio)
    plan, optimum = optimizer.solve(problem, margin=0), exhaustive(problem)
    assert plan.cost == pytest.approx(optimum, rel=1e-9)
    assert plan.lower_bound <= optimum


@pytest.mark.parametrize("seed", range(4))
def test_it_matches_a_grid_over_powers_and_units(seed):
    edge = {"units_per_user": [1, 3], "units_per_ap": [None, 3.5][seed % 2], "unit_gflops": 4}
    problem = small_problem(3, seed, edge, aps=1 + seed // 2, subchannels=1, uplink_mhz=0.1, ap_spacing_m=120)
    plan = optimizer.solve(problem, margin=0)
    assert plan.lower_bound <= plan.cost <= exhaustive(problem, powers=5, units=5) * 1.001


def test_a_later_cut_with_more_bytes_wins_when_the_device_uses_less_energy():
    # The device is fast and frugal but cannot hold the last layer, so the most bytes are the best choice.
    model = chain((0, 100, {"head_bytes": 0}), (900, 400, {"head_bytes": 1}), (1000, 0, {"head_bytes": 10**9}))
    users = {"count": 2, "model": model, "gflops": 50, "power_w": 0.5, "max_device_mb": 1}
    plan = optimizer.solve(optimizer.Scenario(radio={"aps": 1, "subchannels": 2}, users=users))
    assert [user.cut for user in plan.users] == ["c1", "c1"]


def test_far_cells_are_scored_exactly_and_the_search_still_gains():
    problem = small_problem(80, aps=16, subchannels=3)
    plan = optimizer.solve(problem, margin=0)
    assert plan.cost == pytest.approx(min(plan.convergence))
    assert plan.lower_bound < plan.cost < 0.97 * optimizer.solve(problem, "li-gd").cost


@pytest.mark.parametrize("count", [152, 168])
def test_replanning_takes_few_rounds_and_costs_about_the_same(count):
    def scenario(users):
        radio = {"subchannels": 32, "uplink_mhz": 1.3, "downlink_mhz": 1.3}
        return optimizer.Scenario(radio=radio, users={"count": users, "model": HEAVY})

    cold, warm = (optimizer.solve(scenario(count), start=start) for start in (None, optimizer.solve(scenario(160))))
    assert len(warm.convergence) <= len(cold.convergence) / 5
    assert warm.cost <= 1.02 * cold.cost


def test_replanning_repairs_a_plan_that_no_longer_fits():
    old = optimizer.solve(small_scenario(20, subchannels=6))
    tighter = small_scenario(20, edge={"units_per_ap": 3}, subchannels=2, uplink_power_dbm=[0, 15])
    assert optimizer.solve(tighter, start=old).cost <= 1.05 * optimizer.solve(tighter).cost


def test_seeds_agree_where_every_edge_unit_is_taken():
    group = {"deadline_ms": [90, 200], "model": HEAVY}
    edge = {"units_per_ap": 20, "speedup_exponent": 0.8}
    problem = small_problem(52, 4, edge, {"qoe": 3}, group, subchannels=24, uplink_mhz=2, downlink_mhz=2)
    plans = [optimizer.solve(problem, seed=seed, margin=0) for seed in range(3)]
    assert all(plan.summary.edge_units == pytest.approx(40) for plan in plans)
    assert max(plan.gap for plan in plans) < 0.01
