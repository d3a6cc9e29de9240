"""The choice for each request, and its replay."""

import json
import socket
from itertools import pairwise

import numpy as np
import pytest

import profiler
from splitcore.profile import Profile
from splitcore.split_option import OptionLimits, SplitOption
from splitcore.traces import Trace
from splitplan.client.selection import Selector
from splitplan.client.trace_replay import mean_ms, replay_auto, with_baselines
from splitplan.runtime import Client
from splitplan.runtime.candidates import pareto_options
from tests.servers import server_process, serving, wait_until


def trace_of(tmp_path, text):
    (tmp_path / "trace").write_text(text)
    return Trace.load(tmp_path / "trace")


def options():
    """The input wins above 10.1 Mbit/s, the middle from there to 1.0, and below that the device."""
    return [
        SplitOption("input", "x", 150_000, 0, 20, 300),
        SplitOption("middle", "x", 20_000, 110, 13, 190),
        SplitOption("all", None, 0, 300),
    ]


def test_the_choice_follows_the_link_and_comes_back(tmp_path):
    trace = trace_of(tmp_path, "0,40\n20,4\n40,0.2\n60,4\n80,40\n")
    requests = replay_auto(chosen := options(), trace, rtt_ms=10)
    for phase, cut in enumerate(["input", "middle", "all", "middle", "input"]):
        assert {x.option.cut for x in requests if 20 * phase + 2 < x.started_s < 20 * phase + 19} == {cut}
    replay = with_baselines(requests, chosen, trace, 10)
    assert (
        mean_ms(replay.best_each)
        <= mean_ms(replay.auto)
        < min(1.03 * mean_ms(replay.best_each), mean_ms(replay.best_fixed))
    )
    assert max(x.latency_ms for x in requests) < 2 * 300


def test_each_rival_keeps_its_own_clock(tmp_path):
    trace = trace_of(tmp_path, "0,40\n10,0\n20,40\n")
    replay = with_baselines(replay_auto(chosen := options(), trace, rtt_ms=10), chosen, trace, 10)
    # The input takes 30 + 10 + 20 ms in the 20 s that the link is up, and one request waits out the other 10 s.
    assert (replay.best_fixed[0].option.cut, len(replay.best_fixed)) == ("input", pytest.approx(20 / 0.06, abs=1))
    assert mean_ms(replay.best_fixed) == pytest.approx(30_000 / len(replay.best_fixed), rel=0.01)
    assert max(x.latency_ms for x in replay.best_fixed) == pytest.approx(10_050, abs=30)


def test_a_rate_that_wavers_at_a_break_even_does_not_flap(tmp_path):
    rates = 10.1 * np.random.default_rng(0).uniform(0.93, 1.07, 300)
    requests = replay_auto(options(), trace_of(tmp_path, "".join(f"{at / 5},{x}\n" for at, x in enumerate(rates))), 10)
    assert sum(one.option is not other.option for one, other in pairwise(requests)) <= 4


def test_the_queue_and_the_round_trip_count_and_probes_are_small():
    selector = Selector(options(), rtt_ms=10)
    selector.sent(0, 150_000, 10 + 30, 0)
    assert (selector.uplink_mbps, selector.choose().cut) == (pytest.approx(40), "input")
    for _ in range(5):
        selector.sent(1, 0, 10, queue_ms=500)
    assert selector.choose(9).cut == "all"
    assert 1500 <= selector.probe_bytes(2) <= 20_000 / 3
    for _ in range(12):
        selector.sent(3, 0, 400, queue_ms=0)
    assert (selector.rtt_ms, selector.choose().cut) == (400, "all")


def test_small_uploads_do_not_stop_the_probes_and_a_bad_spell_is_forgotten():
    large, small = SplitOption("input", "x", 150_000, 0, 20, 300), SplitOption("late", "x", 100, 200, 5, 100)
    selector = Selector([large, small], rtt_ms=10)
    selector.sent(0, 6000, 10 + 48, 0)
    assert selector.choose() is small
    selector.sent(0.9, 100, 11, 0)
    assert selector.probe_bytes(1) > 1500
    selector.sent(9, 20_000, 10 + 4, 0)
    large.edge_ms = 500
    assert selector.choose() is small
    for second in range(10, 20):
        selector.sent(second, 0, 10, 0)
    assert selector.choose() is large


def test_only_unbeaten_options_within_the_drop_are_used():
    lossy = [
        {"name": "small", "upload_bytes": 20, "accuracy": 0.88},
        {"name": "fair", "upload_bytes": 60, "accuracy": 0.895},
    ]
    cuts = [("input", 0, 100, lossy), ("wide", 1, 400, []), ("narrow", 2, 50, []), ("end", 3, 0, [])]
    listed = [
        dict(zip(("name", "device_flops", "upload_bytes", "encodings"), x, strict=True), accuracy=0.9) for x in cuts
    ]
    profile = Profile.parse({"model": "m", "result_bytes": 4, "accuracy": 0.9, "cuts": listed})

    def names(drop, **keys):
        return [x.codec.name if x.codec else x.cut for x in pareto_options(profile, OptionLimits(drop), **keys)]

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
    (tmp_path / "dead.csv").write_text("s,mbps\n0,0\n9999,1\n")
    monkeypatch.setattr("splitplan.client.fallback._RETRY_S", 0)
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


def test_a_client_that_starts_first_learns_its_servers_times(monkeypatch):
    subject = profiler.load_model("nin")
    monkeypatch.setattr("splitplan.client.fallback._RETRY_S", 0)
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        port = unheard.getsockname()[1]
        client = Client(subject.splitter(), "auto", f"127.0.0.1:{port}", timeout_s=60)
    client.options[0].edge_ms = guess_ms = 1e9
    with client, server_process(["serve", "nin", "--port", str(port), "--threads", "1"]):
        assert not client._session.limits
        wait_until(
            lambda: subject.example.run(client.infer) and client._session.limits and not client._fallback.must_greet
        )
        assert client.options[0].edge_ms < guess_ms / 1e5
