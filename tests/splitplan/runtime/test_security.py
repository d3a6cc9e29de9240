"""TLS, the token, and what is never shown or sent."""

import json
import os
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from datetime import UTC, datetime

import pytest
import torch
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization

import profiler
from splitcore.errors import InputError
from splitplan.client.connection import Connection, Endpoint, Unavailable
from splitplan.runtime import Client, protocol, serve
from splitplan.server.certificates import identity_for, own_certificate
from splitplan.server.listener import listen
from tests.servers import serving
from tests.splitplan.client.test_deadlines import assert_right, splitter
from tests.splitplan.server.test_batching import MODEL, Caller, tokens


def new_certificate(folder):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_STATE_HOME", str(folder))
        return own_certificate()


@pytest.fixture(autouse=True)
def state(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    monkeypatch.delenv("SPLITPLAN_TOKEN", raising=False)
    return tmp_path / "state" / "splitplan"


@pytest.fixture(scope="module")
def secure(tmp_path_factory):
    certificate, key = new_certificate(tmp_path_factory.mktemp("secure"))
    with serving(MODEL, "--token", "secret", "--certificate", certificate, "--key", key) as process:
        process.certificate, process.bare = certificate, process.address.removeprefix("https://")
        yield process


@pytest.fixture(scope="module")
def plain():
    with serving(MODEL, "--token", "secret") as process:
        yield process


def test_a_pinned_server_answers_by_tls(secure, monkeypatch):
    monkeypatch.setenv("SPLITPLAN_TOKEN", "secret")
    for address in (secure.address, secure.bare):
        with Client(splitter(), "norm", address, certificate=secure.certificate, timeout_s=99) as client:
            answers = list(client.stream(map(tokens, range(5))))
        assert [answer.fallback for answer in answers] == [None] * 5
        assert_right(answers)


def test_run_takes_the_certificate(secure, cli):
    words = "run", MODEL, "--server", secure.bare, "--cut", "norm", "--token", "secret", "--timeout", 99, "--json"
    assert json.loads(cli(*words, "--certificate", secure.certificate).out)["results"][0]["sent_bytes"] == 3 * 4 * 4
    assert "speaks TLS" in cli(*words, status=2).err
    fleet = "--devices", 2, "--frame-rate-hz", 1, "--deadline-ms", 900, "--uplink-mbps", 10
    other = own_certificate()[0]
    assert "another certificate" in cli("loadtest", *words[1:], *fleet, "--certificate", other, status=2).err


def heard_by(identity, talk):
    """What a TLS server hears after its handshake, while `talk` is given its port."""

    def hear():
        try:
            with identity.context.wrap_socket(listener.accept()[0], server_side=True) as connection:
                return connection.recv(4096)
        except OSError:
            return b""

    with socket.create_server(("127.0.0.1", 0)) as listener, ThreadPoolExecutor(1) as thread:
        listener.settimeout(60)
        heard = thread.submit(hear)
        talk(listener.getsockname()[1])
        return heard.result()


def asking(error, cause, host="127.0.0.1", **keys):
    def talk(port):
        with (
            closing(Connection(Endpoint(f"https://{host}:{port}", "secret", **keys))) as link,
            pytest.raises(error, match=cause or None),
        ):
            link.request(protocol.MODEL_PATH, 60)

    return talk


def test_a_wrong_certificate_is_refused_before_the_token_is_sent(tmp_path):
    identity, other = identity_for(False, None, None, False), new_certificate(tmp_path / "other")[0]
    assert heard_by(identity, asking(InputError, "another certificate", certificate=other)) == b""
    assert heard_by(identity, asking(InputError, "not trusted.*--certificate")) == b""
    (both := tmp_path / "both.crt").write_text(other.read_text() + identity.certificate.read_text())
    assert b"Bearer secret" in heard_by(identity, asking(Unavailable, "", certificate=both))


def test_an_authority_vouches_for_one_name_only(tmp_path, monkeypatch):
    key_file = own_certificate()[1]
    key = serialization.load_pem_private_key(key_file.read_bytes(), None)
    name, years = x509.Name.from_rfc4514_string("CN=ours"), [datetime(year, 1, 1, tzinfo=UTC) for year in (2000, 2999)]
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, *years)
    made = builder.add_extension(x509.SubjectAlternativeName([x509.DNSName("localhost")]), False)
    (path := tmp_path / "ours.crt").write_bytes(
        made.sign(key, hashes.SHA256()).public_bytes(serialization.Encoding.PEM)
    )
    monkeypatch.setenv("SSL_CERT_FILE", str(path))
    identity = identity_for(True, path, key_file, False)
    assert b"Bearer secret" in heard_by(identity, asking(Unavailable, "", "localhost"))
    assert heard_by(identity, asking(InputError, "mismatch")) == b""


def test_a_server_that_changes_its_certificate_is_an_error_and_no_fallback(secure):
    with Client(splitter(), "norm", secure.bare, token="secret", certificate=secure.certificate) as client:
        client._session._endpoint._pinned = [b"the one before"]
        client._session.link.hang_up()
        with pytest.raises(InputError, match="another certificate"):
            client.infer(tokens(0))


def test_tls_at_one_end_only_is_named(secure, plain):
    with pytest.raises(InputError, match="speaks TLS, not plain"):
        Client(splitter(), "norm", secure.bare, token="secret")
    with pytest.raises(InputError, match="does not answer in TLS"):
        Client(splitter(), "norm", plain.address, token="secret", certificate=secure.certificate)


