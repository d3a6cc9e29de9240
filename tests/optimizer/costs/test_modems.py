"""What a modem draws: in the evaluator, the solvers, the bounds, the replay and the advice."""

import itertools

import numpy as np
import pytest
from pytest import approx

import optimizer
from tests.helpers import chain, small_scenario
from tests.optimizer.replay.streams import FULL_W, at_cut, rows, scenario, with_snr

MODEM = {"radio_power_w": 0.7, "radio_tail_w": 0.4, "radio_tail_s": 0.3}


def snapshot(user, **keys):
    network = scenario(user, with_snr(255), **keys)
    return optimizer.build_problem(optimizer.override(network, {"traffic": None, "defaults.frame_rate_hz": None}))


@pytest.mark.parametrize(
    ("user", "power_w", "once_j"),
    [
        (MODEM, 0.7, 0.4 * 0.3),
        (MODEM | {"frame_rate_hz": 10}, 0.7, 0.4 * 0.1),
        ({"modem": "LTE"}, 1.29, 1.06 * 11.6 + 0.438 * 0.008 + 0.052 * 0.00008),
        ({"modem": "Wi-Fi", "radio_tail_s": 0}, 0.13, 0.283 * 0.008 + 0.137 * 0.00008),
        ({"modem": "LTE", "radio_power_w": 2, "radio_tail_s": 0}, 2, 0),
    ],
)
def test_who_offloads_pays_for_both_transfers_and_one_tail(user, power_w, once_j):
    plain, problem = snapshot({}), snapshot(user)
    for cut in (0, 2):
        before, after = (optimizer.evaluate(each, at_cut(cut)(each)) for each in (plain, problem))
        more_j = power_w * before.stage_s[[1, 3]].sum() + once_j * (cut == 0)
        assert after.energy_j - before.energy_j == approx([more_j])
        assert after.cost - before.cost == approx(more_j / 0.1 / 3)
    assert plain.digest != problem.digest


@pytest.mark.parametrize(("mhz", "sending_w"), [(0.5, 1.29 + 0.438 * 4), (5, 1.29 + 0.438 * 6)])
def test_the_power_follows_the_rate_up_to_a_limit_in_a_plan_a_bound_a_replay_and_the_advice(mhz, sending_w):
    """The uplink carries 8 bit/s/Hz, so 1,000 bytes take 1 / mhz ms."""
    model = chain((0, 1000, {"device_time_ms": 0}), (1000, 0, {"device_time_ms": 1000}), result_bytes=0)
    radio = with_snr(255 * mhz / 0.1) | {"uplink_mhz": mhz, "uplink_power_dbm": [25, 25]}
    network = scenario({"model": model, "modem": "lte", "radio_tail_s": 0}, radio, edge={"unit_power_w": 0})
    wanted_j = (sending_w + FULL_W) * 1e-3 / mhz
    plan = optimizer.solve(optimizer.override(network, {"traffic": None, "snapshot": True}))
    assert plan.users[0].energy_j == approx(wanted_j)
    assert plan.lower_bound == approx(plan.cost, rel=1e-5)
    assert rows(network, at_cut(0), 3)["energy_j"] == approx(wanted_j)
    link = optimizer.Conditions(uplink_mbps=8 * mhz, modem="lte", radio_tail_s=0)
    assert optimizer.advise(model, None, link, "energy").ranking[0].device_energy_j == approx(sending_w * 1e-3 / mhz)


def test_a_groups_modem_goes_before_the_defaults_figures():
    users = [{"id": "a", "modem": "wifi"}, {"id": "b"}]
    network = optimizer.Scenario(
        users=users, defaults={"model": chain((0, 9), (9, 0)), "modem": "lte", "radio_power_w": 2}
    )
    assert optimizer.build_problem(network).radio_power_w.tolist() == [0.13, 2]


