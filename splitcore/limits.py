"""Sizes past which input is refused, before the memory is taken."""

from splitcore.errors import InputError

USERS = 100_000
DEVICES = 10_000  # that share one server
SERVERS = 1000
LOAD_TEST_DEVICES = 500  # by one load test, in which each has several threads
APS = 5_000
SUBCHANNELS = 4_096
USERS_TIMES_SUBCHANNELS = 25_000_000
USERS_TIMES_APS = 25_000_000  # past it only the near APs' gains are kept, and what needs them all is refused
USERS_TIMES_CUTS = 25_000_000
GIVEN_GAINS = 100_000_000
DRAWS_TIMES_USERS = 100_000_000
TABLE_LAYERS = 100_000
TRACE_ROWS = 1_000_000
SWEEP_POINTS = 100_000
TRACK_POINTS = 2_000_000
REPLAY_SECONDS = 86_400
REQUESTS = 1_000_000_000
REQUESTS_UNDER_WAY = 1_000_000  # and so also those that arrive in a second
REQUEST_ROWS = 2_000_000
USERS_TIMES_SLOTS = 200_000_000_000
REPLANS = 100_000

YAML_BYTES = 2**20
TABLE_BYTES = 32 * 2**20
TRACK_BYTES = 256 * 2**20
JSON_BYTES = 64 * 2**20
YAML_DEPTH = 32
YAML_VALUES = 200_000  # with every alias expanded


def check(what: str, count: float, limit: int) -> None:
    if count > limit:
        raise InputError(f"{what}: {count:,} is over the limit of {limit:,}")
