"""Each baseline against brute force on its own objective, or against its stability condition."""

import itertools

import numpy as np
import pytest

import optimizer
from optimizer.costs.rates import rates_bps
from optimizer.solvers.baselines import share_pool
from tests.helpers import small_problem

SEEDS = range(4)


def solved(problem, solver):
    return optimizer.to_decision(problem, optimizer.solve(problem, solver))


def offloading(problem, decision):
    users = np.flatnonzero(decision.cut != problem.last_cut)
    assert len(users)
    return users


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(
    ("solver", "group", "objective"),
    [
        ("neurosurgeon", {}, lambda outcome: outcome.latency_s),
        ("neurosurgeon-energy", {}, lambda outcome: outcome.stage_j[:2].sum(axis=0)),
        ("dnn-surgery", {}, lambda outcome: outcome.latency_s),
        ("dnn-surgery", {"frame_rate_hz": 1}, lambda outcome: outcome.stage_s.max(axis=0)),
        ("iao", {}, lambda outcome: outcome.latency_s),
    ],
)
def test_no_other_cut_is_better_by_the_baselines_own_measure(solver, group, objective, seed):
    problem = small_problem(10, seed, group=group, ap_spacing_m=150)
    decision = solved(problem, solver)
    for user in offloading(problem, decision):
        trial = decision.copy()
        scores = [
            objective(optimizer.evaluate(problem, trial))[user] for trial.cut[user] in range(problem.last_cut[user] + 1)
        ]
        assert scores[decision.cut[user]] == pytest.approx(min(scores))


def test_device_only_and_edge_only():
    problem = small_problem(8, aps=1, subchannels=8, ap_spacing_m=100)
    assert (solved(problem, "device-only").cut == problem.last_cut).all()
    edge = solved(problem, "edge-only")
    assert not edge.cut.any()
    assert [len(set(link)) for link in edge.subchannel.tolist()] == [8, 8]  # orthogonal while there is room
    np.testing.assert_allclose(edge.power_w, problem.max_power_w[:, None].repeat(8, axis=1))
    cost = optimizer.evaluate(problem, edge).cost
    assert cost <= 1.001 * min(optimizer.evaluate(problem, edge).cost for edge.edge_units[:] in np.linspace(1, 8, 200))


@pytest.mark.parametrize("seed", SEEDS)
def test_on_a_chain_dnn_surgery_is_neurosurgeon(seed):
    surgery, surgeon = (optimizer.solve(small_problem(seed=seed), name) for name in ("dnn-surgery", "neurosurgeon"))
    assert surgery.users == surgeon.users


def test_iao_reaches_the_least_worst_latency():
    rng = np.random.default_rng(0)
    for _ in range(300):
        users, most = rng.integers(1, 5), rng.integers(1, 5)
        latency_s = np.sort(rng.integers(1, 9, (users, most + 1)))[:, ::-1].astype(float)  # with plateaus
        pool = int(rng.integers(0, users * most + 2))
        units = share_pool(latency_s, pool)
        fitting = (each for each in itertools.product(range(most + 1), repeat=users) if sum(each) <= pool)
        assert units.sum() <= pool
        assert latency_s[range(users), units].max() == min(latency_s[range(users), each].max() for each in fitting)


def test_iao_gives_whole_units_from_the_pool():
    problem = small_problem(8, edge={"units_per_ap": 11}, aps=1, subchannels=8, ap_spacing_m=100)
    decision = solved(problem, "iao")
    units = decision.edge_units[offloading(problem, decision)]
    assert (units == units.round()).all()
    assert units.sum() <= 11


def helpful_swaps(problem, decision):
    before, users = rates_bps(problem, decision), offloading(problem, decision)
    for link, user, m, other in itertools.product(range(2), users, range(problem.subchannels), [None, *users]):
        if other is not None and (problem.ap[other], decision.subchannel[link, other]) != (problem.ap[user], m):
            continue
        trial = decision.copy()
        trial.subchannel[link, user] = m
        if other is not None:
            trial.subchannel[link, other] = decision.subchannel[link, user]
        try:
            optimizer.check_feasible(problem, trial)
        except optimizer.InputError:
            continue
        change = rates_bps(problem, trial)[link, users] / before[link, users]
        if change.min() >= 1 - 1e-12 and change.max() > 1.00001:
            yield link, user, m


def test_dina_leaves_no_swap_that_helps_one_and_harms_none():
    problems = [small_problem(14, seed, subchannels=6, ap_spacing_m=150) for seed in range(8)]
    assert any(list(helpful_swaps(problem, solved(problem, "neurosurgeon"))) for problem in problems)
    assert not any(list(helpful_swaps(problem, solved(problem, "dina"))) for problem in problems)
