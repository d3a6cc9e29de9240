"""The advice for many devices, against arithmetic and brute force."""

from dataclasses import replace
from itertools import combinations_with_replacement, product

import numpy as np
import pytest

import optimizer
from optimizer import Device, InputError, InputWarning
from optimizer.fleets.devices import ids_of, options_of, read_devices, tail_times
from optimizer.fleets.queueing import FleetSimulation, SharedResources
from optimizer.fleets.schema import RequestStream, SharedServer, TailTimes
from optimizer.fleets.search import SLOWER, apportion, cost_of, last_true
from splitcore.split_option import SplitOption
from tests.helpers import encoding_entry

SENDING = SplitOption(cut="a", encoding="x", device_ms=0)


@pytest.fixture(autouse=True)
def brief_replays(monkeypatch):
    for name, requests in {"SHORT_REPLAY": 400, "LONG_REPLAY": 1500, "_SOLO_REQUESTS": 300, "SLOWER": 1}.items():
        monkeypatch.setattr(f"optimizer.fleets.search.{name}", requests)
    monkeypatch.setattr("optimizer.fleets.advice._POINTS", 2)
    monkeypatch.setattr("optimizer.fleets.advice.LONG_REPLAY", 1500)


def resources(times_ms, shared_uplink=False, handling_ms=0, **flags):
    tails = [
        TailTimes(cut=cut, encoding="x", sizes=list(times_ms), time_ms=list(times_ms.values()), handling_ms=handling_ms)
        for cut in "ab"
    ]
    return SharedResources(SharedServer(tails=tails, **flags), shared_uplink)


def replayed(where, options, seconds=100, **keys):
    return FleetSimulation(where, [RequestStream(**keys)] * len(options), seconds).replay(options)


def profile(batch_share=1.0, **first_cut):
    """The server takes 40 ms for all of it, 20 after `half` and 10 after `late`."""

    def cut(name, head_ms, upload_bytes):
        batches = {"sizes": [1, 16], "time_ms": [40 - head_ms, (40 - head_ms) * 16 * batch_share]}
        return {"name": name, "device_time_ms": head_ms, "upload_bytes": upload_bytes, "batches": batches}

    cuts = [cut("input", 0, 1000) | first_cut, cut("half", 20, 5000), cut("late", 30, 2000)]
    cuts.append({"name": "all", "device_time_ms": 40, "upload_bytes": 0})
    return optimizer.Profile(model="m", result_bytes=40, cuts=cuts)


def test_a_lone_request_takes_the_sum_of_its_parts():
    alone = SplitOption(cut="a", encoding="x", device_ms=7, upload_bytes=10_000, return_ms=5)
    found = replayed(resources({1: 20}), [alone], 10, frame_rate_hz=2, deadline_ms=500, uplink_mbps=8)
    assert found.latency_s == pytest.approx(0.042)
    assert found.server_busy_share == pytest.approx(0.04, rel=0.1)


def test_the_server_and_a_shared_uplink_wait_as_in_pollaczek_khinchine():
    keys = {"frame_rate_hz": 10, "deadline_ms": 2000, "arrivals": "poisson", "seconds": 300}
    wanted_s = 0.01 + 0.6 * 0.01 / (2 * (1 - 0.6))
    assert replayed(resources({1: 10}), [SENDING] * 6, **keys).latency_s.mean() == pytest.approx(wanted_s, rel=0.04)
    sending = [replace(SENDING, upload_bytes=10_000)] * 6
    shared, apart = (
        replayed(resources({1: 1e-6}, x), sending, uplink_mbps=8, **keys).latency_s.mean() for x in (True, False)
    )
    assert (shared, apart) == pytest.approx((wanted_s, 0.01 + 0.1 * 0.01 / (2 * 0.9)), rel=0.04)


