"""li-gd-plus where the radio or the edge is shared, against plain rules that are tuned by replay."""

import itertools
import json

import numpy as np
import pytest
from pytest import approx

import optimizer
from optimizer.congestion import queues
from tests.helpers import CODED, HEAVY, LIGHT, ROOT
from tests.optimizer.replay.test_sharing import erlang_c

SCHEDULED = {"radio.access": "scheduled"}
POOLED = {"edge.sharing": "pooled", "edge.units_per_ap": 3}


def problem_of(*changes):
    users = {"count": 60, "model": str(ROOT / "data/untimed/vgg16.json"), "frame_rate_hz": 1, "arrivals": "poisson"}
    radio = {"aps": 2, "subchannels": 12, "uplink_mhz": 1, "downlink_mhz": 1, "max_bits_per_hz": 7.4}
    scenario = optimizer.Scenario(radio=radio, users=users, traffic={"seconds": 40})
    return optimizer.build_problem(optimizer.override(scenario, {k: v for each in changes for k, v in each.items()}))


def plain_rule(share, units):
    """This share of each cell, the strongest, send the input at full power."""

    def solver(problem):
        decision, gain = problem.all_on_device(), problem.at(problem.channels.mean_gain, problem.ap)
        for cell in problem.cells:
            decision.cut[cell[np.argsort(-gain[cell])[: round(share * len(cell))]]] = 0
        decision.edge_units[:] = units
        return decision

    return solver


@pytest.mark.parametrize(
    ("changes", "under"),
    [
        ({}, 1.002),
        ({"users.frame_rate_hz": 8, "radio.users_per_subchannel": 1}, 0.95),
        ({"users.frame_rate_hz": 8}, 0.95),
        (POOLED | {"users.frame_rate_hz": 2}, 0.95),
        (POOLED | {"edge.units_per_ap": 4, "users.deadline_ms": [50, 70]}, 1.0),
    ],
    ids=["idle", "full band", "full band with NOMA", "full pool", "larger requests"],
)
def test_it_beats_the_best_plain_rule_and_knows_its_late_share(changes, under):
    problem = problem_of(SCHEDULED, changes)
    rules = itertools.product((1, 0.9, 0.8, 0.7, 0.55), (1, 1.5, 2))
    plan = optimizer.solve(problem)
    assert plan.cost < under * min(optimizer.solve(problem, plain_rule(*rule)).cost for rule in rules)
    assert plan.predicted.late_share == approx(plan.expected.late_share, abs=0.03)


@pytest.mark.parametrize("radio", [SCHEDULED, pytest.param({"radio.subchannels": 30}, marks=pytest.mark.slow)])
def test_a_full_pool_sends_users_to_the_next_ap(radio):
    places = {"users.x_m": 90, "users.y_m": 0, "users.count": 30, "users.frame_rate_hz": 2, "radio.uplink_mhz": 10}
    places |= {"radio.path_loss_exponent": 3.5}
    kept, free = (problem_of(radio, POOLED, places, {"radio.association": each}) for each in ("strongest", "optimize"))
    plan = optimizer.solve(free)
    assert 10 <= sum(user.ap for user in plan.users) <= 20
    assert plan.cost < 0.7 * optimizer.solve(kept).cost


def test_scarce_reserved_units_go_to_those_who_gain_most():
    """All are alike but for their own speed, and each AP's units serve five."""
    alike = {"users.x_m": 20, "users.y_m": 0, "users.count": 20, "users.deadline_ms": 200}
    problem = problem_of(SCHEDULED, alike, {"edge.units_per_ap": 5})
    offloading = [index for index, user in enumerate(optimizer.solve(problem).users) if user.edge_units]
    assert offloading == sorted(np.argsort(-problem.device_s[:, -1])[:5])


@pytest.mark.parametrize(("servers", "load"), [(1, 0.5), (4, 0.7), (8, 0.85)])
def test_the_model_of_a_pool_is_near_erlang_c(servers, load):
    sums, rate_hz, service_s = np.zeros(queues.SUMS), load * servers / 0.05, 0.05
    sums[[queues.RATE, queues.HELD, queues.HELD_SQUARED, queues.BURST, queues.PATIENCE]] = rate_hz
    sums[[queues.WORK, queues.UNIT_WORK, queues.ALIKE_WORK]] = load * servers, load * servers, load
    sums[queues.WORK_SQUARED] = 2 * rate_hz * service_s**2
    wait = queues.pool_wait(queues.pool_queue(sums, 0 * sums, float(servers)), 0.0, 100.0)
    chance = erlang_c(servers, load * servers)
    assert (wait.late, wait.mean_s) == approx((chance, chance * service_s / (servers * (1 - load))), rel=0.1)


def plan_for_movers(*keys):
    moving = {"traffic.mobility": "random-waypoint", "users.speed_mps": 1.4, "radio.path_loss": "umi"}
    larger = {"users.count": 250, "radio.aps": 5, "radio.subchannels": 50, "radio.uplink_mhz": 2, "traffic.seconds": 30}
    return optimizer.solve(problem_of(moving, larger, {"users.frame_rate_hz": 2, "radio.downlink_mhz": 2}, *keys))


