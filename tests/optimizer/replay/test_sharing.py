"""A scheduled radio and a pooled edge, against queueing theory and arithmetic."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import quad

import optimizer
from optimizer.replay import network as networks
from splitplan.reports.plan_text import load_text
from tests.helpers import chain
from tests.optimizer.replay.streams import FULL_W, NOISE_W, WIDTH_HZ, at_cut, rows, scenario, with_snr, write_tracks

SCHEDULED = {"access": "scheduled", "users_per_subchannel": 1}
UPLOAD_ONLY = chain((0, 1250), (1e-6, 0), result_bytes=0)
EDGE_ONLY = chain((0, 0), (500, 0), result_bytes=0)  # 50 ms on a unit


def ergodic(sinr, cap=math.inf):
    return quad(lambda x: min(math.log2(1 + x * sinr), cap) * math.exp(-x), 0, 50, points=[1e-3, 0.1, 1], limit=200)[0]


def stage(found, name):
    (figures,) = (each for each in found.stages if each.stage == name)
    return figures


@pytest.mark.parametrize(("group", "residual", "cap"), [(1, 0, None), (2, 0, None), (2, 0.1, 3), (3, 0.01, 6)])
def test_the_snapshots_rates_follow_the_equations(group, residual, cap):
    rng = np.random.default_rng(group)
    gains = {link: 10 ** rng.uniform(-15, -12, (7, 2, 4)) for link in ("uplink", "downlink")}
    radio = {"aps": 2, "subchannels": 4, "gains": gains, "snr_gap_db": 2, "access": "scheduled"}
    radio |= {"users_per_subchannel": group, "sic_residual": residual, "max_bits_per_hz": cap}
    problem = optimizer.build_problem(scenario([{"count": 5, "ap": 0}, {"count": 2, "ap": 1}], radio))
    decision, ap = at_cut(0)(problem), problem.ap
    decision.power_w = rng.uniform(0.01, 0.1, (2, 7))
    for link, found in enumerate(optimizer.evaluate(problem, decision).rate_bps):
        mean, power = list(gains.values())[link].mean(axis=2), decision.power_w[link]
        for i in range(7):
            cell = sorted(np.flatnonzero(ap == ap[i]), key=lambda j: -mean[j, ap[i]])
            groups, heard = math.ceil(len(cell) / group), NOISE_W
            for j in set(range(7)) - {i}:
                received = power[j] * (mean[i, ap[j]] if link else mean[j, ap[i]])
                if j not in cell:
                    heard += received
                elif (cell.index(j) - cell.index(i)) % groups == 0:
                    heard += groups * received * (1 if (cell.index(j) < cell.index(i)) == link else residual)
            sinr = groups * power[i] * mean[i, ap[i]] / heard / 10**0.2
            assert found[i] == approx(WIDTH_HZ / groups * ergodic(sinr, cap or math.inf), rel=1e-3)


@pytest.mark.parametrize("load", [0.3, 0.6])
def test_a_scheduled_link_is_a_processor_sharing_queue(load):
    """At its cap of 2 bit/s/Hz the band serves in 25 or 75 ms, whoever shares it. Each size takes S / (1 - rho)."""
    sizes = [chain((0, size), (1e-6, 0), result_bytes=0, model=f"m{size}") for size in (625, 1875)]
    groups = [{"count": 200, "model": each, "frame_rate_hz": load / 20, "arrivals": "poisson"} for each in sizes]
    network = scenario(groups, SCHEDULED | with_snr(1e9, 400) | {"max_bits_per_hz": 2}, {"slot_ms": 0.1})
    found = optimizer.simulate(network, solver=at_cut(0), seconds=1500)
    for users, alone_ms in ((found.users[:200], 25), (found.users[200:], 75)):
        assert np.mean([user.mean_latency_ms for user in users]) == approx(alone_ms / (1 - load), rel=0.05)
    assert found.loads[0].load == approx(load, rel=0.03)


def erlang_c(servers, offered):
    waiting = offered**servers / math.factorial(servers) / (1 - offered / servers)
    return waiting / (waiting + sum(offered**k / math.factorial(k) for k in range(servers)))


@pytest.mark.parametrize(("pool", "units", "servers"), [pytest.param(4, 1, 4, marks=pytest.mark.slow), (7, 2, 3)])
def test_a_pool_is_a_queue_for_many_servers(pool, units, servers, monkeypatch):
    """With exponential work it is M/M/c. One user sends it all, so its requests must run side by side."""
    rng, requests_of = np.random.default_rng(0), networks.Network._requests

    def with_exponential_work(network, arrived):
        return requests_of(network, arrived._replace(stretch=rng.exponential(size=arrived.stretch.shape)))

    monkeypatch.setattr(networks.Network, "_requests", with_exponential_work)
    service_s, offered = 0.05 / units, 0.7 * servers
    user = {"model": EDGE_ONLY, "frame_rate_hz": offered / service_s, "arrivals": "poisson"}
    edge = {"sharing": "pooled", "units_per_ap": pool, "speedup_exponent": 1}
    table = rows(scenario(user, with_snr(3), edge=edge), at_cut(0, units), 1500)
    assert np.mean(table["edge_wait_ms"] > 0) == approx(erlang_c(servers, offered), abs=0.02)
    assert table["edge_wait_ms"].mean() == approx(
        1e3 * erlang_c(servers, offered) * service_s / (servers - offered), rel=0.1
    )


def test_a_pool_starts_requests_in_turn_and_drops_them_when_due():
    groups = [{"count": 3, "deadline_ms": [60, 200], "frame_rate_hz": 12, "arrivals": "poisson", "model": EDGE_ONLY}]
    edge = {"sharing": "pooled", "units_per_ap": 3, "speedup_exponent": 0.5}
    units = {"u0": 1.0, "u1": 1.5, "u2": 3.0}
    table = rows(scenario(groups, with_snr(3, 3), edge=edge), at_cut(0, list(units.values())), 30)
    running, turn_s, starts_s = [], 0, []
    for user, arrived_s, deadline_ms in zip(table["user"], table["arrival_s"], table["deadline_ms"], strict=True):
        times_s = sorted(max(time_s, turn_s, arrived_s) for time_s in [0, *(end_s for end_s, _ in running)])
        start_s = next(t for t in times_s if sum(held for end_s, held in running if end_s > t) + units[user] <= 3)
        starts_s.append(min(start_s, arrived_s + deadline_ms / 1e3))
        if start_s == starts_s[-1]:
            running = [*running[-5:], (start_s + 0.05 / units[user] ** 0.5, units[user])]
        turn_s = max(turn_s, starts_s[-1])
    assert table["arrival_s"] + table["edge_wait_ms"] / 1e3 == approx(starts_s)
    assert 0.01 < table["dropped"].mean() < 0.5


@pytest.mark.parametrize(
    ("name", "model", "keys"),
    [
        ("uplink", UPLOAD_ONLY, {"radio": SCHEDULED | {"max_bits_per_hz": 2}}),
        ("edge", EDGE_ONLY, {"edge": {"sharing": "pooled", "units_per_ap": 1}}),
    ],
)
def test_an_overload_is_reported_with_its_stage(name, model, keys):
    radio = with_snr(1e9, 3) | keys.get("radio", {})
    users = {"count": 3, "model": model, "frame_rate_hz": 20, "deadline_ms": 400}  # 60 a second, of 50 ms each
    found = optimizer.simulate(scenario(users, radio, edge=keys.get("edge")), solver=at_cut(0), seconds=60)
    assert found.dropped_share == approx(2 / 3, abs=0.02)
    assert found.late_stage == name
    assert load_text(found).startswith(f"the {name} is overloaded at 1 of the APs: AP 0 is offered 3.0")


def test_no_result_depends_on_how_time_is_cut(monkeypatch):
    users = {"count": 6, "frame_rate_hz": 6, "arrivals": "poisson", "deadline_ms": 150}
    network = scenario(users, {"access": "scheduled"} | with_snr(30, 6), edge={"sharing": "pooled", "units_per_ap": 1})
    whole = rows(network, at_cut(0), 10)["latency_ms"]
    monkeypatch.setattr(networks, "_STRETCH_S", 0.013)
    assert rows(network, at_cut(0), 10)["latency_ms"] == approx(whole)


@pytest.mark.parametrize(
    ("keys", "fault"),
    [
        ({"radio.access": "scheduled"}, "radio.access: scheduled needs `traffic`"),
        ({"edge.sharing": "pooled", "edge.units_per_ap": 4}, "edge.sharing: pooled needs `traffic`"),
        ({"edge.sharing": "pooled", "traffic": {}, "edge.units_per_ap": [4, 4, None, 4, 4]}, "AP 2 has no edge.units"),
        ({"traffic.hysteresis_db": 3, "radio.association": "optimize"}, "Leave out the one or the other"),
    ],
)
def test_what_cannot_be_shared_is_refused(keys, fault):
    with pytest.raises(optimizer.InputError, match=fault):
        optimizer.load_scenario("reduced", {"users.frame_rate_hz": 1} | keys)


def crossing(tmp_path, points, radio=None, **traffic):
    """The APs are at 0 and 200 m, and the gain falls by 50 dB a decade."""
    tracks = write_tracks(tmp_path / "tracks.csv", *((time_s, "car", x_m, 0) for time_s, x_m in points))
    traffic |= {"mobility": str(tracks), "plan_delay_ms": 0}
    return scenario({"frame_rate_hz": 50}, {"aps": 2, "uplink_mhz": 10} | (radio or {}), traffic)


@pytest.mark.parametrize(("radio", "keys"), [(SCHEDULED, {}), ({"min_received_dbm": -200}, {"replan_s": 0.1})])
@pytest.mark.parametrize(("hysteresis_db", "trigger_ms"), [(0, 0), (6, 0), (6, 1000)])
def test_a_handover_comes_when_event_a3_has_held(radio, keys, hysteresis_db, trigger_ms, tmp_path):
    keys = keys | {"hysteresis_db": hysteresis_db, "time_to_trigger_ms": trigger_ms}
    table = rows(crossing(tmp_path, [(0, 50.5), (10, 150.5)], radio, **keys), at_cut(0), 10)
    ratio = 10 ** (hysteresis_db / 50)
    due_s = (200 * ratio / (1 + ratio) - 50.5) / 10 + trigger_ms / 1e3
    assert due_s <= table["arrival_s"][table["ap"] == 1].min() <= due_s + 0.13  # a frame, and a request's interval


@pytest.mark.parametrize(
    ("keys", "handovers"), [({"hysteresis_db": 0}, 8), ({"hysteresis_db": 3}, 0), ({"time_to_trigger_ms": 1500}, 0)]
)
def test_either_key_stops_a_ping_pong(keys, handovers, tmp_path):
    """At 104 m the other AP is 1.7 dB stronger, for a second at a time."""
    network = crossing(tmp_path, [(time_s, 96 + 8 * (time_s % 2)) for time_s in range(9)], SCHEDULED, **keys)
    assert optimizer.simulate(network, solver=at_cut(0)).handovers == handovers


def test_a_lone_user_has_the_whole_band():
    network = scenario(
        {"model": UPLOAD_ONLY}, SCHEDULED | {"subchannels": 8, "gains": np.full((1, 1), 5 * NOISE_W / FULL_W)}
    )
    plan = optimizer.solve(network, at_cut(0))
    assert plan.users[0].latency_ms == approx(1e7 / (WIDTH_HZ * ergodic(5)), rel=1e-3)
    assert (plan.users[0].uplink_subchannel, plan.snapshot.lower_bound) == (None, None)