@pytest.mark.parametrize(
    ("address", "insecure", "wanted"),
    [
        ("edge.example:1", False, "HTTPSConnection"),
        ("192.0.2.1:1", False, "HTTPSConnection"),
        ("localhost.example:1", False, "HTTPSConnection"),
        ("edge.example:1", True, "HTTPConnection"),
        ("http://edge.example", True, "HTTPConnection"),
        ("localhost:1", False, "HTTPConnection"),
        ("[::1]:1", False, "HTTPConnection"),
    ],
)
def test_only_loopback_or_insecure_is_plain(monkeypatch, address, insecure, wanted):
    for kind in ("HTTPConnection", "HTTPSConnection"):
        monkeypatch.setattr(f"http.client.{kind}.connect", lambda _: None)  # nothing is really reached
    assert type(Endpoint(address, insecure=insecure).connect(1)).__name__ == wanted


@pytest.mark.parametrize(
    ("address", "keys", "cause"),
    [
        ("http://edge.example", {}, "in clear.*--insecure"),
        ("https://edge.example", {"insecure": True}, "means plain HTTP"),
        ("edge.example:1", {"insecure": True, "certificate": "x"}, "means plain HTTP"),
        ("http://localhost", {"certificate": "x"}, "use https://"),
        ("localhost:1", {"certificate": "absent.crt"}, "cannot read the certificate absent.crt"),
        ("localhost:1", {"certificate": __file__}, "holds no certificate"),
    ],
)
def test_a_client_refuses_what_is_unsafe_or_unclear(address, keys, cause):
    with pytest.raises(InputError, match=cause):
        Client(None, "input", address, **keys)


def test_beyond_loopback_a_server_makes_one_certificate_and_keeps_it(state):
    assert identity_for(True, None, None, False) is identity_for(False, None, None, True) is None
    assert not state.exists()
    first = identity_for(False, None, None, False).certificate.read_text()
    assert ((state / "server.key").stat().st_mode & 0o777, "PRIVATE" in first) == (0o600, False)
    (state / "server.crt").unlink()
    assert identity_for(False, None, None, False).certificate.read_text() == first
    assert sorted(path.name for path in state.iterdir()) == ["server.crt", "server.key"]
    (state / "server.key").write_text("")
    with pytest.raises(InputError, match="damaged"):
        identity_for(False, None, None, False)


def test_a_certificate_that_cannot_be_kept_or_used_is_refused(state, tmp_path):
    state.parent.write_text("a file, where the folder should be")
    (certificate, _), (_, other_key) = new_certificate(tmp_path / "a"), new_certificate(tmp_path / "b")
    for arguments, cause in {
        (None, None, False): "cannot keep.*XDG_STATE_HOME",
        (certificate, other_key, False): "belong together",
        (certificate, tmp_path / "absent", False): "No such file",
        (None, other_key, False): "--certificate, which is missing",
        (certificate, None, True): "--insecure",
    }.items():
        with pytest.raises(InputError, match=cause):
            identity_for(False, *arguments)


@pytest.mark.parametrize(("given", "variable"), [(None, None), (None, ""), (" ", " ")])
def test_beyond_loopback_needs_a_token(monkeypatch, given, variable):
    monkeypatch.setattr(socket, "create_server", lambda address, family: socket.socket())  # nothing is really bound
    if variable is not None:
        monkeypatch.setenv("SPLITPLAN_TOKEN", variable)
    with pytest.raises(InputError, match="needs a token"):
        listen("0.0.0.0", 1, given)


def test_serve_in_python_takes_the_environments_token_and_is_tls_by_default(monkeypatch, state):
    monkeypatch.setenv("SPLITPLAN_TOKEN", "secret")
    monkeypatch.setattr("splitplan.server.listener.is_loopback", lambda host: False)

    def statuses(port):
        try:
            endpoints = [Endpoint(f"127.0.0.1:{port}", token, state / "server.crt") for token in ("", "wrong")]
            return [Connection(endpoint).request(protocol.MODEL_PATH, 60).status for endpoint in endpoints]
        finally:
            signal.raise_signal(signal.SIGTERM)

    asked, line = [], profiler.Splitter(torch.nn.Linear(2, 2), torch.ones(1, 2))
    with ThreadPoolExecutor(1) as thread:
        serve(line, port=0, token="", ready=lambda port: asked.append(thread.submit(statuses, port)))
    assert asked[0].result() == [200, 401]


@pytest.mark.parametrize(
    ("header", "status"),
    [("bearer secret", 200), ("BEARER  secret", 200), ("Bearer SECRET", 401), ("Basic secret", 401), ("Bearer", 401)],
)
def test_the_scheme_has_any_case_and_the_token_has_not(plain, header, status):
    caller = Caller(plain.address)
    caller.headers = {"Authorization": header}
    assert caller.get(protocol.MODEL_PATH)[0] == status


def test_a_password_in_the_address_is_never_shown(plain, cli):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        nobody = f"127.0.0.1:{closed.getsockname()[1]}"
        done = cli("run", MODEL, "--cut", "norm", "--server", f"http://ann:hunter@2@{nobody}/?key=hunter", "--json")
    assert f"http://{nobody}" in done.err
    assert "hunter" not in done.out + done.err
    for address in ("ann:hunter@", "http://ann:hunter@", "ftp://ann:hunter@", "http://ann:1/hunter@", "a:hunter 2@"):
        with pytest.raises(InputError) as raised:  # for its token, or for its form
            Client(splitter(), "norm", address + plain.address)
        assert plain.address in str(raised.value)
        assert "hunter" not in str(raised.value)


@pytest.mark.parametrize("module", ["profiler", "splitplan.runtime"])
def test_onnxruntime_finds_its_telemetry_turned_off(module):
    environment = {name: value for name, value in os.environ.items() if name != "ORT_DISABLE_TELEMETRY"}
    code = f"import os, sys, {module}; print(os.environ['ORT_DISABLE_TELEMETRY'], 'onnxruntime' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], env=environment, text=True) == "1 False\n"
