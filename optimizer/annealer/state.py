"""The arrays that hold the plan under search, and the journal by which a rejected move is undone."""

from typing import Any, NamedTuple

import numpy as np

from optimizer.annealer.faded_links import FADED, Risk
from optimizer.annealer.stream_links import BUSY, TrafficModel
from optimizer.compiled import inner_kernel
from optimizer.costs.best_response import EdgeLimits
from optimizer.radio.channels import Channels

OFF_AIR = -1

Cell = Any  # one record of CELL

_LINE_BYTES = 64  # threads that write to one cache line slow each other, so users share none


def _in_lines(fields: list[tuple[str, str]]) -> np.dtype:
    names, formats = zip(*fields, strict=True)
    size = -(-8 * len(fields) // _LINE_BYTES) * _LINE_BYTES
    return np.dtype({"names": names, "formats": formats, "itemsize": size}, align=True)


def aligned_zeros(shape: int | tuple[int, ...], dtype: Any) -> np.ndarray:
    """Zeros that begin at a cache line, and share none with another array."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    memory = np.zeros(size + 4 * _LINE_BYTES, np.uint8)
    first = -memory.ctypes.data % (2 * _LINE_BYTES)
    return memory[first : first + size].view(dtype).reshape(shape)


_RADIO = [
    ("subchannel", "i8"),
    ("power_w", "f8"),
    ("gain", "f8"),
    ("noise_w", "f8"),  # with all interference
    ("floor_w", "f8"),  # the part of it that moves leave as it is: thermal noise and far cells
    ("s_per_bit", "f8"),
]
RADIO, FADED_RADIO = _in_lines(_RADIO), _in_lines([*_RADIO, *FADED, *BUSY])
_USER = [
    ("cost", "f8"),
    ("units", "f8"),
    ("option", "i8"),
    ("touched", "i8"),
    # How the cost follows the link that is being reassigned.
    ("weight", "f8"),  # its slope in the time for a bit
    ("linear_s", "f8"),  # the time for a bit up to which that slope holds
    ("least_sinr", "f8"),  # below it, no number of units meets the target
]
_BEST = [("best_cost", "f8"), ("best_speedup", "f8"), ("best_units", "f8")]  # as at the last `respond`
USER, FADED_USER = _in_lines(_USER), _in_lines([*_USER, *_BEST])
ENTRY = np.dtype([("user", "i8"), ("link", "i8"), ("radio", RADIO), ("before", USER)], align=True)
FADED_ENTRY = np.dtype([("user", "i8"), ("link", "i8"), ("radio", FADED_RADIO), ("before", FADED_USER)], align=True)
# `slope_up` and `slope_down` are the price's slopes in the demand, above and below the supply.
_MARKET = "supply", "used", "change", "price", "slope_up", "slope_down"
CELL = np.dtype([("places", "i8"), *((name, "f8") for name in _MARKET)])
BAND_KEYS = "width_hz", "min_power_w", "max_power_w", "min_received_w", "snr_gap", "top_sinr"
BAND = np.dtype([(name, "f8") for name in (*BAND_KEYS, "sic_residual")])


class MoveMix(NamedTuple):
    """Of an offloading user's moves. Hand-overs come first, if it may change its AP. The rest change a subchannel."""

    hand_over: float
    retune: float
    leave: float


ALL_MOVES = MoveMix(hand_over=0.25, retune=0.6, leave=0.01)
CONTROL = np.dtype(
    [
        ("key", "u8"),
        ("draws", "i8"),
        ("entries", "i8"),
        ("smoothing", "f8"),
        *((name, "f8") for name in MoveMix._fields),
    ]
)


class State(NamedTuple):
    channels: Channels
    edge: EdgeLimits
    bands: np.ndarray  # [link] of BAND
    options: np.ndarray
    first_option: np.ndarray  # [users + 1]
    local_cost: np.ndarray  # [users]
    ranking: np.ndarray  # [link, users, subchannels]: by falling gain
    usable: np.ndarray  # [link, users]: how many of those meet the received-power limit
    near: np.ndarray  # [aps, words]: a bit for each AP whose users interfere, itself among them
    busy: np.ndarray  # [link, subchannels, words]: a bit for each AP that has a user there
    slots: np.ndarray  # [link, subchannels, aps, capacity + 1]: a count, then the users
    radios: np.ndarray  # [link, users] of RADIO
    users: np.ndarray  # [users] of USER
    cells: np.ndarray  # [aps] of CELL
    journal: np.ndarray  # of ENTRY
    control: np.ndarray  # one CONTROL: the random stream, the journal's length and the round's settings
    candidates: np.ndarray  # [users, 2]: the range of its association candidates, itself among them
    open: np.ndarray  # [subchannels]: those that moves may use
    risk: Risk | None = None  # with it, radios, users and journal are FADED_
    traffic: TrafficModel | None = None  # under traffic, with a `risk` too


@inner_kernel
def save_record(state: State, link: int, user: int) -> None:
    """Save a user's record on one link before a move first changes it."""
    if not state.users[user].touched & (1 << link):
        entry = state.journal[state.control[0].entries]
        state.control[0].entries += 1
        entry.user, entry.link = user, link
        entry.radio, entry.before = state.radios[link, user], state.users[user]
        state.users[user].touched |= 1 << link
