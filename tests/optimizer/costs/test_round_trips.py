import pytest

import optimizer
from tests.helpers import small_scenario


@pytest.mark.parametrize("solver", ["neurosurgeon", "li-gd-plus"])
def test_sequential_tasks_each_pay_a_round_trip(solver):
    scenario = small_scenario(4, edge={"rtt_ms": 7}, group={"tasks": 3, "deadline_ms": 9000})
    together = optimizer.build_problem(scenario)
    in_turn = optimizer.build_problem(optimizer.override(scenario, {"users.0.sequential_tasks": True}))
    decision = optimizer.to_decision(together, optimizer.solve(together, solver))
    more_s = optimizer.evaluate(in_turn, decision).latency_s - optimizer.evaluate(together, decision).latency_s
    assert more_s.tolist() == pytest.approx([0.014, 0.014, 0, 0])
    assert in_turn.digest != together.digest
    many = optimizer.override(scenario, {"users.0.sequential_tasks": True, "edge.rtt_ms": 1500})
    assert [user.server for user in optimizer.solve(many, solver).users[:2]] == [None, None]
