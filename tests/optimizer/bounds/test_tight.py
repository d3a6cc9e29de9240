import pytest

import optimizer
from tests.helpers import random_problem, small_problem


@pytest.mark.parametrize("seed", range(0, 48, 2))
@pytest.mark.slow
def test_no_plan_beats_the_tight_bound(seed):
    problem = random_problem(seed)
    plan = optimizer.solve(problem, margin=0, certify="tight")
    assert optimizer.lower_bound(problem) * (1 - 1e-12) <= plan.lower_bound <= plan.cost


@pytest.mark.slow
def test_it_closes_most_of_the_gap_that_interference_leaves():
    problem = small_problem(8, 1, subchannels=2, ap_spacing_m=100, uplink_mhz=0.1, downlink_mhz=10)
    plan = optimizer.solve(problem, margin=0)
    assert plan.gap > 0.05
    assert 0 <= 1 - optimizer.lower_bound(problem, tight=True) / plan.cost < plan.gap / 4
    assert optimizer.lower_bound(problem, tight=True, stop=lambda: True) == plan.lower_bound


def test_another_word_for_certify_is_refused():
    with pytest.raises(optimizer.InputError, match="certify must be"):
        optimizer.solve(small_problem(), certify="Tight")
