"""Two ends that cannot talk say which to upgrade."""

import http.client
import json
from contextlib import closing

import pytest

from splitcore.errors import InputError
from splitplan.client.connection import Connection, Reply
from splitplan.runtime import Client, protocol
from tests.servers import serving
from tests.splitplan.client.test_deadlines import splitter
from tests.splitplan.server.test_batching import MODEL, tokens


@pytest.fixture(scope="module")
def address():
    with serving(MODEL) as server:
        yield server.address


def test_the_server_takes_its_own_version_or_none(address):
    def reply_to(version):
        with closing(http.client.HTTPConnection(address, timeout=60)) as connection:
            connection.request(
                "GET", protocol.MODEL_PATH, headers={protocol.VERSION_HEADER: version} if version else {}
            )
            reply = connection.getresponse()
            return reply.status, reply.read().decode()

    for version in (None, str(protocol.VERSION)):
        status, text = reply_to(version)
        assert (status, json.loads(text)["protocol"]) == (200, protocol.VERSION)
    for version, older in ((str(protocol.VERSION + 1), "server"), ("0", "client"), ("x", "client")):
        status, text = reply_to(version)
        assert (status, text.endswith(f"upgrade splitplan on the {older}")) == (426, True)


def test_a_client_passes_on_the_servers_advice_at_the_greeting_and_later(address, monkeypatch):
    with Client(splitter(), "norm", address, timeout_s=60) as client:
        client._session._endpoint.headers[protocol.VERSION_HEADER] = "0"
        with pytest.raises(InputError, match="upgrade splitplan on the client"):
            list(client.stream([tokens(0)]))
    monkeypatch.setattr(protocol, "VERSION", protocol.VERSION + 1)
    with pytest.raises(InputError, match="upgrade splitplan on the server"):
        Client(splitter(), "norm", address, timeout_s=60)


def test_a_server_that_states_no_version_is_the_one_to_upgrade(address, monkeypatch):
    greeting = json.dumps({"model": "m", "fingerprint": "f", "layer_ms": {}}).encode()
    monkeypatch.setattr(Connection, "_exchange", lambda link, held, connection, request: Reply(200, {}, greeting))
    monkeypatch.setattr("splitplan.client.connection.Endpoint.connect", lambda *_: None)
    with pytest.raises(InputError, match="upgrade splitplan on the server"):
        Client(splitter(), "norm", address)
