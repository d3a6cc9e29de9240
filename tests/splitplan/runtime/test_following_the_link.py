"""Traces, the choice for each request, and its replay."""

import json
from itertools import pairwise

import numpy as np
import pytest

import profiler
from splitcore.errors import InputError
from splitcore.profile import Profile
from splitplan.runtime import Client
from splitplan.runtime.choosing import Chooser, Way
from splitplan.runtime.replay import compare, replay
from splitplan.runtime.traces import Trace
from splitplan.runtime.ways import worth_using
from tests.servers import serving, wait_until


def trace_of(tmp_path, text, encoding="utf-8"):
    (tmp_path / "trace").write_bytes(text.encode(encoding))
    return Trace.load(tmp_path / "trace")


def test_a_mahimahi_trace_delivers_a_packet_for_each_line_and_repeats(tmp_path):
    stamps_ms = np.sort(np.random.default_rng(0).integers(1, 200, 150))
    trace = trace_of(tmp_path, "".join(f"{stamp}\n" for stamp in stamps_ms))
    laps_ms = np.concatenate([stamps_ms + lap * stamps_ms[-1] for lap in range(9)])
    for start_ms, packets in [(0, 1), (7, 20), (150, 150), (411, 333)]:
        wanted_ms = laps_ms[laps_ms > start_ms][packets - 1]
        assert wanted_ms - 1 < 1e3 * trace.arrival_s(start_ms / 1e3, 1500 * packets - 1e-3) <= wanted_ms


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("seconds,Mbit/s\n0,8\n2,0\n3,0.8\n", "utf-8"),
        ("Time (s);Uplink (Mbps)\r\n10;8\r\n12;0\r\n13;0,8\r\n", "utf-16"),
        ("# a drive\n0.0\t8\n2.0\t0\n3.0 0.8", "utf-8-sig"),
    ],
)
def test_a_table_of_rates(tmp_path, text, encoding):
    trace = trace_of(tmp_path, text, encoding)
    assert (trace.duration_s, trace.mean_mbps) == pytest.approx((4, 16.8 / 4))
    assert trace.arrival_s(1.5, 550_000) == pytest.approx(3.5)
    assert trace.arrival_s(3.5, 150_000) == pytest.approx(4.1)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "empty"),
        ("5\n7\n6\n", "line 3: time goes back"),
        ("5\n7.5\n", "line 2: expected a whole number"),
        ("0\n0\n", "lasts no time"),
        ("0,0\n1,0\n", "never carries"),
        ("s,mbps\n0,1\n0,2\n", "line 3: each time must be later"),
        ("s,mbps\n0,-1\n", "line 2: uplink_mbps"),
    ],
)
def test_a_bad_trace(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        trace_of(tmp_path, text)


def ways():
    """The input wins above 10.1 Mbit/s, the middle from there to 1.0, and below that the device."""
    return [Way("input", "x", 150_000, 0, 20, 300), Way("middle", "x", 20_000, 110, 13, 190), Way("all", None, 0, 300)]


def test_the_choice_follows_the_link_and_finds_its_way_back(tmp_path):
    trace = trace_of(tmp_path, "0,40\n20,4\n40,0.2\n60,4\n80,40\n")
    requests = replay(chosen := ways(), trace, rtt_ms=10)
    for phase, cut in enumerate(["input", "middle", "all", "middle", "input"]):
        assert {x.way.cut for x in requests if 20 * phase + 2 < x.started_s < 20 * phase + 19} == {cut}
    means = compare(requests, chosen, trace, 10)
    assert means.best_each_ms <= means.auto_ms < min(1.03 * means.best_each_ms, means.best_fixed_ms)
    assert max(x.latency_ms for x in requests) < 2 * 300


def test_a_rate_that_wavers_at_a_break_even_does_not_flap(tmp_path):
    rates = 10.1 * np.random.default_rng(0).uniform(0.93, 1.07, 300)
    requests = replay(ways(), trace_of(tmp_path, "".join(f"{at / 5},{x}\n" for at, x in enumerate(rates))), 10)
    assert sum(one.way is not other.way for one, other in pairwise(requests)) <= 4


def test_the_queue_and_the_round_trip_count_and_probes_are_small():
    chooser = Chooser(ways(), rtt_ms=10)
    chooser.sent(0, 150_000, 10 + 30, 0)
    assert (chooser.uplink_mbps, chooser.choose().cut) == (pytest.approx(40), "input")
    for _ in range(5):
        chooser.sent(1, 0, 10, queue_ms=500)
    assert chooser.choose().cut == "all"
    assert 1500 <= chooser.probe_bytes(2) <= 20_000 / 3
    for _ in range(12):
        chooser.sent(3, 0, 400, queue_ms=0)
    assert (chooser.rtt_ms, chooser.choose().cut) == (400, "all")


def test_small_uploads_do_not_stop_the_probes_and_a_bad_spell_is_forgotten():
    large, small = Way("input", "x", 150_000, 0, 20, 300), Way("late", "x", 100, 200, 5, 100)
    chooser = Chooser([large, small], rtt_ms=10)
    chooser.sent(0, 6000, 10 + 48, 0)
    assert chooser.choose() is small
    chooser.sent(0.9, 100, 11, 0)
    assert chooser.probe_bytes(1) > 1500
    chooser.sent(9, 20_000, 10 + 4, 0)
    large.server_ms = 500
    assert chooser.choose() is small
    for second in range(10, 20):
        chooser.sent(second, 0, 10, 0)
    assert chooser.choose() is large


def test_only_unbeaten_ways_within_the_drop_are_used():
    lossy = [
        {"name": "small", "upload_bytes": 20, "accuracy": 0.88},
        {"name": "fair", "upload_bytes": 60, "accuracy": 0.895},
    ]
    cuts = [("input", 0, 100, lossy), ("wide", 1, 400, []), ("narrow", 2, 50, []), ("end", 3, 0, [])]
    listed = [
        dict(zip(("name", "device_flops", "upload_bytes", "encodings"), x, strict=True), accuracy=0.9) for x in cuts
    ]
    profile = Profile.parse({"model": "m", "result_bytes": 4, "accuracy": 0.9, "cuts": listed})

    def names(*arguments, **keys):
        return [each.way.name for each in worth_using(profile, *arguments, **keys)]

    assert names(None) == ["input", "narrow", "end"]
    assert names(0.01) == ["fair", "narrow", "end"]
    assert names(0.05) == ["small", "end"]
    assert names(0.05, by_accuracy=True) == ["small", "fair", "input", "narrow", "end"]


def test_advise_replays_a_trace(cli, workdir):
    (workdir / "layers.csv").write_text("layer,time_ms,bytes\ninput,0,150000\na,11,20000\nb,19,40\n")
    (workdir / "link.csv").write_text("seconds,mbps\n0,80\n10,0.01\n")
    flags = "advise", "layers.csv", "--trace", "link.csv", "--device-slowdown", 10, "--interval-ms", 500
    found = json.loads(cli(*flags, "--json").out)["replay"]
    fast, slow = ([x for x in found["requests"] if start < x["started_s"] < start + 8] for start in (1, 11))
    assert {(x["cut"], round(x["latency_ms"])) for x in fast} == {("input", 15 + 30)}
    assert {(x["cut"], round(x["latency_ms"])) for x in slow} == {("b", 300)}
    assert len(found["requests"]) == 40
    assert "in hindsight" in cli(*flags, "--plot", "replay.svg").out
    assert (workdir / "replay.svg").exists()


def test_a_real_client_offloads_only_while_that_pays(tmp_path, monkeypatch):
    subject = profiler.load_model("nin")
    splitter = subject.splitter()
    (tmp_path / "dead.csv").write_text("0,0\n9999,1\n")
    monkeypatch.setattr("splitplan.runtime.client._RETRY_S", 0)
    with serving("nin") as server:
        with Client(splitter, "auto", server.address, slowdown=30, trace=tmp_path / "dead.csv", timeout_s=60) as client:
            assert subject.example.run(client.infer).cut == splitter.cuts[-1]
        with Client(splitter, "auto", server.address, slowdown=30, timeout_s=60) as client:
            wait_until(lambda: subject.example.run(client.infer).sent_bytes == 3072)
            server.kill()
            server.join()
            answer = subject.example.run(client.infer)
    assert answer.sent_bytes == 0
    np.testing.assert_allclose(answer.output, splitter.expected, rtol=1e-4, atol=1e-4)
