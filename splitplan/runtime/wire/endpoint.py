"""Where a server is, and how a device makes sure of it before anything is sent."""

import http.client
import ipaddress
import re
import ssl
from contextlib import suppress
from pathlib import Path
from typing import cast
from urllib.parse import SplitResult, urlsplit

from splitcore.errors import InputError, shorten
from splitplan.runtime.wire.tokens import shared_token

_PEM = re.compile(f"{ssl.PEM_HEADER}.*?{ssl.PEM_FOOTER}", re.S)


class Endpoint:
    """The arguments are `Client`'s.

    Attributes:
        name: The address for messages, without any user name or password.
    """

    def __init__(
        self, server: str, token: str | None = None, certificate: str | Path | None = None, insecure: bool = False
    ) -> None:
        url = _parsed(server)
        self.name = url._replace(netloc=url.netloc.rpartition("@")[2], query="", fragment="").geturl().lstrip("/")
        self.path, self._host = url.path.rstrip("/"), str(url.hostname)
        may_be_plain = insecure or is_loopback(self._host)
        secure = url.scheme == "https" if url.scheme else bool(certificate) or not may_be_plain
        if secure and insecure:
            raise InputError("--insecure means plain HTTP, so it goes with neither https:// nor --certificate")
        if not secure and certificate:
            raise InputError(f"{self.name} is plain HTTP, which has no certificate; use https://")
        if not secure and not may_be_plain:
            raise InputError(f"{self.name} would get the token and every input in clear; use https://, or --insecure")
        self._port = url.port or (http.client.HTTPS_PORT if secure else http.client.HTTP_PORT)
        self._pinned = _certificates_in(Path(certificate)) if certificate else []
        self._context = None if not secure else _pinning_context() if certificate else ssl.create_default_context()
        self.headers = {"Authorization": f"Bearer {token}"} if (token := shared_token(token)) else {}

    def connect(self, timeout_s: float) -> http.client.HTTPConnection:
        """Raises InputError if it is not the server that was meant, and OSError if there is none."""
        try:
            connection = self._opened(self._context, timeout_s)
        except ssl.SSLCertVerificationError as error:
            raise InputError(
                f"the certificate of {self.name} is not trusted ({error.verify_message}). "
                "Copy the server's certificate to this device, and pass it as --certificate"
            ) from None
        except ssl.SSLError as error:
            if error.errno != ssl.SSL_ERROR_SSL:  # it hung up, as a server does that is going down
                raise
            raise InputError(
                f"{self.name} does not answer in TLS ({error.reason}). "
                "If it serves plain HTTP, give HOST:PORT with no --certificate, and beyond loopback --insecure"
            ) from None
        if self._pinned and cast(ssl.SSLSocket, connection.sock).getpeercert(binary_form=True) not in self._pinned:
            connection.close()
            raise InputError(
                f"{self.name} has another certificate than the one in --certificate, so nothing was sent to it. "
                "Copy the server's own again; an authority's goes in SSL_CERT_FILE"
            )
        return connection

    def check_is_plain(self, timeout_s: float) -> None:
        """For when plain HTTP got no proper answer. It tries a handshake, and sends nothing."""
        if self._context is None:
            with suppress(OSError):
                self._opened(_pinning_context(), timeout_s).close()
                raise InputError(
                    f"{self.name} speaks TLS, not plain HTTP. "
                    "Give HOST:PORT with the server's certificate as --certificate, and no --insecure"
                )

    def _opened(self, context: ssl.SSLContext | None, timeout_s: float) -> http.client.HTTPConnection:
        connection = (
            http.client.HTTPSConnection(self._host, self._port, timeout=timeout_s, context=context)
            if context
            else http.client.HTTPConnection(self._host, self._port, timeout=timeout_s)
        )
        connection.auto_open = False  # a connection that it made again by itself would not be checked
        connection.connect()
        return connection


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:  # any other name may lead anywhere
        return host == "localhost"


def _parsed(server: str) -> SplitResult:
    with suppress(ValueError):
        url = urlsplit(server if "//" in server else f"//{server}")
        has_port = url.port or url.scheme
        is_whole = server.count("@") == url.netloc.count("@")  # a password with a / in it would be taken for a path
        is_clean = server.isprintable() and " " not in server
        if url.scheme in ("", "http", "https") and url.hostname and has_port and is_whole and is_clean:
            return url
    found = shorten(re.sub(r".*@", "...@", server, flags=re.S))
    raise InputError(f"the server should be HOST:PORT or an http(s):// address, found {found}")


def _certificates_in(path: Path) -> list[bytes]:
    try:
        found = [ssl.PEM_cert_to_DER_cert(each) for each in _PEM.findall(path.read_text("latin-1"))]
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read the certificate {path}: {getattr(error, 'strerror', error)}") from None
    if not found:
        raise InputError(f"{path} holds no certificate; expected a PEM file, with {ssl.PEM_HEADER}")
    return found


def _pinning_context() -> ssl.SSLContext:
    """The handshake still proves that the server has its certificate's key. The caller compares the certificate."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    return context
