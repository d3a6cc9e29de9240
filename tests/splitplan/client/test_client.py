"""Client and server as two processes on loopback."""

import copy
import http.client
import io
import json
import os
import re
import subprocess
import sys
import zlib
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import closing, redirect_stdout
from functools import cache

import numpy as np
import pytest
import torch

import profiler
from profiler.encodings.packers import PicturePacker
from profiler.inputs.images import synthetic_images
from splitplan.client.connection import Connection, Endpoint, Unavailable
from splitplan.runtime import Client, protocol, serialization
from tests.helpers import FIXTURES
from tests.profiler.nets import Net
from tests.servers import service_of, serving

IMAGES = synthetic_images((3, 32, 32), 64)


@pytest.fixture(scope="module")
def nin_server():
    with serving("nin") as process:
        yield process.address


@cache
def device(model="nin"):
    subject = profiler.load_model(model)
    subject.model.eval()
    return subject, subject.splitter()


def checked_answer(client, index, model="nin"):
    subject = device(model)[0]
    example = subject.with_image(IMAGES, index)
    answer = example.run(client.infer)
    with torch.no_grad():
        torch.testing.assert_close(answer.output, example.run(subject.model), rtol=1e-4, atol=1e-4)
        assert not torch.allclose(answer.output, subject.with_image(IMAGES, index - 1).run(subject.model), atol=1e-3)
    return answer


def check_every_cut(model, address):
    splitter = device(model)[1]
    for index, cut in enumerate(splitter.cuts):
        with Client(splitter, cut, address, timeout_s=60) as client:
            answer = checked_answer(client, index, model)
        assert answer.fallback is None
        assert (answer.sent_bytes > 0) == (cut != splitter.cuts[-1])


@pytest.mark.parametrize("model", ["yolov2-tiny", "vgg16"])
@pytest.mark.slow
def test_every_cut_gives_the_unsplit_output(model):
    with serving(model, "--cached-tails", "2") as server:
        check_every_cut(model, server.address)


def test_every_cut_of_nin(nin_server):
    check_every_cut("nin", nin_server)


def test_sixteen_clients_at_once(nin_server):
    splitter = device()[1]
    clients = [Client(splitter, splitter.cuts[index % 12], nin_server, timeout_s=120) for index in range(16)]

    def work(index):
        with clients[index] as client:
            return [checked_answer(client, 4 * index + step).fallback for step in range(4)]

    with ThreadPoolExecutor(16) as pool:
        assert list(pool.map(work, range(16))) == [[None] * 4] * 16


def test_the_upload_is_encoded_and_paced(nin_server):
    subject, splitter = device()
    with Client(splitter, "pool2", nin_server, encoding="int8", uplink_mbps=1) as client:
        answer = subject.example.run(client.infer)
    assert answer.sent_bytes == 192 * 8 * 8 + 8
    assert answer.transfer_ms >= answer.sent_bytes * 8e-3
    torch.testing.assert_close(answer.output, splitter.expected, rtol=0.05, atol=0.05)


def test_a_stalled_dead_or_absent_server_costs_no_answer(monkeypatch, tmp_path):
    monkeypatch.setattr("splitplan.client.fallback._RETRY_S", 0)
    splitter = device()[1]
    waits_s = []

    def noting(futures, timeout_s):
        waits_s[:] = [timeout_s]
        return wait(futures, timeout_s)

    monkeypatch.setattr("splitplan.client.hedging.wait", noting)
    asleep = tmp_path / "asleep"
    with serving("nin", "--token", "secret", asleep=asleep) as server:
        with pytest.raises(profiler.InputError, match="refused the token"):
            Client(splitter, "pool1", server.address, token="wrong")
        with Client(splitter, "pool1", server.address, token="secret", timeout_s=3) as client:
            assert checked_answer(client, 0).fallback is None
            asleep.touch()
            stalled = checked_answer(client, 1)
            assert "no answer within" in stalled.fallback
            assert 1.5 <= sum(waits_s) < 3  # what it asked for, not what the clock showed
            asleep.unlink()
            assert checked_answer(client, 2).fallback is None
            server.kill()
            server.join()
            assert all(checked_answer(client, index).fallback for index in range(3, 6))
    with Client(splitter, "pool1", server.address) as client:
        assert "refused" in checked_answer(client, 6).fallback


def test_other_weights_are_an_error(nin_server):
    subject = profiler.load_model("nin")
    subject.model.conv9.bias.data[0] += 1e-3
    with pytest.raises(profiler.InputError, match="serves another model"):
        Client(subject.splitter(), "pool1", nin_server)


