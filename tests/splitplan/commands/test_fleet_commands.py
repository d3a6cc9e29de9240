"""`profile --batches`, `advise --devices` and `loadtest`, as a user chains them."""

import json
import shutil

import pytest
import torch
from torch import nn

from optimizer.fleets.schema import SharedServer
from splitcore.errors import InputError
from splitplan.commands.loadtest import _as_started
from tests.helpers import FIXTURES
from tests.optimizer.fleets.test_fleets import brief_replays, profile  # noqa: F401
from tests.servers import serving

MODEL = f"{__file__}:stack"
CAMERAS = "--frame-rate-hz", 4, "--deadline-ms", 900, "--uplink-mbps", 10


def stack():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(8, 64), nn.Linear(64, 4), nn.Linear(4, 64), nn.Linear(64, 2)), torch.randn(1, 8)


@pytest.fixture(autouse=True)
def brief_batches(monkeypatch):
    for name, value in {"_SAMPLING_S": 1e-3, "_LOAD_S": 0.05, "_FEWEST_ROUNDS": 1}.items():
        monkeypatch.setattr(f"splitplan.client.batch_timing.{name}", value)


def test_advice_for_a_number_and_for_a_table(cli, workdir):
    profile().save("p.json")
    flags = "--frame-rate-hz", 2, "--deadline-ms", 400, "--uplink-mbps", 40, "--device-slowdown", 11
    shown = json.loads(cli("advise", "p.json", *flags, "--devices", 20, "--on-time", "95%", "--json").out)
    assert shown == json.loads((workdir / "results" / "fleet.json").read_text())
    assert (len(shown["fleet"]["devices"]), shown["fleet"]["on_time"]) == (20, 0.95)
    assert (workdir / "results" / "advice.png").exists()
    (workdir / "d.csv").write_text("id,count,slowdown\n=gate,2,\nvan,1,0.5\n")
    text = cli("advise", "p.json", *flags, "--devices", "d.csv").out
    assert all(words in text for words in ("3 devices: 100.0% on time", "=gate-1 ... =gate-2", "all on the device"))


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("advise p.json --uplink-mbps 1 --devices 3", "needs --frame-rate-hz and --deadline-ms"),
        ("advise p.json --uplink-mbps 1 --deadline-ms 3", "no split option meets the limits"),
        ("advise p.json --devices 3 --frame-rate-hz 1 --deadline-ms 9", "has no link"),
        ("advise p.json --uplink-mbps 1 --devices 0 --frame-rate-hz 1 --deadline-ms 9", "count"),
        ("advise p.json --uplink-mbps 1 --devices 3 --frame-rate-hz 1 --deadline-ms 9 --on-time 99", "0.99 or 99%"),
        ("advise p.json --uplink-mbps 1 --devices 3 --max-latency-ms 9", "--max-latency-ms does not apply"),
        ("advise p.json --uplink-mbps 1 --devices absent.csv", "absent.csv"),
        ("advise p.json --uplink-mbps 1 --devices 3 --frame-rate-hz 1 --deadline-ms 9 --servers 0", "from 1 to"),
        ("serve nin --port 0 --engine tensorrt", "engine"),
        ("serve nin --port 0 --old-token x", "beside a new one"),
        ("serve nin --port 0 --plan plan.json", "a network's plan"),
        ("profile nin --batches 4 --no-timing", "--no-timing"),
        ("advise p.json --uplink-mbps 1 --shared-uplink", "--shared-uplink needs --devices"),
        ("advise p.json --uplink-mbps 1 --interval-ms 5", "--interval-ms needs --trace"),
        ("run nin --server 127.0.0.1:1 --cut input --seconds 3", "No such option"),
        ("run nin --server 127.0.0.1:1 --devices 3", "No such option"),
        ("run nin --server 127.0.0.1:1 --plan fleet.json", "use `splitplan loadtest`"),
        ("run nin --server 127.0.0.1:1 --plan plan.json", "--plan PLAN with --user ID"),
        ("run nin --server 127.0.0.1:1 --plan fleet.json --user 1 --cut input", "give either --cut"),
        ("run nin --server 127.0.0.1:1 --cut input --user 1", "give either --cut"),
        ("loadtest nin --server 127.0.0.1:1", "or --devices N"),
        ("loadtest nin --server 127.0.0.1:1 --plan plan.json --devices 3", "a network's plan"),
        ("loadtest nin --server 127.0.0.1:1 --devices 3 --backlog 2", "No such option"),
        ("loadtest nin --server 127.0.0.1:1 --plan fleet.json --devices d.csv", "a number from 1 to"),
        ("loadtest nin --server 127.0.0.1:1 --plan fleet.json --cut input", "--cut is settled by fleet.json"),
        ("loadtest nin --server 127.0.0.1:1 --plan fleet.json --max-accuracy-drop 0", "--max-accuracy-drop is settled"),
        ("loadtest nin --server 127.0.0.1:1 --plan fleet.json --keep-input-private", "--keep-input-private is settled"),
    ],
)
def test_bad_flags(cli, workdir, words, cause):
    shutil.copy(FIXTURES.parent / "format-2" / "fleet.json", workdir)
    profile().save("p.json")
    assert cause in cli(*words.split(), status=2).err