@pytest.mark.parametrize(
    ("where", "cuts", "answers_hz"),
    [
        (resources({1: 20}), "aa", 50),
        (resources({1: 20}, workers=2), "aa", 100),
        (resources({1: 20}, handling_ms=1), "aa", 50 * (1 - 0.4)),
        (resources({1: 20, 4: 40}, batch=4), "aa", 100),
        (resources({1: 20, 4: 40}, batch=1), "aa", 50),
        (resources({1: 20, 4: 40}, batch=4, queue=1), "aa", 1 / (0.02 + 1 / 400)),
    ],
)
def test_an_overloaded_server_answers_what_it_can_carry(where, cuts, answers_hz):
    options = [replace(SENDING, cut=cut) for cut in cuts] * 20
    found = replayed(where, options, 12, frame_rate_hz=10, deadline_ms=300, arrivals="poisson")
    assert 400 * found.on_time_share == pytest.approx(answers_hz, rel=0.06)
    assert found.late_at.argmax() == 2


@pytest.mark.parametrize(
    ("option", "share"),
    [
        (SENDING, 1),
        (SplitOption(cut="all", encoding=None, device_ms=125), 0.8),
        (SplitOption(cut="a", encoding="x", device_ms=0, upload_bytes=13_500), 0),  # 108 ms each, and none is skipped
    ],
)
def test_a_long_deadline_takes_no_longer_replay_and_hides_no_overload(option, share):
    simulation = FleetSimulation.with_about(
        1000, resources({1: 10}), [RequestStream(frame_rate_hz=10, deadline_ms=1e6, uplink_mbps=1)] * 2
    )
    assert sum(len(arrived.user) for arrived in simulation.arrived) < 2000
    assert simulation.replay([option] * 2).on_time_share == pytest.approx(share, abs=0.01)


def test_a_fleet_pays_for_its_download():
    def advised(result_bytes):
        model = profile().model_copy(update={"result_bytes": result_bytes})
        device = Device(frame_rate_hz=1, deadline_ms=500, uplink_mbps=8, slowdown=50, cut="input")
        return optimizer.advise_fleet([device], model, batch=1).fleet.devices[0]

    assert advised(50_000).return_ms == pytest.approx(50)
    with pytest.raises(InputError, match="Give --downlink-mbps"):
        advised(200_000)


def test_only_equal_cuts_batch():
    keys, where = {"frame_rate_hz": 20, "deadline_ms": 1000, "seconds": 20}, resources({1: 40, 16: 40})
    other = replace(SENDING, cut="b")
    # In a steady state, a batch holds what came while the last one ran, or the last one of each cut.
    same, mixed = (replayed(where, options * 5, **keys) for options in ([SENDING, SENDING], [SENDING, other]))
    assert (same.mean_batch, mixed.mean_batch) == pytest.approx((8, 8), rel=0.05)
    assert (same.latency_s.mean(), mixed.latency_s.mean()) == pytest.approx((0.06, 0.08), rel=0.05)


def test_a_device_that_cannot_keep_up_skips_frames_and_a_link_that_is_down_loses_them(tmp_path):
    home = SplitOption(cut="all", encoding=None, device_ms=125)
    assert replayed(resources({1: 1}), [home], frame_rate_hz=10, deadline_ms=310).on_time_share == pytest.approx(
        0.8, abs=0.01
    )
    (tmp_path / "t.csv").write_text("time_s,mbps\n0,8\n7.5,0\n8.75,0\n")
    sending = [replace(SENDING, upload_bytes=1000)] * 3
    found = replayed(resources({1: 1}), sending, 101, frame_rate_hz=20, deadline_ms=50, trace=str(tmp_path / "t.csv"))
    assert (found.on_time_share, found.late_at.argmax()) == (pytest.approx(0.75, abs=0.01), 1)


def cameras(count, **keys):
    return [
        Device(**{"count": count, "frame_rate_hz": 2, "deadline_ms": 400, "uplink_mbps": 40, "slowdown": 11} | keys)
    ]


def test_a_cut_inside_the_model_holds_more_than_either_extreme():
    # The whole model takes a device 440 ms. The server can do 25 inputs a second, 50 halves or 100 last quarters.
    fleet = optimizer.advise_fleet(cameras(4), profile()).fleet
    assert {device.cut for device in fleet.devices} == {"input"}
    assert (fleet.most_sending_input, fleet.most_on_device, fleet.full_first) == (12, 0, "server")
    assert 30 < fleet.most_devices <= 50
    by_count = {point.devices: point for point in fleet.curve}
    most = by_count[fleet.most_devices]
    assert (most.advised >= 0.99, most.on_device) == (True, 0)
    assert most.sending_input == pytest.approx(12.5 / most.devices, rel=0.1)


