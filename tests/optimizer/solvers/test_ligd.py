from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import brentq

import optimizer
from benchmarks.timing.autograd_cost import AutogradCost
from optimizer.solvers.assignment import project_units
from optimizer.solvers.ligd import Iterate, SmoothedCost, arrange_links, step_shares
from optimizer.solvers.ligd_rates import from_dense, to_dense
from tests.helpers import HEAVY, small_problem


def random_point(seed, users, aps, tied=False, **radio):
    rng = np.random.default_rng(seed)
    shape = (users, aps, 5)
    gains = {
        link: np.full(shape, 1e-13) if tied else 10 ** rng.uniform(-15, -11, shape) for link in ("uplink", "downlink")
    }
    problem = small_problem(users, seed, aps=aps, subchannels=5, gains=gains, uplink_mhz=2, **radio)
    beta = rng.random((2, users, 5)) * (rng.random((2, users, 5)) < 0.5)
    beta[:, range(users), rng.integers(0, 5, users)] += 0.2
    beta /= beta.sum(axis=2, keepdims=True)
    links = arrange_links(problem, aps)
    point = Iterate(tuple(map(from_dense, links, beta)), rng.uniform(0.01, 0.1, (2, users)), rng.uniform(1, 4, users))
    return problem, links, point, beta


@pytest.mark.parametrize(("users", "aps", "tied"), [(7, 1, False), (9, 2, True), (12, 4, False), (200, 3, False)])
@pytest.mark.parametrize("radio", [{}, {"max_bits_per_hz": 1.5, "snr_gap_db": 2, "sic_residual": 0.05}], ids=len)
def test_gradient_equals_autograd(users, aps, tied, radio):
    problem, links, point, beta = random_point(users, users, aps, tied, **radio)
    cut = np.arange(users) % 3
    value, gradient = SmoothedCost(problem, links, cut).value_and_gradient(point)
    reference = AutogradCost(problem, cut)
    expected_value, expected = reference.value_and_gradient(*reference.variables(beta, point.power_w, point.edge_units))
    assert value == pytest.approx(expected_value, rel=1e-5)
    by_share = [gradient.by_share[link].T[np.argsort(links[link].user)] for link in range(2)]
    for ours, theirs in zip([*by_share, gradient.by_power, gradient.by_units], expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-3, atol=1e-6 * theirs.abs().median().item())


def test_gradient_equals_finite_differences_with_users_on_the_device():
    problem, links, point, _ = random_point(1, 8, 2)
    cost = SmoothedCost(problem, links, np.where(np.arange(8) % 3, 0, problem.last_cut))
    by_power = cost.value_and_gradient(point)[1].by_power
    for index in np.ndindex(2, 8):
        step = np.zeros((2, 8))
        step[index] = 1e-6
        higher, lower = (cost.value(replace(point, power_w=point.power_w + sign * step)) for sign in (1, -1))
        assert by_power[index] == pytest.approx((higher - lower) / 2e-6, rel=1e-4, abs=1e-7)


@pytest.mark.parametrize("step", [0.01, 1, 100])
def test_shares_are_projected_onto_the_simplex(step):
    _, (link, _), point, beta = random_point(2, 10, 2)
    link = link._replace(least_own=0.0)
    gradient = np.random.default_rng(0).normal(size=link.own.shape).astype(np.float32)
    projected = to_dense(link, step_shares(link, point.shares[0], gradient, float(step))[0])
    for place, user in enumerate(link.user):
        moved = beta[0, user] - step * gradient[:, place].astype(float)
        threshold = brentq(lambda t, moved=moved: np.maximum(moved - t, 0).sum() - 1, -1e3, 1e3)
        np.testing.assert_allclose(projected[user], np.maximum(moved - threshold, 0), atol=1e-8)


def test_units_are_projected_under_the_limit():
    problem = small_problem(4, edge={"units_per_ap": 8}, aps=1)
    units = project_units(problem, np.array([7.0, 4, 1.5, 9]), np.array([True, True, True, False]))
    np.testing.assert_allclose(units[:3], [5, 2, 1])


def test_cuts_start_from_the_nearest_in_size_and_the_best_exact_cost_wins():
    scenario = optimizer.Scenario(radio={"subchannels": 8, "uplink_mhz": 1}, users={"count": 30, "model": HEAVY})
    warm, cold = (optimizer.solve(scenario, solver) for solver in ("li-gd", "gd"))
    # The sizes are 3000, 9000, 900, 300 and 0.
    assert [trial.warm_start for trial in warm.cut_trials] == [None, "c0", "c0", "c2", "c3"]
    assert [trial.warm_start for trial in cold.cut_trials] == [None] * 5
    best = min(warm.cut_trials, key=lambda trial: trial.cost)
    assert warm.cost == best.cost
    assert best.iterations > 0
    assert {user.cut for user in warm.users} - {"c4"} == {best.cut}
