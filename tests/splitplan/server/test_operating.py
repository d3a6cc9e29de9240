"""The log, two tokens, draining, and two servers behind a real nginx."""

import asyncio
import http.client
import logging
import re
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import pytest
from aiohttp import web
from aiohttp.test_utils import TestClient, TestServer

from benchmarks.common import free_port
from benchmarks.running.nginx import NGINX, nginx
from splitplan.client.connection import Connection, Endpoint
from splitplan.runtime import Client, protocol, serialization, serve
from splitplan.server.tail_cache import TailCache
from tests.servers import service_of, serving, wait_until
from tests.splitplan.client.test_deadlines import assert_right, splitter
from tests.splitplan.runtime.test_security import new_certificate
from tests.splitplan.server.test_batching import MODEL, Caller, tokens
from tests.splitplan.server.test_overload import passing


def test_refusals_are_logged_at_a_bounded_rate_and_with_no_secret(caplog):
    service, path = service_of(splitter(), tokens=["new-secret", "old-secret"]), f"{protocol.TAIL_PATH}?cut=input"
    ours = {protocol.FINGERPRINT_HEADER: serialization.fingerprint(splitter())}
    asked = [
        ("wrong-secret", ours, 401),
        ("old-secret", ours, 200),
        ("new-secret", ours, 200),
        ("new-secret", {protocol.FINGERPRINT_HEADER: "other"}, 409),
        ("new-secret", ours | {protocol.DEADLINE_HEADER: "-1"}, 503),
    ]

    async def main():
        async with TestClient(TestServer(service.application(passing))) as client:
            for token, headers, status in 30 * asked:
                headers = headers | {"Authorization": f"Bearer {token}"}
                assert (await client.post(path, data=serialization.pack([tokens(1)]), headers=headers)).status == status
            headers = {protocol.FINGERPRINT_HEADER: "other", "Authorization": "Bearer new-secret"}
            await client.get(protocol.MODEL_PATH, headers=headers)  # a client that greets with it asks no more
        await (runner := web.AppRunner(web.Application(), logger=service.log.for_aiohttp())).setup()
        await web.TCPSite(runner, "127.0.0.1", 0).start()
        for _ in range(30):
            reader, writer = await asyncio.open_connection(*runner.addresses[0])
            writer.write(b"GET / HTTP/1.1\r\nAuthorization: Bearer new-secret\x00\r\n\r\n")
            await reader.read()
            writer.close()
        await runner.cleanup()
        service.log.flush()

    with caplog.at_level(logging.INFO, "splitplan.server"):
        asyncio.run(main())
    for words in ("token is missing or wrong", "old token", "fingerprint mismatch", "the deadline", "malformed"):
        lines = [line for line in caplog.messages if words in line]
        assert 2 <= len(lines) < 5
        assert sum(int(found[1]) if (found := re.match(r"(\d+) more", line)) else 1 for line in lines) == 30
    assert "has another model" in caplog.text
    assert "secret" not in caplog.text


def test_a_starting_server_refuses_connections_until_its_tails_are_ready(monkeypatch):
    def made(cache, key, make=TailCache._made):
        with socket.socket() as caller:
            refused[key] = caller.connect_ex(("127.0.0.1", port)) != 0
        return make(cache, key)

    def stop(port):
        raise KeyboardInterrupt

    port, refused = free_port(), {}
    monkeypatch.setattr(TailCache, "_made", made)
    serve(splitter(), port=port, tails=[("norm", "int8")], ready=stop)
    assert refused == {("input", "float32"): True, ("norm", "int8"): True}


def test_a_draining_server_fails_its_health_check_and_still_answers():
    with serving(MODEL, "--drain-s", 60, "--token", "new", "--old-token", "secret") as server:
        caller = Caller(server.address)
        server.terminate()
        wait_until(lambda: caller.get(protocol.HEALTH_PATH)[0] == 503)
        with closing(caller.begin(serialization.pack([tokens(1)]), serialization.fingerprint(splitter()))) as asked:
            response: http.client.HTTPResponse = asked.getresponse()
            assert (response.status, response.will_close) == (200, True)


@pytest.mark.slow
@pytest.mark.skipif(not NGINX, reason="nginx is not installed")
def test_two_servers_behind_the_manuals_nginx(tmp_path):
    (certificate, key), ports, asleep = new_certificate(tmp_path), [free_port(), free_port()], tmp_path / "asleep"

    def start(port, **keys):
        flags = "--port", port, "--token", "secret", "--certificate", certificate, "--key", key
        return stack.enter_context(serving(MODEL, *flags, **keys))

    def get(address, path):
        with closing(Connection(Endpoint(address, "secret", certificate))) as link:
            return link.request(path, 60)

    def counted(server, name='requests_total{status="200"}'):
        found = re.search(rf"^splitplan_{name} (\S+)", get(server.address, protocol.METRICS_PATH).body.decode(), re.M)
        return float(found[1]) if found else 0

    def finished_alone(count):
        assert_right(answers := list(client.stream((tokens(at) for at in range(count)), backlog=count)))
        return sum(answer.fallback is not None for answer in answers)

    with ExitStack() as stack, ThreadPoolExecutor(1) as thread:
        first, second = start(ports[0], asleep=asleep), start(ports[1])
        address = stack.enter_context(nginx(tmp_path, ports, certificate, key))
        client = Client(splitter(), "input", address, token="secret", certificate=certificate, timeout_s=99)
        stack.enter_context(client)
        assert (finished_alone(8), counted(first), counted(second)) == (0, 4, 4)
        client._session._endpoint.headers[protocol.AFFINITY_HEADER] = "a sequence"
        assert (finished_alone(8), {counted(first), counted(second)}) == (0, {4, 12})
        del client._session._endpoint.headers[protocol.AFFINITY_HEADER]

        asleep.touch()
        lost = thread.submit(finished_alone, 6)
        try:
            wait_until(lambda: counted(first, "accepted") == 3)
        finally:
            first.kill()
        assert (lost.result(), finished_alone(8)) == (3, 0)

        first = start(ports[0])
        wait_until(lambda: finished_alone(2) or counted(first))
        assert counted(first)

        second.terminate()
        while second.is_alive():
            assert (finished_alone(4), get(address, protocol.HEALTH_PATH).status) == (0, 200)
        assert (second.exitcode, finished_alone(4)) == (0, 0)