def test_the_advice_leaves_the_server_room(monkeypatch):
    monkeypatch.setattr("optimizer.fleets.search.SLOWER", SLOWER)
    assert optimizer.advise_fleet(cameras(1, cut="input"), profile()).fleet.most_devices == int(12.5 / SLOWER)
    # Eleven that send the input would be fastest, and keep the server busy 88% of the time.
    assert optimizer.advise_fleet(cameras(11, deadline_ms=430), profile()).fleet.server_busy_share < 0.82


def test_what_is_full_first_and_a_fleet_that_needs_no_server():
    narrow = optimizer.advise_fleet(cameras(2, uplink_mbps=0.1), profile(), shared_uplink=True).fleet
    assert (narrow.most_devices in (5, 6), narrow.full_first) == (True, "uplink")
    fast = optimizer.advise_fleet(cameras(30, slowdown=2), profile()).fleet
    assert (fast.on_time_share, fast.most_devices, fast.full_first) == (1, None, None)
    with pytest.warns(InputWarning, match="device 'a' does not have 99% on time even"):
        some = optimizer.advise_fleet(cameras(3) + cameras(1, id="a", deadline_ms=30), profile()).fleet
    assert (some.on_time_share, some.most_devices, some.full_first) == (pytest.approx(0.75, abs=0.01), 0, "server")


@pytest.mark.parametrize("seed", range(4))
def test_the_mix_is_nearly_the_best_of_all(seed):
    rng = np.random.default_rng(seed)
    keys = {"frame_rate_hz": rng.uniform(5, 12), "deadline_ms": rng.uniform(150, 250), "slowdown": rng.uniform(2.5, 6)}
    (device,), edge = cameras(7, arrivals="poisson", **keys), profile(rng.uniform(0.3, 1))
    fleet, found = optimizer.advise_fleet([device], edge).fleet, options_of(device, edge)
    simulation = FleetSimulation(
        SharedResources(SharedServer(tails=[tail_times(x, edge) for x in found if x.encoding]), False),
        fleet.devices,
        12,
    )
    least = min(cost_of(simulation.replay(mix), mix) for mix in combinations_with_replacement(found, 7))
    assert cost_of(simulation.replay(mix := [x.option for x in fleet.devices]), mix) <= least + 0.025


def test_each_device_gets_what_it_is_allowed():
    edge = profile(accuracy=0.9, encodings=[encoding_entry("jpeg", 100, 0.89, decode_ms=1, encode_ms=0)])
    edge.accuracy = 0.9
    for cut in edge.cuts:
        cut.accuracy = 0.9
    edge.cuts[1].leakage = {"ssim": 0.4}
    slow = {"frame_rate_hz": 1, "deadline_ms": 400, "uplink_mbps": 0.2, "slowdown": 11}
    own = {"plain": {}, "lossy": {"max_accuracy_drop": 0.02}, "private": {"keep_input_private": True, "uplink_mbps": 9}}
    own |= {"pinned": {"cut": "late"}, "fast": {"slowdown": 0.1}}
    plan = optimizer.advise_fleet([Device(id=name, **slow | keys) for name, keys in own.items()], edge)
    assert [(x.cut, x.encoding) for x in map(plan.device, own)] == [
        ("input", "float32"),
        ("input", "jpeg"),
        ("half", "float32"),
        ("late", "float32"),
        ("all", None),
    ]
    assert next(tail.time_ms for tail in plan.fleet.server.tails if tail.encoding == "jpeg") == [41, 656]
    assert plan.fleet.curve[-1].sending_input is None
    assert [(x.id, x.leakage, x.max_leakage) for x in plan.fleet.devices if x.max_leakage] == [("private", 0.4, 0.5)]
    assert optimizer.FleetPlan.parse(plan.model_dump()) == plan
    with pytest.raises(InputError, match=r"device 'a'.*needs max_accuracy_drop"):
        optimizer.advise_fleet([Device(id="a", encoding="jpeg", **slow)], edge)


def test_a_profile_with_no_batches_is_said_to_be_one():
    edge = profile()
    for cut in edge.cuts:
        cut.batches = None
    with pytest.warns(InputWarning, match="--batches 16"):
        assert optimizer.advise_fleet(cameras(1), edge).fleet.most_sending_input == 12


