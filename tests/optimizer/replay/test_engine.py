"""The stages, against queueing theory and arithmetic."""

import numpy as np
import pytest
from pytest import approx

import optimizer
from optimizer.compiled.threads import using_threads
from optimizer.costs.evaluator import STAGES
from splitplan.reports.plan_text import overload_text
from tests.helpers import CODED, chain, encoding_entry, small_scenario
from tests.optimizer.replay.streams import at_cut, rows, scenario, with_snr

TIMED = optimizer.Profile.parse(
    {
        "model": "timed",
        "result_bytes": 40,
        "cuts": [
            {"name": "input", "device_time_ms": 0, "upload_bytes": 3000},
            {"name": "middle", "device_time_ms": 7, "upload_bytes": 200},
            {"name": "end", "device_time_ms": 30, "upload_bytes": 0},
        ],
    }
)
SITES = [{"x_m": 0, "y_m": 0}, {"x_m": 90, "y_m": 0, "unit_gflops": 3}]


@pytest.mark.parametrize(
    ("model", "cut", "encoding", "cloud"),
    [(CODED, 0, 0, 0), (CODED, 0, 2, 0), (CODED, 1, 1, 1), (CODED, 3, 0, 0), (TIMED, 1, 0, 0)],
)
def test_a_single_user_gets_exactly_its_planned_figures(model, cut, encoding, cloud):
    user = {"model": model, "x_m": 70, "y_m": 20, "deadline_ms": 90, "frame_rate_hz": 0.7}
    user |= {"max_accuracy_drop": 0.5} if model is CODED else {"slowdown": 2}
    servers = {"cloud": {"rtt_ms": 30, "backhaul_mbps": 2, "unit_power_w": 3} if model is CODED else None}
    network = scenario(user, {"aps": 2, "sites": SITES}, edge={"rtt_ms": 4, "units_per_user": [2, 8]}, **servers)
    problem = optimizer.build_problem(network)
    decision = optimizer.complete(problem, cut, encoding, cloud)
    assert (decision.cut, decision.encoding, decision.cloud, problem.ap) == (cut, encoding, cloud, 1)
    plan, planned = optimizer.solve(problem, lambda problem: decision), optimizer.evaluate(problem, decision)
    found = optimizer.simulate(problem, plan, seconds=20)
    for figures in (found, found.users[0], plan.expected):
        assert (figures.cost, figures.mean_energy_j) == approx((plan.cost, plan.users[0].energy_j), rel=1e-11)
        assert [figures.mean_latency_ms, figures.p95_latency_ms] == approx([plan.users[0].latency_ms] * 2, rel=1e-11)
        assert (figures.late_share, figures.dropped_share) == (plan.users[0].late, 0)
    assert [stage.mean_service_ms for stage in found.stages] == approx(1e3 * planned.stage_s[:, 0], rel=1e-11)


@pytest.mark.parametrize(
    ("stage", "cuts"),
    [("device", [(50, 0), (90, 0)]), ("uplink", [(0, 1250), (1e-6, 0)]), ("edge", [(0, 0), (500, 0)])],
)
def test_each_stage_is_an_md1_queue(stage, cuts):
    """Each serves in 50 ms; the uplink at 2 bit/s/Hz. Pollaczek and Khinchine: rho S / (2 (1 - rho))."""
    user = {"model": chain(*cuts, result_bytes=0), "frame_rate_hz": 12, "arrivals": "poisson"}
    found = optimizer.simulate(scenario(user, with_snr(3)), solver=at_cut(0), seconds=2000)
    (figures,) = (each for each in found.stages if each.stage == stage)
    assert figures.mean_service_ms == approx(50)
    assert figures.mean_wait_ms == approx(0.6 * 50 / (2 * 0.4), rel=0.06)
    assert found.requests == approx(12 * 1999, rel=0.02)
    assert np.mean([moment.waiting[stage] for moment in found.timeline]) == approx(0.6**2 / (2 * 0.4), rel=0.08)


def test_the_intervals_allow_for_the_correlation_of_a_queue():
    """At a load of 0.8 the mean time in an M/D/1 queue is 3 S. Requests taken as independent would cover a fifth."""
    problem = optimizer.build_problem(scenario({"frame_rate_hz": 800, "arrivals": "poisson", "gflops": 100}))
    found = [optimizer.simulate(problem, solver="device-only", seconds=11, seed=seed) for seed in range(60)]
    for name, truth in (("mean", 3), ("p95", np.mean([each.p95_latency_ms for each in found]))):
        intervals = np.array([getattr(each, f"{name}_latency_interval_ms") for each in found])
        assert np.mean((intervals[:, 0] < truth) & (truth < intervals[:, 1])) >= 0.8
        spread = np.std([getattr(each, f"{name}_latency_ms") for each in found])
        assert np.median(np.ptp(intervals, axis=1)) < 8 * spread


