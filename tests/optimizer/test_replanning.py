"""New plans in a replay, policies, and the environment."""

import json
import warnings

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from pytest import approx

import optimizer
from optimizer.environment import FEATURES, SplitEnv
from tests.helpers import CODED, chain, random_problem, small_scenario
from tests.optimizer.replay.streams import at_cut, rows, scenario, with_snr, write_tracks


def test_a_policy_sees_the_time_the_queues_and_the_last_plan():
    seen = []

    def policy(problem, run):
        seen.append((run.time_s, run.queues[:, 0].tolist(), run.start and run.start.users[0].cut))
        assert problem.traffic.mobility is None
        problem.deadline_s[:] = 0  # only its own copy
        return None if run.time_s == 2 else at_cut(2 if run.time_s < 1 else 0)(problem)

    network = scenario({"frame_rate_hz": 20}, with_snr(255))
    found = optimizer.simulate(network, solver=policy, seconds=4, replan_s=1, plan_delay_ms=250, keep_requests=True)
    # Twenty a second come, and the device does ten, until the plan of 1 s is in force at 1.25 s.
    assert [(time_s, queues[0], cut) for time_s, queues, cut in seen] == [
        (0, 0, None),
        (1, 11, "c2"),
        (2, 6, "c0"),
        (3, 0, "c0"),
    ]
    table = found.request_table
    assert list(table["cut"]) == ["c2"] * 25 + ["c0"] * 55 and not table["late"].any()
    assert (found.plans, found.solver) == (3, "policy")


def test_an_upload_under_way_outlives_the_plan_that_began_it():
    def policy(problem, run):
        return at_cut(1 if run.time_s else 0)(problem)

    network = scenario({"model": chain((0, 75_000), (100, 0)), "frame_rate_hz": 2}, with_snr(3))
    table = rows(network, policy, 2, replan_s=1, plan_delay_ms=0)
    assert table["uplink_ms"] == approx([3000, 3000, 0, 0])
    assert table["uplink_wait_ms"][1] == approx(2500)


@pytest.mark.parametrize("handover_ms", [0, 300])
def test_a_handover_interrupts_and_loses_nothing(tmp_path, handover_ms):
    tracks = write_tracks(tmp_path / "tracks.csv", (0, "car", 55, 0), (9, "car", 145, 0))
    radio = {"aps": 2, "path_loss_exponent": 1, "max_bits_per_hz": 8}
    traffic = {"mobility": tracks, "handover_ms": handover_ms, "plan_delay_ms": 200}
    network = scenario({"frame_rate_hz": 20}, radio, traffic)
    found = optimizer.simulate(network, solver=at_cut(0), seconds=9, replan_s=1, keep_requests=True)
    table = found.request_table
    assert (found.handovers, len(table["ap"])) == (1, 180)
    assert np.array_equal(table["ap"], table["arrival_s"] > 5.2)  # it is nearer to the second AP from 4.5 s
    first = np.argmax(table["ap"])
    assert table["uplink_ms"] == approx(10)
    sent_s = table["arrival_s"][first] + table["uplink_wait_ms"][first] / 1e3
    assert sent_s == approx(max(5.2 + handover_ms / 1e3, table["arrival_s"][first]), abs=0.0101)
    assert optimizer.simulate(network, solver=at_cut(0), seconds=9).handovers == 0


def moving(**changes):
    group = {"frame_rate_hz": 3, "speed_mps": 25, "arrivals": "poisson"}
    network = small_scenario(8, group=group, aps=4, uplink_mhz=1, downlink_mhz=1)
    return optimizer.override(network, {"traffic.mobility": "random-waypoint"} | changes)


def test_planning_again_beats_holding_and_a_seed_fixes_it():
    problem = optimizer.build_problem(moving())
    plan = optimizer.solve(problem, "neurosurgeon")
    held, again, same = (optimizer.simulate(problem, plan, seconds=20, replan_s=every) for every in (None, 1, 1))
    assert again.cost < 0.8 * held.cost and again.handovers > 8
    assert again.model_dump() == same.model_dump()
    assert again.requests == held.requests


