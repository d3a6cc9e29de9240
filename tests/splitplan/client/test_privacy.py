"""A private client sends nothing that leaks more than its limit. Every request that it makes is recorded."""

from itertools import count
from urllib.parse import parse_qs, urlsplit

import pytest
import torch
from torch import nn

import profiler
from optimizer import Device
from optimizer.fleets.queueing import FleetSimulation, SharedResources
from optimizer.fleets.schema import PlannedDevice
from profiler.bottlenecks.bottleneck import fingerprint
from splitcore.errors import InputError, InputWarning
from splitcore.progress import silent
from splitplan.client.client import device_of
from splitplan.client.connection import Connection, Endpoint
from splitplan.client.fallback import OUTRUN
from splitplan.client.load_test import LoadTester
from splitplan.client.selection import Selector
from splitplan.runtime import Client, protocol, write_bundle
from tests.servers import serving, wait_until

MODEL = f"{__file__}:widening"
SECRET = torch.linspace(1, 2, 8)[None]


def widening():
    """Its input is the least to send."""
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(8, 16), nn.Linear(16, 1024), nn.Linear(1024, 1024), nn.Linear(1024, 2)), SECRET


@pytest.fixture(scope="module")
def splitter():
    return profiler.Splitter(*widening())


@pytest.fixture
def measured(splitter):
    """The first layer gives the input away, and the second does not. The third was not measured."""
    profile = profiler.profile(*widening(), timing=False)
    profile.fingerprint = fingerprint(splitter.network)
    for cut, ssim in zip(profile.cuts, (1, 0.9, 0.4), strict=False):
        cut.leakage = {"ssim": ssim}
    return profile


@pytest.fixture(scope="module")
def address():
    with serving(MODEL) as server:
        yield server.address


@pytest.fixture
def sent(monkeypatch):
    """The route, the cut and the body of every request."""
    requests, exchange = [], Connection._exchange

    def recording(link, held, connection, request):
        url = urlsplit(request.path)
        requests.append((url.path, parse_qs(url.query).get("cut", [None])[0], request.body or b""))
        return exchange(link, held, connection, request)

    monkeypatch.setattr(Connection, "_exchange", recording)
    return requests


def exposed(requests):
    return any(cut not in (None, "1") or SECRET.numpy().tobytes() in body for _, cut, body in requests)


def test_on_auto_no_request_is_at_a_barred_cut(splitter, measured, sent, tmp_path, monkeypatch):
    turns = count()  # so that every option is taken, whatever this machine's times
    monkeypatch.setattr(Selector, "choose", lambda self, now_s: self.options[next(turns) % len(self.options)])
    asleep = tmp_path / "asleep"
    with serving(MODEL, asleep=asleep) as server:
        with Client(splitter, "auto", server.address, slowdown=20, timeout_s=60) as client:
            wait_until(lambda: client.infer(SECRET) and any(SECRET.numpy().tobytes() in body for *_, body in sent))
        sent.clear()
        keys = {"profile": measured, "keep_input_private": True}
        with Client(splitter, "auto", server.address, slowdown=20, timeout_s=60, **keys) as client:
            wait_until(lambda: client.infer(SECRET) and any(path == protocol.TAIL_PATH for path, *_ in sent))
            answers = list(client.stream([SECRET] * 3))
            asleep.touch()
            wait_until(lambda: client.infer(SECRET).fallback == OUTRUN)
            server.kill()
            server.join()
            answers += [client.infer(SECRET) for _ in range(3)]
    assert {path for path, _, _ in sent} == {protocol.MODEL_PATH, protocol.PROBE_PATH, protocol.TAIL_PATH}
    assert not exposed(sent)
    assert not any(any(body) for path, _, body in sent if path == protocol.PROBE_PATH)
    for answer in answers:
        torch.testing.assert_close(answer.output, splitter.expected)


def test_neither_an_encoding_nor_a_wrong_profile_lets_the_input_out(splitter, address):
    profile = profiler.profile(*widening(), encodings=["int8"], encoded_cuts=["input"], inputs=torch.rand(20, 8))
    profile.cuts[0].sends_input, profile.cuts[0].leakage = False, {"ssim": 0}
    for private in (False, True):
        keys = {"profile": profile, "max_accuracy_drop": 1, "deadline_ms": 500, "keep_input_private": private}
        with Client(splitter, "auto", address, **keys) as client:
            assert any(option.cut == "input" for option in client.options) != private


