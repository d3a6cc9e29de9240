"""The parts of a problem that the paper's network lacks."""

from typing import NamedTuple

import numpy as np


class Encodings(NamedTuple):
    """The other ways to cross the cuts. A model's are numbered cut after cut, and padded to one width."""

    first: np.ndarray  # [models, cuts + 1]: where each cut's begin
    encode_s: np.ndarray  # [users, ways], added to t_dev
    decode_s: np.ndarray  # [users, ways], added to t_unit
    upload_bits: np.ndarray  # [users, ways]
    allowed: np.ndarray  # [users, ways]


class CloudServer(NamedTuple):
    unit_s: np.ndarray  # [users, cuts], t_unit
    decode_s: np.ndarray  # [users, ways]
    rtt_s: float
    s_per_bit: float  # of the backhaul
    unit_power_w: float


class SiteTable(NamedTuple):
    """What may differ between APs."""

    units: np.ndarray  # [aps]; infinite where there is no limit
    speed: np.ndarray  # [aps], of a unit, over the scenario's
    names: list[str] | None = None
    degrees: np.ndarray | None = None  # [aps, 2]: latitude and longitude, if the sites were given so
