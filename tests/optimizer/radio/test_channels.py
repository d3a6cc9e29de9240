"""A network that keeps only its near gains, against the same one with all of them."""

import numpy as np
import pytest

import optimizer
from optimizer.costs.rates import caching_sinr
from tests.helpers import small_scenario


@pytest.fixture
def both(monkeypatch):
    def build(**radio):
        scenario = small_scenario(150, aps=90, subchannels=2, ap_spacing_m=60, **radio)
        whole = optimizer.build_problem(scenario)
        with monkeypatch.context() as patch:
            patch.setattr("splitcore.limits.USERS_TIMES_APS", 1)
            near = optimizer.build_problem(scenario)
        assert near.channels.near.gain.shape == (150, 64)
        assert not near.channels.mean_gain.size
        return whole, near

    return build


@pytest.mark.parametrize("path_loss", ["exponent", "uma"])
def test_the_score_is_exact(both, path_loss):
    whole, near = both(path_loss=path_loss)
    decision = whole.all_on_device()
    decision.subchannel = optimizer.greedy_subchannels(whole)
    decision.cut[decision.subchannel[0] >= 0] = 0
    assert (decision.cut == 0).sum() > 100
    np.testing.assert_array_equal(near.ap, whole.ap)
    np.testing.assert_allclose(*(optimizer.evaluate(each, decision).rate_bps for each in (near, whole)), rtol=1e-12)


def test_near_gains_are_the_strong_ones(both):
    whole, near = both()
    strongest = -np.sort(-whole.channels.mean_gain)[:, :8]
    np.testing.assert_array_equal(-np.sort(-near.channels.near.gain)[:, :8], strongest)


def test_a_city_is_accepted_unless_its_fading_is_to_be_drawn():
    city = small_scenario(100_000, aps=400, subchannels=250)
    with pytest.raises(optimizer.InputError, match="with uncertainty: 40,000,000 is over"):
        optimizer.override(city, {"uncertainty.fading_correlation": 0.9})


def test_a_cached_score_follows_every_change():
    problem, other = (optimizer.build_problem(small_scenario(sic_residual=share)) for share in (0, 0.5))
    first = optimizer.to_decision(problem, optimizer.solve(problem, "edge-only"))
    quieter, moved = first.copy(), first.copy()
    quieter.power_w[0] /= 2
    moved.subchannel[1] = 0
    asked = [(problem, first), (problem, quieter), (problem, moved), (other, first)] * 2
    expected = [optimizer.evaluate(*each).cost for each in asked]
    assert len(set(expected)) == 4
    with caching_sinr():
        assert [optimizer.evaluate(*each).cost for each in asked] == expected
