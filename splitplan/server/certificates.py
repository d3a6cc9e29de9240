"""What a server shows in TLS: the user's certificate, or one that it makes once and keeps."""

import os
import ssl
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from tempfile import NamedTemporaryFile
from typing import NamedTuple

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from splitcore.errors import InputError
from splitcore.files import atomic

_NAME = "splitplan"  # a device compares the whole certificate, so the server's address may change
_VALID = datetime(2000, 1, 1, tzinfo=UTC), datetime(9999, 12, 31, tzinfo=UTC)


class Identity(NamedTuple):
    certificate: Path
    context: ssl.SSLContext


def identity_for(
    on_loopback: bool, certificate: str | Path | None, key: str | Path | None, insecure: bool
) -> Identity | None:
    """None for plain HTTP."""
    if key and not certificate:
        raise InputError("--key belongs to a --certificate, which is missing")
    if certificate and insecure:
        raise InputError("--insecure means plain HTTP, which has no --certificate")
    if not certificate:
        if on_loopback or insecure:
            return None
        certificate, key = own_certificate()
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        context.load_cert_chain(certificate, key, password="")  # with none, OpenSSL would ask at the terminal
    except OSError as error:
        cause = "expected PEM files that belong together, and a key with no password"
        cause = cause if isinstance(error, ssl.SSLError) else str(error.strerror)
        raise InputError(f"cannot use the certificate {certificate} with the key in {key or 'it'}: {cause}") from None
    return Identity(Path(certificate), context)


def own_certificate() -> tuple[Path, Path]:
    """The paths of the certificate and its key. The key's file has both, so the two cannot come apart."""
    folder = Path(os.environ.get("XDG_STATE_HOME") or "~/.local/state", "splitplan")
    try:
        folder = folder.expanduser()
        certificate, key = folder / "server.crt", folder / "server.key"
        if not key.exists():
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            _create_privately(key, _self_signed())
        public = x509.load_pem_x509_certificate(key.read_bytes()).public_bytes(serialization.Encoding.PEM)
        is_written = certificate.exists() and certificate.read_bytes() == public
    except (OSError, RuntimeError) as error:  # the second, for a user with no home
        raise InputError(
            f"cannot keep the server's certificate in {folder}: {getattr(error, 'strerror', error)}. "
            "Set XDG_STATE_HOME to a folder that lasts, or pass --certificate and --key"
        ) from None
    except ValueError:
        raise InputError(f"{key} is damaged. Delete it for a new certificate, which every device then needs") from None
    if not is_written:
        atomic.write_text(certificate, public.decode())
    return certificate, key


def _create_privately(path: Path, content: bytes) -> None:
    """Whole or not at all, and for its owner alone. Of two servers that start together, the first one's stays."""
    with NamedTemporaryFile(dir=path.parent) as scratch, suppress(FileExistsError):
        scratch.write(content)
        scratch.flush()
        os.fsync(scratch.fileno())
        os.link(scratch.name, path)


def _self_signed() -> bytes:
    """A new key and its certificate, as PEM."""
    key, name = ec.generate_private_key(ec.SECP256R1()), x509.Name.from_rfc4514_string(f"CN={_NAME}")
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), x509.random_serial_number(), *_VALID)
        .add_extension(x509.SubjectAlternativeName([x509.DNSName(_NAME)]), critical=False)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .sign(key, hashes.SHA256())
    )
    pem = serialization.Encoding.PEM
    private = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    return private + certificate.public_bytes(pem)