def test_servers_share_the_load_and_the_advice_says_how_many_are_needed():
    keys = {"cut": "input", "deadline_ms": 1000}  # a server does 25 a second, and each device sends two
    one, three = (optimizer.advise_fleet(cameras(45, **keys), profile(), servers=x).fleet for x in (1, 3))
    assert (one.most_devices, three.most_devices, three.servers) == (12, pytest.approx(37.5, abs=0.5), 3)
    assert one.servers_needed == three.servers_needed == 4
    assert three.on_time_share == pytest.approx(75 / 90, abs=0.02)
    narrow = optimizer.advise_fleet(cameras(9, uplink_mbps=0.1), profile(), shared_uplink=True).fleet
    assert narrow.servers_needed is None
    assert optimizer.advise_fleet(cameras(30, slowdown=2), profile()).fleet.servers_needed == 0


def test_a_large_upload_is_late_as_often_as_the_profile_says():
    edge = profile(encodings=[encoding_entry("zip", 1000, None, upload_bytes_p95=1600, lossless=True)])
    # At 8 kbit/s a byte takes 1 ms, so what has over 1,600 misses the deadline.
    (device,) = cameras(1, frame_rate_hz=0.1, deadline_ms=1640, uplink_mbps=0.008, cut="input", encoding="zip")
    with pytest.warns(InputWarning, match="even with the server to itself"):
        fleet = optimizer.advise_fleet([device], edge).fleet
    assert (fleet.on_time_share, fleet.most_devices) == (pytest.approx(0.95, abs=0.015), 0)


@pytest.mark.parametrize(("model_ms", "iqr_ms", "is_enough"), [(40, 0, True), (42, 0, False), (40, 4, False)])
def test_a_device_stays_only_if_its_whole_model_is_safely_in_time(model_ms, iqr_ms, is_enough):
    edge = profile()
    edge.timing = {"model_ms": model_ms, "model_iqr_ms": iqr_ms, "layer_sum_ms": 40, "passes": 9}
    fleet = optimizer.advise_fleet(cameras(1, slowdown=10, deadline_ms=415), edge).fleet
    assert (fleet.most_devices is None) == is_enough


def test_the_search_for_an_edge_finds_it_from_anywhere():
    for edge, first in product((0, 1, 7, 39, 40), (1, 5, 40)):
        assert last_true(edge.__ge__, first, 2, 40) == edge


def test_kinds_keep_their_proportions():
    assert [np.bincount(apportion([6, 3], n), minlength=2).tolist() for n in (1, 3, 9, 30)] == [
        [1, 0],
        [2, 1],
        [6, 3],
        [20, 10],
    ]


def test_a_table_names_its_files_from_its_folder_and_the_flags_fill_it(tmp_path):
    profile().save(tmp_path / "pi.json")
    (tmp_path / "d.csv").write_text("Name;Count;FPS;Profile;Trace\ngate;2;7,5;pi.json;\n007;;;;logs\\lte.up\n")
    gate, van = devices = read_devices(tmp_path / "d.csv", {"frame_rate_hz": 1, "deadline_ms": 99, "uplink_mbps": 3})
    assert ids_of(devices) == [["gate-1", "gate-2"], ["007"]]
    assert (gate.frame_rate_hz, gate.deadline_ms, gate.uplink_mbps, gate.profile.model) == (7.5, 99, 3, "m")
    assert (van.frame_rate_hz, van.uplink_mbps, van.trace) == (1, None, str(tmp_path / "logs" / "lte.up"))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("id,fps\n", "no devices"),
        ("id,fps\na,1\na,2\n", "two devices have the id 'a'"),
        ("id,fps\na,\n", "line 2: frame_rate_hz: this key is required"),
        ("id,fps,uplink_mbps,trace\na,1,2,t\n", "either uplink_mbps or trace"),
        ("id,fps,deadline_s\na,1,2\n", "did you mean 'deadline_ms'"),
        ("count,fps\n9000,1\n9000,1\n", "over the limit of 10,000"),
    ],
)
def test_a_bad_table_is_refused(tmp_path, text, cause):
    (tmp_path / "d.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_devices(tmp_path / "d.csv", {"deadline_ms": 100})
