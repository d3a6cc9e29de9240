"""The repository's benchmark cases open, and the manual's best known costs are those of the stored plans."""

import re

import pytest

import optimizer
from benchmarks.quality.best_known import CASES, best_cost, load_case
from tests.helpers import ROOT

TABLE = (ROOT / "docs" / "benchmarks.md").read_text()
LISTED = dict(re.findall(r"^\| `([\w-]+)` \| (0\.\d{4}) \|", TABLE, re.M))


@pytest.mark.parametrize("case", sorted({*CASES, *LISTED}))
def test_the_best_known_plan_is_feasible_and_costs_what_the_manual_says(case):
    problem = load_case(case)
    cost = best_cost(case, problem)
    assert f"{cost:.4f}" == LISTED[case]
    assert optimizer.lower_bound(problem) <= cost