@pytest.mark.parametrize(("stage", "cut", "local_ms"), [("device", 2, 100), ("uplink", 0, 100)])
def test_who_waits_past_its_deadline_is_dropped_and_pays_for_the_whole_model(stage, cut, local_ms):
    """Either stage takes 100 ms, requests come every 40 ms, and each waits at most 130."""
    model = chain((0, 2500), (20, 500), (100, 0), result_bytes=0)
    user = {"model": model, "frame_rate_hz": 25, "deadline_ms": 130, "power_w": 2}
    network = scenario(user, with_snr(3), edge={"unit_gflops": 1e9, "unit_power_w": 0})
    found = optimizer.simulate(network, solver=at_cut(cut), seconds=3, keep_requests=True)
    table = found.request_table
    assert table[f"{stage}_wait_ms"][:7] == approx([0, 60, 120, 130, 130, 100, 130])
    assert list(table["dropped_at"][:7]) == [None, None, None, stage, stage, None, stage]
    assert table["latency_ms"][:5] == approx([100, 160, 220, 130 + local_ms, 130 + local_ms])
    assert table["energy_j"][3] == approx(2 * 0.1)
    assert list(table["late_stage"][:3]) == [None, stage, stage]
    assert (found.late_stage, found.dropped_share) == (stage, approx(0.6, abs=0.03))
    assert found.stages[STAGES.index(stage)].dropped_requests == np.sum(table["dropped"] & table["counted"])


def test_a_late_request_that_finds_nobody_ahead_is_served_and_blames_its_longest_stage():
    found = optimizer.simulate(
        scenario({"deadline_ms": 1, "frame_rate_hz": 45}, with_snr(255)), solver=at_cut(1), seconds=9
    )
    assert (found.late_share, found.dropped_share, found.late_stage) == (1, 0, "device")


def test_a_pipeline_keeps_a_rate_that_its_latency_could_not():
    found = optimizer.simulate(scenario({"frame_rate_hz": 45}, with_snr(3)), solver=at_cut(1), seconds=5)
    assert found.mean_latency_ms > 2e3 / 45
    assert [stage.mean_wait_ms for stage in found.stages] == [0] * 4


def test_computing_times_are_drawn_anew_for_each_request_and_side():
    network = scenario({"frame_rate_hz": 5}, with_snr(255), uncertainty={"compute_spread": 0.3})
    table = rows(network, at_cut(1), 800)
    logs = np.log([table["device_ms"] / 20, table["edge_ms"] / 8])
    assert logs.std(axis=1) == approx([0.3, 0.3], rel=0.04)
    assert np.exp(logs).mean(axis=1) == approx([1, 1], abs=0.015)
    assert abs(np.corrcoef(logs)[0, 1]) < 0.05


def busy(**traffic):
    group = {"frame_rate_hz": 14, "arrivals": "poisson", "speed_mps": [0, 3]}
    return optimizer.override(small_scenario(24, group=group, subchannels=20, uplink_mhz=1), {"traffic": traffic})


def test_the_figures_are_those_of_the_rows():
    found = optimizer.simulate(busy(), solver="neurosurgeon", seconds=6, keep_requests=True)
    table = {name: column[found.request_table["counted"]] for name, column in found.request_table.items()}
    assert found.requests == len(table["user"]) < len(found.request_table["user"])
    assert table["arrival_s"].min() >= 1 and table["arrival_s"].max() < 6 and 0 < found.dropped_share < found.late_share
    parts = [table[f"{stage}{end}"] for stage in STAGES for end in ("_wait_ms", "_ms")]
    assert sum(parts) + table["fallback_ms"] == approx(table["latency_ms"])
    names = {"cost": "cost", "late_share": "late", "dropped_share": "dropped", "mean_latency_ms": "latency_ms"}
    for name, column in names.items():
        means = [table[column][table["user"] == user.id].mean() for user in found.users]
        assert [getattr(user, name) for user in found.users] == approx(means)
        assert getattr(found, name) == approx(np.mean(means))
    exact = np.percentile(table["latency_ms"], [50, 95, 99], method="inverted_cdf")
    assert [found.p50_latency_ms, found.p95_latency_ms, found.p99_latency_ms] == approx(exact, rel=0.005)
    own = [table["latency_ms"][table["user"] == user.id] for user in found.users]
    exact = [np.percentile(each, 95, method="inverted_cdf") for each in own]
    assert [user.p95_latency_ms for user in found.users] == approx(exact, rel=0.04)


