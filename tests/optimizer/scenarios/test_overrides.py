import optimizer
from tests.helpers import FIXTURES


def test_overrides_reach_every_group_or_one():
    scenario = optimizer.Scenario(users=[{"count": 1}, {"count": 2}])
    changed = optimizer.override(scenario, {"users.tasks": 2, "users.1.weights.qoe": 5, "radio.aps": 3})
    assert [group.tasks for group in changed.users] == [(2, 2), (2, 2)]
    assert [group.weights and group.weights.qoe for group in changed.users] == [None, 5]
    assert (changed.radio.aps, scenario.radio.aps) == (3, 5)


def test_overrides_of_a_key_and_of_what_it_lies_in_both_apply():
    changes = {"users.tasks": 5, "users.weights.qoe": 0, "users.0.weights.delay": 2, "users": FIXTURES / "users.csv"}
    groups = optimizer.override(optimizer.Scenario(), changes).users
    assert [(group.tasks[0], group.weights.delay, group.weights.qoe) for group in groups[:2]] == [(5, 2, 0), (5, 1, 0)]