def test_the_fingerprint_covers_the_branch_not_taken():
    def fingerprint(factor):
        torch.manual_seed(0)
        model = Net(
            lambda net, x: net.a(x) if x.sum() > 0 else net.a(x) * net.factor, a=torch.nn.Linear(2, 2), factor=factor
        )
        return serialization.fingerprint(profiler.Splitter(model, torch.ones(1, 2)))

    assert fingerprint(2.0) == fingerprint(2.0) != fingerprint(3.0)


GOOD = serialization.pack([torch.zeros(1, 10, 8, 8)])


def picture(side, change=bytes):
    """A stream that the checksum does not give away."""
    body = PicturePacker("webp", 90).pack([np.zeros((1, 3, side, side), np.uint8)]) + b"\0"
    stream = change(body + zlib.crc32(body, zlib.crc32(b"webp-90")).to_bytes(4, "little"))
    return {
        "body": serialization.pack([torch.tensor(list(stream), dtype=torch.uint8)]),
        "cut": "input&encoding=webp-90",
    }


def post(address, body, cut="conv9", length=None, fingerprint=None):
    connection = http.client.HTTPConnection(address, timeout=60)
    headers = {protocol.FINGERPRINT_HEADER: fingerprint or serialization.fingerprint(device()[1])}
    headers["Content-Length"] = str(length or len(body))
    connection.request("POST", f"{protocol.TAIL_PATH}?cut={cut}", body, headers)
    return closing(connection)


def reply_to(*args, **keys):
    with post(*args, **keys) as connection:
        response = connection.getresponse()
        return response.status, response.read()


@pytest.mark.parametrize(
    ("request_", "status", "reason"),
    [
        ({"body": b"", "length": 10**10}, 413, b"at most"),
        ({"body": GOOD[:-9]}, 400, b"not whole safetensors"),
        ({"body": GOOD[:-9], "length": len(GOOD)}, 408, b"stopped after"),
        ({"body": serialization.pack([torch.zeros(1, 10, 8, 7)])}, 400, b"[1, 10, 8, 7]"),
        ({"body": serialization.pack([torch.zeros(1, 10, 8, 8).int()])}, 400, b"int32"),
        ({"body": GOOD, "cut": "conv99"}, 400, b"unknown cut"),
        ({"body": GOOD, "fingerprint": "0"}, 409, b"mismatch"),
        (picture(2000), 400, b"2000x2000 pixels, not 32x32"),
        (picture(32, lambda stream: stream[1:]), 400, b"checksum is wrong"),
        (picture(32, lambda stream: stream * 1000), 413, b"at most"),
    ],
    ids=range(10),
)
def test_a_bad_request_is_refused_and_the_server_carries_on(nin_server, request_, status, reason):
    found, text = reply_to(nin_server, **request_)
    assert (found, reason in text) == (status, True)
    assert reply_to(nin_server, GOOD)[0] == 200


def test_the_queue_is_bounded():
    with serving("nin", "--queue", "1") as server, post(server.address, GOOD[:9], length=len(GOOD)):
        assert 503 in (reply_to(server.address, GOOD)[0] for _ in range(20))


def test_the_cache_of_tails_is_bounded():
    service = service_of(device()[1], cached_tails=2, batch=1)
    tails = {cut: service.tails.prepared((cut, "float32")) for cut in device()[1].cuts[:-1]}
    still_kept = [service.tails.prepared((cut, "float32")) is tail for cut, tail in reversed(tails.items())]
    assert still_kept == [True] * 2 + [False] * (len(tails) - 2)


def test_run_follows_a_plan(cli, workdir, nin_server):
    def run(status=0, **changes):
        plan = json.loads((FIXTURES / "plan.json").read_text())
        plan["encodings"] = changes.pop("encodings", plan["encodings"])
        next(user for user in plan["users"] if user["id"] == "Zoë").update(changes)
        (workdir / "plan.json").write_text(json.dumps(plan))
        flags = "--server", nin_server, "--plan", "plan.json", "--user", "Zoë", "--json"
        return cli("run", "nin", *flags, status=status)

    def sent(**changes):
        record = json.loads(run(**changes).out)
        assert record["predicted"].keys() == record["measured"].keys()
        return record["cut"], [result["sent_bytes"] for result in record["results"]]

    assert sent() == ("input", [3072] * 10)
    assert sent(cut="pool2", encodings={"nin": "int8"}) == ("pool2", [192 * 8 * 8 + 8] * 10)
    assert sent(cut="pool2", encodings={"nin": "int8"}, encoding="float16") == ("pool2", [192 * 8 * 8 * 2] * 10)
    assert "--leakage --encoded-cut pool2" in run(2, cut="pool2", max_leakage=0.5).err