def test_only_the_seed_changes_the_result(monkeypatch):
    network = busy(mobility="random-waypoint")
    usual = rows(network, "neurosurgeon", 4)
    assert not np.array_equal(usual["arrival_s"][:9], rows(network, "neurosurgeon", 4, seed=1)["arrival_s"][:9])
    assert np.array_equal(usual["arrival_s"], rows(network, "device-only", 4)["arrival_s"])
    monkeypatch.setattr("optimizer.replay.network._STRETCH_S", 0.007)
    monkeypatch.setattr("optimizer.replay.links._MANY_REQUESTS", 0)
    monkeypatch.setattr("optimizer.replay.links._BLOCK_SUBCHANNELS", 1)
    with using_threads(3):
        assert np.array_equal(usual["latency_ms"], rows(network, "neurosurgeon", 4)["latency_ms"])


def test_a_user_meets_the_same_world_whoever_else_is_there():
    user = {"id": "a", "arrivals": "poisson", "speed_mps": 2, "frame_rate_hz": 3}
    keys = {"traffic": {"mobility": "random-waypoint"}, "radio": {"path_loss": "umi"}}
    alone = rows(scenario([user], **keys), at_cut(0), 5)
    among = rows(scenario([user | {"id": "b"}, user], **keys), lambda p: optimizer.complete(p, [2, 0]), 5)
    assert len(set(alone["uplink_ms"])) > 5
    assert np.array_equal(alone["uplink_ms"], among["uplink_ms"][among["user"] == "a"])


def test_a_backlog_past_the_limit_and_an_endless_request_are_refused(monkeypatch):
    with pytest.raises(optimizer.InputError, match="'u0' still has a request under way a day after"):
        optimizer.simulate(scenario({"gflops": 1e-7}), solver="device-only", seconds=2)
    monkeypatch.setattr("splitcore.limits.REQUESTS_UNDER_WAY", 100)
    with pytest.raises(optimizer.InputError, match="hopelessly overloaded"):
        optimizer.simulate(scenario({"frame_rate_hz": 50}), solver="device-only", seconds=9)


def test_a_stream_that_falls_behind_is_named_with_its_stage_and_whether_any_plan_could_help():
    """Each link takes 40 ms at the input and 20 at the middle cut, whose head takes 20. The device alone takes 100."""
    users = [
        {"id": name, "frame_rate_hz": rate_hz} for name, rate_hz in (("easy", 5), ("unlucky", 30), ("hopeless", 70))
    ]
    radio = {
        "subchannels": 3,
        "uplink_mhz": 0.3,
        "gains": with_snr(3)["gains"] * np.ones((3, 1, 3)),
        "min_received_dbm": -200,
    }
    network = scenario([user | {"deadline_ms": 200} for user in users], radio)
    plan = optimizer.solve(optimizer.override(network, {"defaults.gflops": 1.1}), "edge-only")
    assert [tuple(dict(each).values()) for each in plan.expected.overloaded] == [
        ("hopeless", 70, "uplink", approx(25), approx(50), "uplink"),
        ("unlucky", 30, "uplink", approx(25), approx(50), "uplink"),
    ]
    assert overload_text(plan.expected) == (
        "no plan can keep up with 1 of the streams: hopeless sends 70 a second, and even alone its uplink manages 50; "
        "1 more fall behind as planned: 1 at the uplink"
    )


def test_a_video_has_its_key_frames_and_needs_traffic():
    """At 2 bit/s/Hz, a key frame of 10,000 bytes takes 400 ms, and the others 40."""
    video = encoding_entry("h264-30", 1900, 0.9, key_frame_bytes=10_000, key_frame_share=0.1)
    model = chain((0, 9e4, {"accuracy": 0.9, "encodings": [video]}), (900, 0), result_bytes=0, accuracy=0.9)
    network = scenario({"model": model, "max_accuracy_drop": 0, "deadline_ms": 300}, with_snr(3))
    table = rows(network, lambda problem: optimizer.complete(problem, 0, 1), 100)
    assert sorted(table["uplink_ms"]) == approx([40] * 90 + [400] * 10)
    assert table["late"].mean() == 0.1
    with pytest.raises(optimizer.InputError, match="key frames"):
        optimizer.solve(network.model_copy(update={"traffic": None}), "edge-only")