@pytest.mark.slow
@pytest.mark.parametrize("solver", optimizer.SOLVERS)
def test_every_solver_plans_again_with_sites_a_cloud_and_encodings(solver):
    sites = [{"x_m": 0, "y_m": 0, "units": 3}, {"x_m": 120, "y_m": 0, "unit_gflops": 30}]
    changes = {"radio.aps": 2, "radio.sites": sites, "radio.association": "optimize", "radio.path_loss": "umi"}
    changes |= {"cloud": {"rtt_ms": 20}, "users.0.model": CODED, "users.0.max_accuracy_drop": 0.1}
    found = optimizer.simulate(moving(**changes), solver=solver, seconds=4, replan_s=1)
    assert (found.plans, found.solver) == (4, solver)
    assert found.requests == optimizer.simulate(moving(), solver="device-only", seconds=4).requests


def test_a_stretch_with_nobody_there_and_a_wholly_new_cast(tmp_path):
    points = (0, "a", 9, 0), (1.5, "a", 19, 0), (3.5, "b", 0, 9), (6, "b", 0, 19)
    network = scenario([{"frame_rate_hz": 4}], traffic={"mobility": write_tracks(tmp_path / "tracks.csv", *points)})

    def policy(problem, run):
        cast.append(problem.ids)
        return at_cut(0)(problem)

    cast = []
    found = optimizer.simulate(network, solver=policy, seconds=8, replan_s=1)
    assert cast == [["a"]] * 2 + [["b"]] * 3 and found.unplanned_users == 0


def test_a_policys_fault_is_named_with_its_time():
    def policy(problem, run):
        return at_cut(0, units=1 + 9 * run.time_s)(problem)

    with pytest.raises(optimizer.InputError, match=r"at 2 s: the solver policy gave no feasible .* edge units"):
        optimizer.simulate(scenario(radio=with_snr(9)), solver=policy, seconds=5, replan_s=2)
    plan = optimizer.solve(scenario(radio=with_snr(9)), policy)
    with pytest.raises(optimizer.InputError, match="name the solver"):
        optimizer.simulate(scenario(radio=with_snr(9)), plan, seconds=5, replan_s=2)


@pytest.mark.parametrize("seed", range(0, 60, 2))
def test_any_choice_is_completed_to_a_feasible_decision(seed):
    problem, rng = random_problem(seed), np.random.default_rng(seed)
    for _ in range(5):
        cut, encoding, cloud = rng.integers(0, [[5], [4], [2]], (3, problem.users))
        decision = optimizer.complete(problem, cut, encoding, cloud)
        optimizer.check_feasible(problem, decision)
        remote = decision.cut != problem.last_cut
        assert (decision.cut == cut)[remote].all()
        assert (decision.cloud == (cloud * bool(problem.cloud)))[remote].all()


def test_completion_gives_the_units_that_a_deadline_or_a_stream_needs():
    def units(**user):
        edge = {"unit_gflops": 1, "speedup_exponent": 1, "units_per_user": [1, 20]}
        network = scenario(user, with_snr(255), edge=edge, objective={"weights": {"delay": 0, "resource": 0.01}})
        return optimizer.complete(optimizer.build_problem(network), 0).edge_units[0]

    assert units() == 1
    assert 100 / 0.8 / 25 <= units(frame_rate_hz=40) <= 1.14 * 100 / 0.8 / 25
    assert 100 / 35 <= units(deadline_ms=50) <= 1.15 * 100 / 35
    with pytest.raises(optimizer.InputError, match="cut should be a whole number from 0, or one for each of the 1"):
        optimizer.complete(optimizer.build_problem(scenario()), [0.5])


def test_the_environment_passes_gymnasiums_checker():
    changes = {"cloud": {}, "users.0.model": CODED, "users.0.max_accuracy_drop": 0.1}
    env = gymnasium.make("splitplan/Split-v0", scenario=moving(**changes)).unwrapped
    assert env.action_space.nvec.reshape(-1, 3)[[0, -1]].tolist() == [[4, 3, 2], [4, 1, 2]]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(env)


