"""li-gd-plus, the bound and the explanation, against exhaustive search."""

import itertools
import signal

import numpy as np
import pytest
from scipy.optimize import differential_evolution

import optimizer
from optimizer.problems.rates import rates_bps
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
    plan, optimum = optimizer.solve(problem), exhaustive(problem)
    assert plan.cost == pytest.approx(optimum, rel=1e-9)
    assert plan.lower_bound <= optimum


@pytest.mark.parametrize("seed", range(4))
def test_it_matches_a_grid_over_powers_and_units(seed):
    edge = {"units_per_user": [1, 3], "units_per_ap": [None, 3.5][seed % 2], "unit_gflops": 4}
    problem = small_problem(3, seed, edge, aps=1 + seed // 2, subchannels=1, uplink_mhz=0.1, ap_spacing_m=120)
    plan = optimizer.solve(problem)
    assert plan.lower_bound <= plan.cost <= exhaustive(problem, powers=5, units=5) * 1.001


@pytest.mark.parametrize("deadline_ms", [20, 60, 75, 90, 300])
def test_the_bound_is_the_true_minimum_for_a_lone_user(deadline_ms):
    users = {"count": 1, "model": chain((0, 2000), (400, 0), result_bytes=500), "deadline_ms": deadline_ms}
    radio = {"aps": 1, "subchannels": 1, "uplink_mhz": 0.04, "downlink_mhz": 0.04, "min_received_dbm": -200}
    problem = optimizer.build_problem(optimizer.Scenario(radio=radio, users=users | {"x_m": 70, "y_m": 0}))

    def cost(logs):
        decision = optimizer.Decision(np.zeros(1, int), np.zeros((2, 1), int), np.exp(logs[:2, None]), np.exp(logs[2:]))
        return optimizer.evaluate(problem, decision).cost

    ranges = np.log([*zip(problem.min_power_w, problem.max_power_w, strict=True), (1, 8)])
    found = differential_evolution(cost, ranges, rng=0, tol=1e-5, polish=False).fun
    assert found * 0.999 <= optimizer.lower_bound(problem) <= found
    assert optimizer.solve(problem).cost <= found * 1.0001


def test_scarcity_tightens_the_bound():
    roomy = optimizer.lower_bound(small_problem(20, aps=1, subchannels=4, users_per_subchannel=5))
    for scarce in (
        small_problem(20, aps=1, users_per_subchannel=1),
        small_problem(20, aps=1, edge={"units_per_ap": 4}),
    ):
        plan = optimizer.solve(scarce)
        assert plan.lower_bound > 1.3 * roomy
        assert plan.gap < 0.05


def test_a_later_cut_with_more_bytes_wins_when_the_device_is_thriftier():
    # The device is fast and frugal but cannot hold the last layer, so the most bytes are the best choice.
    model = chain((0, 100, {"head_bytes": 0}), (900, 400, {"head_bytes": 1}), (1000, 0, {"head_bytes": 10**9}))
    users = {"count": 2, "model": model, "gflops": 50, "power_w": 0.5, "max_device_mb": 1}
    plan = optimizer.solve(optimizer.Scenario(radio={"aps": 1, "subchannels": 2}, users=users))
    assert [user.cut for user in plan.users] == ["c1", "c1"]


def test_far_cells_are_scored_exactly_and_the_search_still_gains():
    problem = small_problem(80, aps=16, subchannels=3)
    plan = optimizer.solve(problem)
    assert plan.cost == pytest.approx(min(plan.convergence))
    assert plan.lower_bound < plan.cost < 0.97 * optimizer.solve(problem, "li-gd").cost


def test_a_time_limit_returns_a_feasible_plan():
    problem = small_problem(60, subchannels=15)
    plan = optimizer.solve(problem, time_limit_s=1e-6)
    assert plan.status == "time limit"
    assert plan.cost <= optimizer.solve(problem, "device-only").cost


def test_ctrl_c_returns_the_best_plan_so_far():
    def interrupt(stage, done, total):
        if stage.startswith("Annealing") and done == 5:
            signal.raise_signal(signal.SIGINT)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    plan = optimizer.solve(small_problem(60, subchannels=15), progress=interrupt)
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
    assert plan.status == "interrupted"
    assert len(plan.convergence) == len(plan.cut_trials) + 6
    assert plan.cost == min(plan.convergence)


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


def test_the_explanation_prices_other_cuts_as_a_search_over_units_does():
    problem = small_problem(8, ap_spacing_m=120)
    decision = optimizer.to_decision(problem, optimizer.solve(problem))
    user = int(np.flatnonzero(decision.cut != problem.last_cut)[0])
    why = optimizer.explain(problem, decision, problem.ids[user])
    assert sum(why.planned.stage_ms.values()) == pytest.approx(why.planned.latency_ms)
    assert len(why.alternatives) == problem.last_cut[user]
    for choice in why.alternatives:
        decision.cut[user] = HEAVY.cut_index(choice.cut)
        costs = [
            optimizer.evaluate(problem, decision).user_cost[user]
            for decision.edge_units[user] in np.geomspace(1, 8, 300)
        ]
        assert 0.99 * min(costs) <= choice.cost <= min(costs) + 1e-12
