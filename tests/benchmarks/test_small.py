import pytest

import optimizer
from benchmarks.common import UNTIMED
from benchmarks.quality.small import least_cost, random_case
from tests.helpers import SHARED, needs_shared


@pytest.mark.parametrize("seed", range(500, 508))
@pytest.mark.slow
def test_small_plans_match_exhaustive_search_and_the_bound_holds(seed):
    problem = random_case(seed)
    plan, least = optimizer.solve(problem, margin=0, certify="tight"), least_cost(problem)
    assert plan.cost == pytest.approx(least, rel=0.005)
    assert plan.lower_bound <= least


@needs_shared
def test_both_find_the_optimum_that_branch_and_bound_found():
    folder, model = SHARED / "check" / "hard-tiny", UNTIMED / "vgg16.json"
    problem = optimizer.build_problem(optimizer.load_scenario(folder / "tiny7.yaml", {"users.model": str(model)}))
    optimum = pytest.approx(optimizer.Plan.load(folder / "tiny7-optimum.json").cost, rel=0.001)
    assert optimizer.solve(problem, margin=0).cost == optimum
    assert least_cost(problem) == optimum
