"""Idle connections, stalled uploads, bad inputs and impatient clients."""

import asyncio
import resource
import socket
import threading
import time
from contextlib import ExitStack, closing, suppress

import pytest
import torch
from aiohttp import web
from aiohttp.test_utils import TestClient, TestServer
from torch import nn

import profiler
from splitplan.client.connection import Connection, Endpoint
from splitplan.runtime import Client, serialization
from splitplan.runtime import protocol as routes
from splitplan.runtime.protocol import allow_open_files
from splitplan.server import listener as connections
from splitplan.server import tails
from splitplan.server.certificates import identity_for
from splitplan.server.listener import listen
from tests.servers import service_of, serving, wait_until
from tests.splitplan.client.test_deadlines import accepted, assert_right, begin, server, splitter, stalled  # noqa: F401
from tests.splitplan.runtime.test_security import new_certificate
from tests.splitplan.server.test_batching import Caller, reply, tokens


@pytest.fixture(params=["plain", "tls"])
def identity(request, tmp_path):
    return identity_for(True, *new_certificate(tmp_path), False) if request.param == "tls" else None


def is_closed(sock):
    sock.settimeout(60)
    with suppress(ConnectionError):
        while sock.recv(4096):
            pass
    return True


def test_the_longest_idle_connection_makes_room_but_none_that_is_being_answered(monkeypatch, identity):
    monkeypatch.setattr(connections, "_MOST_IDLE", 3)
    begun, may_end = threading.Event(), threading.Event()

    async def slow(request):
        begun.set()
        await asyncio.to_thread(may_end.wait, 60)
        return web.Response(text="whole")

    def visit(address):
        endpoint = Endpoint(f"127.0.0.1:{address[1]}", certificate=identity and identity.certificate)
        with ExitStack() as stack:
            stack.callback(may_end.set)
            busy, late = (stack.enter_context(closing(Connection(endpoint))) for _ in range(2))
            asked = busy.start("/", 60)
            assert begun.wait(60)
            answered = stack.enter_context(closing(endpoint.connect(60)))
            answered.request("GET", "/absent")
            answered.getresponse().read()
            idle = [answered.sock, *(stack.enter_context(socket.create_connection(address)) for _ in range(5))]
            idle[2].sendall(b"\x16\x03\x01" if identity else b"GET / HTTP/1.1\r\nHo")
            assert all(map(is_closed, idle[:3]))
            may_end.set()
            return asked.result().body, late.request("/", 60).body

    async def main():
        with listen("127.0.0.1", 0, None) as listener:
            application = web.Application(middlewares=[listener.keep_while_answering])
            application.add_routes([web.get("/", slow)])
            await (runner := web.AppRunner(application, handler_cancellation=True)).setup()
            await web.SockSite(runner, listener, ssl_context=identity and identity.context).start()
            try:
                return await asyncio.to_thread(visit, listener.getsockname())
            finally:
                await runner.cleanup()

    assert asyncio.run(main()) == (b"whole", b"whole")


@pytest.mark.parametrize(("hard", "allowed"), [(resource.RLIM_INFINITY, 8000), (9000, 8000), (2000, 2000)])
def test_the_soft_limit_on_files_is_raised_as_far_as_it_may_be(monkeypatch, hard, allowed):
    asked = []
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (1024, hard))
    monkeypatch.setattr(resource, "setrlimit", lambda kind, limits: asked.append(limits))
    assert (allow_open_files(8000), allow_open_files(500), asked) == (allowed, 500, [(allowed, hard)])


def test_a_device_gives_up_a_place_that_an_unfinished_upload_holds(server):  # noqa: F811
    weak, body = Caller(server.address), serialization.pack([tokens(1)])
    weak.headers[routes.DEVICE_HEADER], fingerprint, uploads = "weak", serialization.fingerprint(splitter()), []
    for held in range(1, 7):
        uploads.append(weak.begin(body, fingerprint, sent_bytes=9))
        accepted(server, held)
    assert reply(begin(server, device="other"))[0] == 200
    assert reply(uploads.pop(0)) == (503, b"the queue is full")
    for upload in uploads:
        upload.send(body[9:])
    assert [reply(upload)[0] for upload in uploads] == [200] * 5


def test_a_bad_input_is_no_outage(server):  # noqa: F811
    with Client(splitter(), "input", server.address, timeout_s=99) as client:
        with pytest.raises(profiler.InputError, match=r"failed on this input.*out of range"):
            client.infer(tokens(99))
        answer = client.infer(tokens(0))
    assert answer.fallback is None
    assert_right([answer])


def test_an_input_that_its_encoding_would_clip_stays_on_the_device():
    with serving(f"{__file__}:line") as process:
        model, example = line()
        with Client(profiler.Splitter(model, example), "0", process.address, encoding="float16") as client:
            huge, usual = client.infer(1e6 * example), client.infer(example)
    assert ("values beyond" in huge.fallback, huge.sent_bytes, usual.fallback) == (True, 0, None)
    torch.testing.assert_close(huge.output, model(1e6 * example))


