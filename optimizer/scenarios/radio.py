"""The schema of a scenario's radio."""

from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, PlainValidator, model_validator

from optimizer.scenarios.sites import Site, parse_sites
from optimizer.scenarios.values import (
    Decibels,
    Height,
    Range,
    Size,
    one_of,
    within,
)
from splitcore import limits
from splitcore.errors import InputError, shorten
from splitcore.files.records import Integer, Number, Record

_PAPER_APS = 5


def _parse_gains(value: Any) -> Any:
    if value is None or isinstance(value, dict) or hasattr(value, "shape"):
        return value
    if isinstance(value, str | Path):
        return str(value)
    raise InputError(f"expected the path of an .npz, .npy or .mat file, found {shorten(value)}")


class Clutter(Record):
    """A factory's machines and shelves, which decide the chance of a line of sight under `inf-sh`."""

    density: Annotated[Number, within(0.001, 0.999)] = 0.2
    size_m: Size = 10
    height_m: Annotated[Number, within(0, 1e3)] = 2


class Radio(Record):
    """A scenario's `radio` keys: APs, subchannels, propagation and power ranges. Names carry the units."""

    aps: Annotated[Integer, within(1, limits.APS)] = _PAPER_APS
    subchannels: Annotated[Integer, within(1, limits.SUBCHANNELS)] = 250
    uplink_mhz: Size = 10
    downlink_mhz: Size = 10
    users_per_subchannel: Annotated[Integer, within(1, 64)] = 3
    noise_dbm_per_hz: Decibels = -174
    path_loss_exponent: Annotated[Number, within(0, 10)] = 5
    uplink_power_dbm: Annotated[Range, within(-100, 100)] = (0, 25)
    downlink_power_dbm: Annotated[Range, within(-100, 100)] = (0, 21)
    ap_spacing_m: Size = 200
    reference_loss_db: Decibels = 30
    min_received_dbm: Decibels = -125
    gains: Annotated[Any, PlainValidator(_parse_gains)] = None  # a path, or {"uplink": array, "downlink": array}
    max_bits_per_hz: Annotated[Number, within(0.1, 100)] | None = None
    snr_gap_db: Annotated[Number, within(0, 100)] = 0
    sic_residual: Annotated[Number, within(0, 1)] = 0
    gains_unit: Annotated[str, one_of("unit", "power", "amplitude", "db", "loss-db")] = "power"
    sites: Annotated[list[Site] | None, BeforeValidator(parse_sites)] = None
    association: Annotated[str, one_of("association", "strongest", "optimize")] = "strongest"
    path_loss: Annotated[str, one_of("path-loss model", "exponent", "uma", "umi", "inf-sh")] = "exponent"
    carrier_ghz: Annotated[Number, within(0.5, 100)] = 3.5
    ap_height_m: Height | None = None
    user_height_m: Annotated[Number, within(1.01, 22.5)] = 1.5
    line_of_sight: bool | None = None
    shadowing: bool = True
    clutter: Clutter = Clutter()
    xy_unit: Annotated[str, one_of("unit", "metres", "meters", "degrees")] | None = None

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if self.sites and self.aps not in (len(self.sites), _PAPER_APS):
            raise InputError(f"aps is {self.aps}, but there are {len(self.sites)} sites; leave aps out")
        if self.gains_unit != "power" and self.gains is None:
            raise InputError("gains_unit describes given gains, so it needs `gains`")
        return self

    @property
    def ap_count(self) -> int:
        """How many APs: the sites, if there are any, else `aps`."""
        return len(self.sites) if self.sites else self.aps