def test_an_episode_is_the_replay_of_the_same_policy():
    network = moving(**{"traffic.seconds": 6, "traffic.warm_up_s": 0, "users.arrivals": "periodic"})
    env, rewards, ended = SplitEnv(network, step_s=0.5), [], False
    observation, _ = env.reset(seed=4)
    while not ended:
        observation, reward, terminated, ended, info = env.step(np.tile([1, 0, 0], 8))
        rewards.append(reward)
        assert not terminated and observation in env.observation_space
    found = optimizer.simulate(network, solver=lambda p: optimizer.complete(p, 1), seconds=6, replan_s=0.5, seed=4)
    assert len(rewards) == 12 and -np.mean(rewards) == approx(info["cost"])
    assert info["cost"] == approx(found.cost, rel=0.02)
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step(np.zeros(24, int))
    with pytest.raises(optimizer.InputError, match="needs `traffic`"):
        SplitEnv(small_scenario())


def test_an_observation_shows_each_user_that_is_there(tmp_path):
    tracks = write_tracks(tmp_path / "tracks.csv", (0, "a", 10, 0), (9, "a", 100, 0), (5, "b", 0, 9), (6, "b", 0, 9))
    env = SplitEnv(scenario([{"frame_rate_hz": 20, "deadline_ms": 9e3}], traffic={"mobility": tracks}), step_s=1)
    env.reset(seed=0)
    here, absent = env.step([2, 0, 0] * 2)[0]
    expected = {"present": 1, "mean_gain_db": -30 - 50 * np.log10(20), "speed_mps": 10, "frame_rate_hz": 20}
    expected |= {"deadline_s": 9, "device_s": 0.1, "cut": 2, "device_queue": 11}
    assert here == approx([expected.get(name, 0) for name in FEATURES]) and not absent.any()


def test_completion_sends_those_who_must_offload_to_the_cloud_if_the_edge_is_too_small():
    model = chain((0, 1000, {"head_bytes": 0}), (100, 0, {"head_bytes": 10**8}))
    users = [{"count": 2, "model": model, "max_device_mb": 5, "x_m": 9, "y_m": 0}, {"id": "free", "x_m": 9, "y_m": 0}]
    problem = optimizer.build_problem(scenario(users, edge={"units_per_ap": 1}, cloud={}))
    decision = optimizer.complete(problem, [1, 1, 0])
    optimizer.check_feasible(problem, decision)
    assert (decision.cut.tolist(), decision.cloud.tolist()) == ([0, 0, 0], [True, True, False])


def test_ctrl_c_in_the_replay_keeps_the_plan():
    def policy(problem, run):
        if run.time_s:
            raise KeyboardInterrupt
        return at_cut(0)(problem)

    plan = optimizer.solve(scenario(radio=with_snr(9), traffic={"replan_s": 1}), policy)
    assert (plan.status, plan.expected, plan.users[0].cut) == ("interrupted", None, "c0")
    stored = json.loads(plan.to_json())
    assert (stored["cost"], stored["summary"], stored["users"][0]["latency_ms"]) == (None, None, None)
    assert optimizer.Plan.parse(stored).snapshot == plan.snapshot


def test_a_plans_own_figures_are_the_replays():
    """Frames come every 50 ms and take 100. Each waits out its deadline, or until it is served."""
    network = scenario({"frame_rate_hz": 20, "deadline_ms": 175}, with_snr(9), {"seconds": 10})
    plan, replay = optimizer.solve(network, "device-only"), optimizer.simulate(network, solver="device-only")
    assert (plan.snapshot.summary.late_share, plan.snapshot.latency_ms) == (0, pytest.approx([100]))
    assert (plan.summary.late_share, plan.summary.late_users, plan.users[0].late) == (1, 1, True)
    assert (plan.cost, plan.lower_bound, plan.gap) == (replay.cost, None, None)
    assert pytest.approx(plan.users[0].latency_ms) == plan.summary.mean_latency_ms == replay.mean_latency_ms > 175
    assert plan.summary.overrun_ms == pytest.approx(replay.mean_latency_ms - 175)
    assert plan.summary.speedup == pytest.approx(100 / replay.mean_latency_ms)
    assert optimizer.simulate(network, plan).planned_cost == plan.snapshot.cost < plan.cost