def line():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(4, 4), nn.Linear(4, 2)), torch.ones(1, 4)


@web.middleware
async def passing(request, handler):
    return await handler(request)


def test_a_tail_is_made_once_though_all_who_asked_have_hung_up(monkeypatch):
    service, made, may_end = service_of(splitter()), [], threading.Event()

    def slowly(key, split=service.tails._made):
        made.append(key)
        assert may_end.wait(60)
        return split(key)

    async def until(holds):
        await asyncio.to_thread(wait_until, holds)

    async def main():
        headers = {routes.FINGERPRINT_HEADER: serialization.fingerprint(splitter())}
        async with TestClient(TestServer(service.application(passing)), headers=headers) as client:

            async def ask():
                return (await client.post(f"{routes.TAIL_PATH}?cut=input", data=serialization.pack([tokens(1)]))).status

            for _ in range(3):
                impatient = asyncio.create_task(ask())
                await until(lambda: made and service.admission.admitted)
                impatient.cancel()
                await until(lambda: not service.admission.admitted)
            may_end.set()
            return await ask()

    monkeypatch.setattr(service.tails, "_made", slowly)
    assert (asyncio.run(main()), made) == (200, [("input", "float32")])


@pytest.mark.parametrize(
    ("alone_s", "tried"), [(0.02, [1, 1, 1, 2, 2, 4, 8, 12]), (0.1, [1, 1, 1, 2, 2, 4]), (1, [1, 1, 1])]
)
def test_a_new_tail_knows_its_batch_times(monkeypatch, alone_s, tried):
    sizes = []
    monkeypatch.setattr(tails.ServedTail, "_took_s", lambda served, size: sizes.append(size) or alone_s + size / 50)
    served = service_of(splitter(), batch=12).tails.prepared(("input", "float32"))
    times = served.times_for(b"", resized=False)
    assert (sizes, served.batches) == (tried, True)
    assert [times.usual_s(size) for size in tried] == pytest.approx([alone_s + size / 50 for size in tried], rel=0.02)


def test_a_tail_that_gains_nothing_by_a_batch_takes_turns(monkeypatch):
    monkeypatch.setattr(tails.ServedTail, "_took_s", lambda served, size: 0.001 + size / 50)
    assert not service_of(splitter()).tails.prepared(("input", "float32")).batches


def test_others_are_answered_while_a_tail_is_made(monkeypatch):
    service, begun, may_end = service_of(splitter()), threading.Event(), threading.Event()
    service.prepare([("input", "float32")], other_sizes=False)

    def slowly(key, make=service.tails._made):
        begun.set()
        assert may_end.wait(20)
        return make(key)

    async def main():
        headers = {routes.FINGERPRINT_HEADER: serialization.fingerprint(splitter())}
        async with TestClient(TestServer(service.application(passing)), headers=headers) as client:
            greeting = asyncio.create_task(client.get(f"{routes.MODEL_PATH}?cut=norm"))
            await asyncio.to_thread(begun.wait, 20)
            answered = await client.post(f"{routes.TAIL_PATH}?cut=input", data=serialization.pack([tokens(1)]))
            was_waiting = not greeting.done()
            may_end.set()
            return answered.status, was_waiting, (await greeting).status

    monkeypatch.setattr(service.tails, "_made", slowly)
    assert asyncio.run(main()) == (200, True, 200)


@pytest.mark.parametrize("uplink_mbps", [0.001, None], ids=["paced", "blocked"])
def test_a_refusal_is_heard_during_an_upload(identity, uplink_mbps):
    """The server reads no more than the headers, so the upload could never end."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        endpoint = Endpoint(f"127.0.0.1:{listener.getsockname()[1]}", certificate=identity and identity.certificate)
        with closing(Connection(endpoint, uplink_mbps, began_s=time.perf_counter())) as link:
            for _ in range(2):  # the second needs a new connection, since the first one's body is unfinished
                asked = link.start("/", 60, bytes(2**26))
                listener.settimeout(60)
                sock = listener.accept()[0]
                with identity.context.wrap_socket(sock, server_side=True) if identity else sock as connection:
                    assert connection.recv(6) == b"POST /"
                    connection.sendall(b"HTTP/1.1 503 Busy\r\nContent-Length: 4\r\n\r\nfull")
                    assert (asked.result(60).status, asked.result().body) == (503, b"full")


def test_after_an_overdue_request_the_next_has_no_handshake_to_wait_for(server, monkeypatch):  # noqa: F811
    with Client(splitter(), "norm", server.address, deadline_ms=100, when_refused="drop", timeout_s=99) as client:
        client._session.rtt_ms = -1e6  # so that it never refuses
        with stalled(server):
            assert client.infer(tokens(0)).dropped
        wait_until(client._session.link._spare.done)
        monkeypatch.setattr(Endpoint, "connect", None)
        assert client._session.link.request(routes.HEALTH_PATH, 60).body == b"ok"