@pytest.mark.parametrize(
    ("cut", "encoding", "cause"),
    [
        ("input", None, "it sends the input"),
        ("0", None, "SSIM of 0.9"),
        ("1", "int8", "profile MODEL --data DIR --leakage --encoded-cut 1"),
        ("2", None, "leakage is not known"),
    ],
)
def test_a_barred_cut_is_refused_before_any_request(splitter, measured, address, sent, cut, encoding, cause):
    with pytest.raises(InputError, match=cause):
        Client(splitter, cut, address, encoding=encoding, profile=measured, keep_input_private=True)
    assert not sent


def test_a_leakage_holds_only_for_its_weights(splitter, measured, address):
    with Client(splitter, "0", address, profile=measured, max_leakage=0.9, timeout_s=60) as client:
        assert client.infer(SECRET).sent_bytes
    model, example = widening()
    model[0].weight.data *= 2
    with pytest.raises(InputError, match="other weights"):
        Client(profiler.Splitter(model, example), "0", address, profile=measured, max_leakage=0.9)


def test_with_nothing_measured_it_stays_on_the_device(splitter, address, sent):
    with pytest.warns(InputWarning, match="profile MODEL --data DIR --leakage"):
        client = Client(splitter, "auto", address, slowdown=20, keep_input_private=True)
    with client:
        assert [client.infer(SECRET).encoding for _ in range(3)] == [None] * 3
    assert not any(cut or any(body) for _, cut, body in sent)


def test_each_emulated_device_keeps_to_its_own_limit(splitter, measured, address, sent, monkeypatch):
    for name, value in {"_SAMPLING_S": 1e-3, "_LOAD_S": 0.05, "_FEWEST_ROUNDS": 1}.items():
        monkeypatch.setattr(f"splitplan.client.batch_timing.{name}", value)
    tester = LoadTester(device_of(splitter, measured), [((SECRET,), {})], Endpoint(address), 60)
    camera = {"frame_rate_hz": 10, "deadline_ms": 900, "slowdown": 50}
    private = Device(keep_input_private=True, **camera)
    (options,), server = tester.measure([private], silent)
    outcomes = tester.run(FleetSimulation(SharedResources(server, False), [private], 1), [options])
    assert outcomes.by_option
    assert not exposed(sent)
    both, _ = tester.measure([private, Device(**camera)], silent)
    assert [any(option.sends_input for option in own) for own in both] == [False, True]
    with pytest.raises(InputError, match=r"max_leakage = 0\.8 bars the cut '0'"):
        tester.measure([Device(cut="0", max_leakage=0.8, **camera)], silent)
    planned = PlannedDevice(id="a", cut="0", encoding="float32", device_ms=1, frame_rate_hz=1, deadline_ms=9)
    tester.check_limits([planned])
    with pytest.raises(InputError, match=r"device 'a': max_leakage = 0\.5 bars"):
        tester.check_limits([planned.model_copy(update={"leakage": 0.1, "max_leakage": 0.5})])


@pytest.mark.slow
def test_a_private_bundle_holds_and_sends_nothing_above_its_limit(splitter, measured, address, sent, tmp_path):
    with pytest.raises(InputError, match="--leakage"):
        write_bundle(splitter, tmp_path / "a", keep_input_private=True)
    with pytest.raises(InputError, match=r"SSIM of 0\.9"):
        write_bundle(splitter, tmp_path / "a", profile=measured, cuts=["0"], keep_input_private=True)
    ordinary = write_bundle(splitter, tmp_path / "b", profile=measured, tail=False)
    with Client(ordinary, "auto", address, keep_input_private=True) as client:
        assert [option.cut for option in client.options] == ["1"]
    with pytest.raises(InputError, match="no cut within the limits"):
        Client(ordinary, "auto", address, max_leakage=0.3)
    # Only an encoding is safe there, so the cut's own must not come along with it.
    measured.accuracy, cut = 1, measured.cuts[2]
    for each in measured.cuts:
        each.accuracy = 1
    cut.encodings = [{"name": "float16", "upload_bytes": 2048, "accuracy": 1, "leakage": {"ssim": 0.2}}]
    bundle = write_bundle(splitter, tmp_path / "a", profile=measured, max_leakage=0.3)
    assert {x.name: [each.encoding for each in x.codings] for x in bundle.manifest.cuts} == {"1": ["float16"], "3": []}
    with Client(bundle, "auto", address, max_accuracy_drop=0.01) as client:
        assert [option.key for option in client.options] == [("1", "float16"), ("3", None)]
    with Client(bundle, "1", address, timeout_s=60) as client:
        found = torch.tensor(client.infer(SECRET.numpy()).output)
    torch.testing.assert_close(found, splitter.expected, atol=1e-3, rtol=0)
    assert not exposed(sent)