@pytest.mark.parametrize("timeout_s", [0.05, 0.3])
def test_a_device_too_slow_to_finish_in_time_asks_the_server(nin_server, timeout_s):
    with Client(device()[1], "input", nin_server, timeout_s=60, slowdown=1000) as client:
        client._timeout_s = timeout_s  # the greeting needs longer
        answer = checked_answer(client, 0)
    assert (answer.fallback, answer.sent_bytes) == (None, 3072)


@pytest.mark.slow
def test_untrained_weights_are_the_same_on_another_kind_of_processor():
    code = """
import hashlib, profiler
for name in "nin", "torchvision:swin_t", "torchvision:squeezenet1_1":
    weights = profiler.load_model(name).model.parameters()
    print(hashlib.sha256(b"".join(each.detach().numpy().tobytes() for each in weights)).hexdigest())
"""
    plain = os.environ | {"ATEN_CPU_CAPABILITY": "default"}
    theirs = subprocess.check_output([sys.executable, "-c", code], env=plain, text=True)
    with redirect_stdout(io.StringIO()) as ours:
        exec(code, {})
    assert ours.getvalue() == theirs
    weight = device()[0].model.conv4.weight
    assert weight.std().item() == pytest.approx((2 / weight[0].numel()) ** 0.5, rel=0.01)


@pytest.mark.parametrize(
    "values",
    [[(2, 3), (2, 4)], [[2, 3], [2, 4]], [{0: 2, 1: 3}, {0: 2, 1: 4}], [np.array([2, 3]), np.array([2, 4])]],
    ids=lambda values: type(values[0]).__name__,
)
def test_settings_cover_attributes_that_hold_several_values(values):
    def settings(factors):
        model = Net(lambda net, x: x * int(net.factors[0]) if x.sum() > 0 else x * int(net.factors[1]), factors=factors)
        return serialization.settings(profiler.Splitter(model, torch.ones(1, 2)))

    assert settings(values[0]) == settings(copy.deepcopy(values[0])) != settings(values[1])


def test_other_settings_are_an_error(nin_server, monkeypatch):
    monkeypatch.setattr(serialization, "settings", lambda splitter: "other")
    with pytest.raises(profiler.InputError, match="other attributes"):
        Client(device()[1], "pool1", nin_server)


def test_the_fingerprint_covers_a_sparse_buffer():
    def fingerprint(matrix):
        model = Net(lambda net, x: x * 2 if x.sum() > 0 else torch.sparse.mm(net.edges, x))
        model.register_buffer("edges", matrix.to_sparse())
        return serialization.fingerprint(profiler.Splitter(model, torch.ones(2, 2)))

    assert fingerprint(torch.eye(2)) == fingerprint(torch.eye(2)) != fingerprint(torch.eye(2).flip(0))


@pytest.mark.parametrize(
    ("address", "wanted"),
    [
        ("http://[fd00::1:81]", ("fd00::1:81", 80)),
        ("https://[fd00::a]", ("fd00::a", 443)),
        ("[fd00::1]:9", ("fd00::1", 9)),
    ],
)
def test_an_ipv6_address_keeps_its_last_group(monkeypatch, address, wanted):
    def refuse(connection):
        raise OSError(repr((connection.host, connection.port)))

    for kind in (http.client.HTTPConnection, http.client.HTTPSConnection):
        monkeypatch.setattr(kind, "connect", refuse)
    with pytest.raises(Unavailable, match=re.escape(repr(wanted))):
        Connection(Endpoint(address, insecure=address.startswith("http:"))).request("/", 60)


FORKING = """
import os, sys, torch, profiler
from splitplan.runtime import Client

torch.set_num_threads(2)
subject = profiler.load_model("nin")
with Client(subject.splitter(), "pool2", sys.argv[1], timeout_s=30) as client:
    expected = subject.example.run(client.infer).output
    child = os.fork()
    for _ in range(5):
        answer = subject.example.run(client.infer)
        assert answer.fallback is None and answer.output.allclose(expected, atol=1e-5), answer.fallback
    if child:
        assert os.waitpid(child, 0)[1] == 0 and subject.example.run(client.infer).fallback is None
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork here")
@pytest.mark.slow
def test_a_forked_child_and_its_parent_both_go_on(nin_server):
    subprocess.run([sys.executable, "-c", FORKING, nin_server], check=True, timeout=120)