@pytest.mark.parametrize("solver", ["li-gd-plus", "li-gd", "neurosurgeon-energy"])
def test_solvers_that_weigh_energy_send_less_or_nothing(solver):
    """The input takes 10 ms to send, and the middle cut 5 ms after 2 ms of computing."""

    def cut(**user):
        user |= {"model": chain((0, 1000), (2, 500), (100, 0), result_bytes=0)}
        edge, weights = {"unit_power_w": 0, "units_per_user": [1, 1000]}, {"delay": 0, "qoe": 0}
        return optimizer.solve(snapshot(user, edge=edge, objective={"weights": weights}), solver).users[0].cut

    assert [cut(), cut(radio_power_w=3), cut(radio_tail_w=1, radio_tail_s=0.11)] == ["c0", "c1", "c2"]


@pytest.mark.parametrize("seed", range(3))
def test_the_search_and_the_bounds_close_in_on_brute_force(seed):
    problem = optimizer.build_problem(
        small_scenario(2, seed, group=MODEM | {"radio_tail_s": 0.02}, aps=1, subchannels=2)
    )
    plan, alone = optimizer.solve(problem, margin=0), []
    for user in range(2):
        costs = []
        for cut, m, units, share in itertools.product(range(4), range(2), np.linspace(1, 8, 15), (1, 0.3, 0.1)):
            decision = problem.all_on_device()
            decision.cut[user], decision.edge_units[:] = cut, units
            decision.subchannel[:, user] = m, problem.own_gain[1, user].argmax()
            decision.power_w *= share
            costs.append(optimizer.evaluate(problem, decision).user_cost[user])
        alone.append(min(costs))
    assert 0.93 * np.mean(alone) <= plan.lower_bound <= plan.cost <= 1.1 * plan.lower_bound


@pytest.mark.slow
def test_the_tight_bound_counts_the_modem():
    problem = optimizer.build_problem(small_scenario(8, group={"radio_power_w": 3}, subchannels=2))
    plan = optimizer.solve(problem, margin=0)
    assert 1.01 * plan.lower_bound < optimizer.lower_bound(problem, tight=True) <= plan.cost


@pytest.mark.parametrize(
    ("rate_hz", "rtt_ms", "idle_s"), [(1, 0, 0.3 + 0.01), (1, 50, 0.3 + 0.06), (5, 50, 0.2 - 0.01 - 1e-4)]
)
def test_in_a_replay_a_tail_lasts_until_the_next_transfer(rate_hz, rtt_ms, idle_s):
    """10 ms up, 10 ms at the edge, and 0.1 ms down."""
    radio = with_snr(255) | {"downlink_power_dbm": [0, 25]}
    table = rows(
        scenario(MODEM | {"frame_rate_hz": rate_hz}, radio, edge={"unit_power_w": 0, "rtt_ms": rtt_ms}), at_cut(0), 9
    )
    assert table["energy_j"][1:] == approx((FULL_W + 0.7) * 0.0101 + 0.4 * idle_s)


def test_random_requests_cut_each_others_tails_short():
    user = {"model": chain((0, 1), (100, 0), result_bytes=0), "frame_rate_hz": 4, "arrivals": "poisson"}
    table = rows(scenario(user | MODEM, with_snr(255), edge={"unit_power_w": 0}), at_cut(0), 2000)
    assert table["energy_j"].mean() == approx(0.4 * -np.expm1(-4 * 0.3) / 4, rel=0.02)


def test_advice_counts_the_modem():
    profile = chain((0, 1000, {"device_time_ms": 0}), (100, 0, {"device_time_ms": 500}), result_bytes=500)

    def best(**keys):
        return optimizer.advise(
            profile, None, optimizer.Conditions(uplink_mbps=1, downlink_mbps=2, **keys), "energy"
        ).ranking[0]

    assert best().device_energy_j == approx(0.008)
    assert best(modem="wifi").device_energy_j == approx(0.413 * 0.008 + 0.404 * 0.002 + 0.12 * 0.24)
    assert best(modem="lte").cut == "c1"
    assert best(modem="lte", radio_power_w=2, frame_rate_hz=10, edge_slowdown=0.1).device_energy_j == approx(
        0.016 + 1.394 * 0.002 + 0.106
    )
    with pytest.raises(optimizer.InputError, match="unknown modem '5g'"):
        optimizer.Conditions.parse({"uplink_mbps": 1, "modem": "5g"})