@pytest.mark.slow
def test_from_a_profile_to_a_fleet_on_a_real_server(cli, workdir):
    made = json.loads(cli("profile", MODEL, "--batches", 3, "--threads", 1, "--out", "p.json", "--json").out)
    timed = {cut["name"]: cut["batches"] for cut in made["cuts"] if cut["batches"]}
    assert {"input", "1"} <= timed.keys()
    assert all(batches["sizes"] == [1, 2, 3] and batches["handling_ms"] > 0 for batches in timed.values())
    (workdir / "three.csv").write_text("count,cut\n3,input\n")  # or so small a model would stay on the devices
    cli("advise", "p.json", *CAMERAS, "--devices", "three.csv", "--batch", 3, "--device-slowdown", 500, "--rtt-ms", 50)
    planned = json.loads((workdir / "results" / "fleet.json").read_text())["fleet"]["devices"][1]
    with serving(MODEL) as server:
        words = MODEL, "--server", server.address, "--json", "--plan", "results/fleet.json"
        done = cli("loadtest", *words, "--devices", 5, "--seconds", 2)
        played = json.loads(done.out)
        assert (played["requests"], len(played["devices"]), played["predicted"]["on_time_share"]) == (5 * 4, 5, 1)
        plan = (workdir / "results" / "fleet.json").read_text()
        (workdir / "other.json").write_text(plan.replace('"engine": "torch"', '"engine": "onnxruntime"'))
        for command in (
            ("loadtest", *words[:-1]),
            ("run", "--user", 2, *words[:-1]),
            ("serve", MODEL, "--engine", "torch", "--port", 0, "--plan"),
        ):
            assert "times of onnxruntime, and the server runs torch" in cli(*command, "other.json", status=2).err
        one = json.loads(cli("run", *words, "--user", 2, "--backlog", 2).out)
        assert (one["cut"], one["deadline_ms"], len(one["results"])) == (planned["cut"], 900, 10)


def test_a_load_test_predicts_for_the_server_as_it_was_started():
    assert _as_started(SharedServer(batch=3), {"workers": 1, "batch": 8, "queue": 5}) == SharedServer(batch=8, queue=5)
    with pytest.raises(InputError, match="for --workers 1, and the server has 2"):
        _as_started(SharedServer(), {"workers": 2, "batch": 16, "queue": 64})


@pytest.mark.parametrize("cut", [(), ("--cut", "auto"), ("--cut", "1", "--shared-uplink")], ids=str)
@pytest.mark.slow
def test_a_fleet_needs_no_plan(cli, cut):
    with serving(MODEL) as server:
        words = "loadtest", MODEL, "--server", server.address, "--devices", 2, *CAMERAS, "--seconds", 2, *cut
        played = json.loads(cli(*words, "--json").out)
        assert played["requests"] == sum(each["requests"] for each in played["ways"]) == 2 * 4
        assert "1" not in cut or [each["cut"] for each in played["ways"]] == ["1"]
    assert "needs a running `splitplan serve`" in cli(*words, status=2).err


def test_a_load_test_sends_no_noise_through_a_codec(cli):
    with serving(MODEL) as server:
        words = "loadtest", MODEL, "--server", server.address, "--devices", 2, *CAMERAS, "--cut", 1
        assert "with --data or --inputs" in cli(*words, "--encoding", "int8-zstd", status=2).err


def test_run_keeps_the_input_private(cli):
    with serving(MODEL) as server:
        words = "run", MODEL, "--server", server.address, "--keep-input-private", "--json", "--cut"
        assert "private" in cli(*words, "input", status=2).err
        assert {each["cut"] for each in json.loads(cli(*words, "auto").out)["results"]} == {"3"}
        assert "--leakage --encoded-cut 1" in cli(*words, "1", status=2).err


def test_a_stalled_server_and_a_slow_machine_are_told(cli, tmp_path, monkeypatch):
    monkeypatch.setattr("splitplan.client.load_test._LAG_OF_THE_DEADLINE", 0)
    monkeypatch.setattr("splitplan.client.load_test._LEAST_LAG_S", 0)
    asleep = tmp_path / "asleep"
    monkeypatch.setattr("splitplan.client.session.Session.start_trace_at", lambda *_: asleep.touch())
    with serving(MODEL, asleep=asleep) as server:
        flags = "--devices", 2, "--frame-rate-hz", 10, "--deadline-ms", 100, "--seconds", 1, "--cut", "input"
        done = cli("loadtest", MODEL, "--server", server.address, *flags)
    assert "0.0% of 10 requests on time" in done.out
    assert "could not keep the schedule" in done.err