@pytest.mark.slow
@pytest.mark.parametrize("keys", [{}, SCHEDULED | {"traffic.hysteresis_db": 3}])
def test_the_late_share_of_users_who_move_is_predicted(keys):
    plan = plan_for_movers(keys)
    assert plan.predicted.late_share == approx(plan.expected.late_share, abs=0.03)


@pytest.mark.slow
def test_the_prediction_counts_the_time_to_trigger():
    """One seed's paths move the late share by several points, so this takes the mean of three."""
    handover = {"traffic.hysteresis_db": 3, "traffic.time_to_trigger_ms": 160, "traffic.replan_s": 2}
    driving = {"users.speed_mps": 30, "radio.path_loss": "uma", "traffic.seconds": 16}
    plans = [plan_for_movers(SCHEDULED, handover, driving, {"seed": seed}) for seed in range(3)]
    predicted, replayed = np.mean([(plan.predicted.late_share, plan.expected.late_share) for plan in plans], axis=0)
    assert replayed > 0.06
    assert predicted == approx(replayed, abs=0.03)


def random_scenario(seed):
    rng = np.random.default_rng(seed)

    def pick(*values):
        return values[rng.integers(len(values))]

    access, sharing = pick(("scheduled", "reserved"), ("scheduled", "pooled"), ("reserved", "pooled"))
    units = (0, 0.5, 2, 5.5) if sharing == "pooled" else (0, 2, 5.5, None)
    sites = [
        {"x_m": 120 * n, "y_m": 0, "units": pick(*units), "unit_gflops": pick(None, 3)} for n in range(pick(1, 2, 3))
    ]
    radio = {"sites": sites, "access": access, "subchannels": pick(1, 4), "uplink_mhz": pick(0.01, 0.4, 5)}
    radio |= {"users_per_subchannel": pick(1, 3), "sic_residual": pick(0, 0.1), "path_loss": pick("exponent", "umi")}
    traffic = {"seconds": 3, "mobility": pick(None, "random-waypoint"), "replan_s": pick(None, None, 1)}
    traffic |= pick({}, {}, {"hysteresis_db": 2}, {"time_to_trigger_ms": 200})
    radio["association"] = "strongest" if len(traffic) > 3 else pick("strongest", "optimize")
    stream = {"speed_mps": [0.1, pick(2, 30)], "modem": pick(None, "lte")}
    users = [
        {"count": pick(1, 3, 9), "model": model, "frame_rate_hz": pick(2, 10, 60), **stream}
        | {"arrivals": pick("periodic", "poisson"), "deadline_ms": pick(5, [50, 400], 1e4)}
        | {"max_accuracy_drop": 0.05 if model is CODED else None}
        for model in (HEAVY, LIGHT, CODED)[: pick(1, 3)]
    ]
    edge = {"sharing": sharing, "units_per_user": pick([1, 8], [0.5, 2.5], [2, 2]), "speedup_exponent": pick(0.6, 1.2)}
    weights = dict(
        zip(("delay", "qoe", "resource"), rng.permutation([1, pick(0, 1), pick(0, 5)]).tolist(), strict=True)
    )
    more = {"cloud": pick(None, {"rtt_ms": 30}), "uncertainty": {"compute_spread": pick(0, 0.3)}}
    return optimizer.Scenario(
        seed=seed, radio=radio, edge=edge, users=users, traffic=traffic, objective={"weights": weights}, **more
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("seed", range(16))
def test_random_mixes_of_the_keys_give_feasible_plans(seed):
    problem = optimizer.build_problem(random_scenario(seed))
    for solver in ("li-gd-plus", list(optimizer.SOLVERS)[1 + seed % 9]):
        plan = optimizer.Plan.parse(json.loads(optimizer.solve(problem, solver).to_json()))
        optimizer.check_feasible(problem, decision := optimizer.to_decision(problem, plan))
        assert np.isfinite(plan.cost)
        assert optimizer.explain(problem, decision, problem.ids[0]).planned.cut == plan.users[0].cut


def test_the_environment_and_the_pages_take_both_keys(cli, workdir):
    from optimizer.environment import SplitEnv

    keys = SCHEDULED | POOLED | {"users.frame_rate_hz": 2, "traffic.seconds": 3, "users.count": 10}
    keys |= {"users.model": str(ROOT / "data/untimed/nin.json")}
    flags = [f"--set={key}={value}" for key, value in keys.items()]
    assert (
        "Load     at the busiest AP, uplink"
        in cli("optimize", "reduced", *flags, "--out=p.json", "--report=p.html").out
    )
    assert "Uplink scheduled at" in cli("evaluate", "reduced", "p.json", *flags, "--user=u0").out
    assert "a scheduled radio" in (workdir / "p.html").read_text()
    env, done = SplitEnv(optimizer.load_scenario("reduced", keys), step_s=1), False
    env.reset(seed=0)
    while not done:
        *_, done, info = env.step(np.zeros(30, int))
    assert [load.stage for load in info["loads"]] == ["uplink", "edge", "downlink"]
