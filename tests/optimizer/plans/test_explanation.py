import numpy as np
import pytest

import optimizer
from tests.helpers import HEAVY, small_problem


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
