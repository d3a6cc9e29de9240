"""What a server and its devices share: the wire protocol, the token, and the limit on open files."""

import ipaddress
import os
import re
from contextlib import suppress

from splitcore.errors import InputError

VERSION = 1  # raise it when one end can no longer work with the other's last release
VERSION_HEADER = "Splitplan-Protocol"  # a request without it is taken to speak the server's version

MODEL_PATH, TAIL_PATH, PROBE_PATH = "/v1/model", "/v1/tail", "/v1/probe"
HEALTH_PATH, METRICS_PATH = "/healthz", "/metrics"
FINGERPRINT_HEADER, SETTINGS_HEADER = "Splitplan-Fingerprint", "Splitplan-Settings"
SERVER_MS_HEADER, QUEUE_MS_HEADER = "Splitplan-Server-Ms", "Splitplan-Queue-Ms"
DEADLINE_HEADER = "Splitplan-Deadline-Ms"  # the time that a request has left when it is sent
DEVICE_HEADER = "Splitplan-Device"  # any name that tells devices at one address apart
AFFINITY_HEADER = "Splitplan-Affinity"  # where the server keeps a state: a balancer sends equal ones to one server
SHED_HEADER = "Splitplan-Shed"  # on a 503 from a server that is well, but overloaded: why it refuses
SHED_SHARE_HEADER = "Splitplan-Shed-Share"  # on an answer: how many of the last requests were refused for the load
BATCH_HEADER = "Splitplan-Batch"  # how many requests were computed together
ENDED_HEADER = "Splitplan-Ended"  # the numbers of sequences whose caches the server may free, with commas between
OTHER_SIZES = {"sizes": "other"}  # in the query, where the tensors are not of the example's shapes
NEEDS_KEY_FRAME = 412  # the status for a video's frame that does not follow the last one decoded
MOST_BODY_BYTES, MOST_PROBE_BYTES = 256 * 2**20, 2**20


def version_conflict(client: object, server: object) -> str | None:
    """Which end to upgrade, if they differ. An end that states no number is older than any that does."""
    ours, theirs = (int(str(each)) if re.fullmatch("[0-9]{1,9}", str(each)) else 0 for each in (client, server))
    if ours == theirs:
        return None
    older = "client" if ours < theirs else "server"
    return f"the client speaks protocol {ours} and the server {theirs}; upgrade splitplan on the {older}"


def shared_token(given: str | None, variable: str = "SPLITPLAN_TOKEN") -> str:
    """The given one, or else the environment's. A blank one counts as none, which is ""."""
    token = (given or "").strip() or os.environ.get(variable, "").strip()
    if not (token.isascii() and token.isprintable()):
        raise InputError("the token should be printable ASCII")
    return token


def valid_tokens(token: str | None, old_token: str | None) -> list[str]:
    """Those that a server takes, the present one first."""
    present, old = shared_token(token), shared_token(old_token, "SPLITPLAN_OLD_TOKEN")
    if old and not present:
        raise InputError("an old token is valid only beside a new one: set SPLITPLAN_TOKEN, or pass --token")
    return [each for each in (present, old) if each]


def allow_open_files(count: int) -> int:
    """A shell's usual limit, 256 or 1,024, is less than a fleet's connections. Returns how many of them it may have."""
    try:
        import resource
    except ImportError:  # Windows has no such limit
        return count
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if not 0 <= soft < count:
        return count
    allowed = count if hard < 0 else min(count, hard)
    with suppress(ValueError, OSError):  # a system may refuse
        resource.setrlimit(resource.RLIMIT_NOFILE, (allowed, hard))
        return allowed
    return soft


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:  # any other name may lead anywhere
        return host == "localhost"
