import numpy as np
import pytest
from scipy import stats

import optimizer
from tests.helpers import HEAVY, chain


def build(**keys):
    return optimizer.build_problem(optimizer.Scenario(**keys))


def test_generated_network_follows_the_model():
    problem = build(users={"model": HEAVY})
    assert (problem.users, problem.aps, problem.subchannels) == (1250, 5, 250)
    assert problem.sites_m.tolist() == [[0, 0], [200, 0], [400, 0], [0, 200], [200, 200]]
    offset_m = problem.places_m - problem.sites_m[problem.ap]
    assert stats.kstest(offset_m.ravel(), "uniform", (-100, 200)).pvalue > 0.01
    fading = problem.own_gain / (1e-3 * np.maximum(np.hypot(*offset_m.T), 1) ** -5)[:, None]
    assert stats.kstest(fading.ravel(), "expon").pvalue > 0.01
    assert abs(np.corrcoef(fading.reshape(2, -1))[0, 1]) < 0.01
    assert problem.noise_w[0] == pytest.approx(10**-20.4 * 40e3, rel=1e-9, abs=0)


def test_users_keep_their_channels_when_others_join():
    few, more = (build(users={"model": HEAVY, "count": count}) for count in (5, 9))
    np.testing.assert_array_equal(few.own_gain, more.own_gain[:, :5])
    assert not np.allclose(few.own_gain, build(seed=1, users={"model": HEAVY, "count": 5}).own_gain, atol=0)


def test_tasks_and_own_weights():
    users = [{"id": "a", "model": HEAVY, "gflops": 2, "tasks": 3, "weights": {"delay": 6}}, {"id": "b", "model": HEAVY}]
    problem = build(users=users)
    assert (problem.device_s[0, 2], problem.upload_bits[0, 2], problem.result_bits[0]) == pytest.approx(
        (0.09, 21600, 960)
    )
    np.testing.assert_allclose(problem.weights.T, [[0.75, 0.125, 0.125], [1 / 3] * 3])


def timed(*times_ms, model="m"):
    sizes = [(0, 100), (1, 50), (9, 0)]
    return chain(*((*size, {"device_time_ms": ms}) for size, ms in zip(sizes, times_ms, strict=True)), model=model)


def test_measured_times_replace_speeds():
    group = {"count": 1, "model": timed(0, 30, 40), "measured": True, "slowdown": 2}
    problem = build(users=group, edge={"measured": [timed(0, 1, 5)], "slowdown": 3})
    np.testing.assert_allclose(problem.device_s[0], [0, 0.06, 0.08])
    np.testing.assert_allclose(problem.unit_s[0], [0.015, 0.012, 0])
    with pytest.raises(optimizer.InputError, match="none of these profiles is of the model m"):
        build(users=group, edge={"measured": [timed(0, 1, 5, model="other")]})
    with pytest.raises(optimizer.InputError, match="no measured times"):
        build(users={"model": HEAVY, "measured": True})
