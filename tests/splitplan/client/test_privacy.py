"""A private client never sends its input. Every request that it makes is recorded."""

from itertools import count
from urllib.parse import parse_qs, urlsplit

import pytest
import torch
from torch import nn

import profiler
from optimizer import Device
from optimizer.fleets.queueing import FleetSimulation, SharedResources
from splitcore.errors import InputError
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
    return any(cut == "input" or SECRET.numpy().tobytes() in body for _, cut, body in requests)


def test_on_auto_no_request_holds_the_input(splitter, sent, tmp_path, monkeypatch):
    turns = count()  # so that every option is taken, whatever this machine's times
    monkeypatch.setattr(Selector, "choose", lambda self, now_s: self.options[next(turns) % len(self.options)])
    asleep = tmp_path / "asleep"
    with serving(MODEL, asleep=asleep) as server:
        with Client(splitter, "auto", server.address, slowdown=20, timeout_s=60) as client:
            wait_until(lambda: client.infer(SECRET) and any(SECRET.numpy().tobytes() in body for *_, body in sent))
        sent.clear()
        with Client(splitter, "auto", server.address, slowdown=20, timeout_s=60, keep_input_private=True) as client:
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
    profile.cuts[0].sends_input = False
    for private in (False, True):
        keys = {"profile": profile, "max_accuracy_drop": 1, "deadline_ms": 500, "keep_input_private": private}
        with Client(splitter, "auto", address, **keys) as client:
            assert any(option.cut == "input" for option in client.options) != private


@pytest.mark.parametrize("encoding", [None, "int8"])
def test_a_named_cut_that_sends_the_input_is_refused_before_any_request(splitter, address, sent, encoding):
    with pytest.raises(InputError, match="'input' is not among those that keep the input private"):
        Client(splitter, "input", address, encoding=encoding, keep_input_private=True)
    assert not sent
    with Client(splitter, "0", address, encoding=encoding, keep_input_private=True, timeout_s=60) as client:
        assert client.infer(SECRET).sent_bytes


def test_each_emulated_device_keeps_to_its_own_limit(splitter, address, sent, monkeypatch):
    for name, value in {"_SAMPLING_S": 1e-3, "_LOAD_S": 0.05, "_FEWEST_ROUNDS": 1}.items():
        monkeypatch.setattr(f"splitplan.client.batch_timing.{name}", value)
    tester = LoadTester(device_of(splitter, None), [((SECRET,), {})], Endpoint(address), 60)
    camera = {"frame_rate_hz": 10, "deadline_ms": 900, "slowdown": 50}
    private = Device(keep_input_private=True, **camera)
    (options,), server = tester.measure([private], silent)
    measured = tester.run(FleetSimulation(SharedResources(server, False), [private], 1), [options])
    assert measured.by_option
    assert not exposed(sent)
    both, _ = tester.measure([private, Device(**camera)], silent)
    assert [any(option.sends_input for option in own) for own in both] == [False, True]
    with pytest.raises(InputError, match="keep the input private"):
        tester.measure([Device(cut="input", keep_input_private=True, **camera)], silent)


@pytest.mark.slow
def test_a_private_bundle_has_the_best_of_the_other_cuts(splitter, address, sent, tmp_path):
    with pytest.raises(InputError, match="keep the input private"):
        write_bundle(splitter, tmp_path / "a", cuts=["input"], keep_input_private=True)
    bundle = write_bundle(splitter, tmp_path / "a", keep_input_private=True)
    assert [cut.name for cut in bundle.manifest.cuts] == ["0", "3"]
    with Client(bundle, "0", address, keep_input_private=True, timeout_s=60) as client:
        torch.testing.assert_close(torch.tensor(client.infer(SECRET.numpy()).output), splitter.expected)
    ordinary = write_bundle(splitter, tmp_path / "b", tail=False)
    for cut, cause in (("input", "keep the input private"), ("auto", "no cut within the limits")):
        with pytest.raises(InputError, match=cause):
            Client(ordinary, cut, address, keep_input_private=True)
    assert not exposed(sent)
