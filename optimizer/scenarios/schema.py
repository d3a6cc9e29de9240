"""The scenario's schema: every key with its unit, default and range. docs/scenarios.md is its reference."""

from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, PlainValidator, ValidationError, model_validator

from optimizer.scenarios.groups import Group, Weights
from optimizer.scenarios.user_table import read_users
from optimizer.scenarios.values import Decibels, Range, Size, Watts, check_slowdown, parse_model, within
from splitcore import limits
from splitcore.errors import InputError, shorten
from splitcore.profile import Profile
from splitcore.records import FORMAT, Format, Integer, Number, Record, describe


def _parse_edge_profiles(value: Any) -> bool | list[Profile | str]:
    if isinstance(value, bool):
        return value
    return [parse_model(item) for item in (value if isinstance(value, list) else [value])]


def _parse_gains(value: Any) -> Any:
    if value is None or isinstance(value, dict):
        return value
    if isinstance(value, str | Path):
        return str(value)
    raise InputError(f"expected the path of an .npz file, found {shorten(value)}")


class Radio(Record):
    """A scenario's `radio` keys: APs, subchannels, propagation and power ranges. Names carry the units."""

    aps: Annotated[Integer, within(1, limits.APS)] = 5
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


class Edge(Record):
    """A scenario's `edge` keys: the speed and power of one unit, and how many a user and an AP have."""

    unit_gflops: Size = 10
    unit_power_w: Watts = 1
    units_per_user: Annotated[Range, within(1e-3, 1e4)] = (1, 8)
    units_per_ap: Size | None = None
    speedup_exponent: Annotated[Number, within(0.01, 4)] = 1.1
    measured: Annotated[bool | list[Profile | str], PlainValidator(_parse_edge_profiles)] = False
    slowdown: Size = 1

    @model_validator(mode="after")
    def _check_slowdown(self) -> Self:
        check_slowdown(self.slowdown, self.measured)
        return self


class Uncertainty(Record):
    """A scenario's `uncertainty` keys: how far the channels and the computing times stray from those planned for."""

    fading_correlation: Annotated[Number, within(0, 1)] = 1
    compute_spread: Annotated[Number, within(0, 3)] = 0


class Scales(Record):
    time_s: Size | None = None
    energy_j: Size | None = None
    compute: Size | None = None


class Objective(Record):
    """A scenario's `objective` keys: the cost's weights, and the scales that its terms are divided by."""

    weights: Weights = Weights()
    scales: Scales = Scales()


class Scenario(Record):
    """A network, its users and what they care about. Every key is optional; the defaults are the paper's network.

    Attributes:
        seed: Fixes places, fading and all drawn values.
        radio: A `Radio`, or a dict of its keys.
        edge: An `Edge`, or a dict of its keys.
        users: One or a list of `Group` or dict, or the path of a CSV table. A `model` may be a `Profile`.
        objective: An `Objective`, or a dict of its keys.
        uncertainty: An `Uncertainty`, or a dict of its keys.
    """

    format: Format = FORMAT
    seed: Annotated[Integer, within(0, 2**63 - 1)] = 0
    radio: Radio = Radio()
    edge: Edge = Edge()
    users: list[Group] = Field([Group()], min_length=1)
    objective: Objective = Objective()
    uncertainty: Uncertainty = Uncertainty()

    def __init__(self, /, **keys: Any) -> None:
        try:
            super().__init__(**keys)
        except ValidationError as error:
            raise describe(error) from None

    @model_validator(mode="before")
    @classmethod
    def _expand_shorthand(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        given = {key: value for key, value in given.items() if value is not None}  # a heading with nothing under it
        users = given.get("users")
        if isinstance(users, str | Path):
            given["users"] = read_users(users)
        elif isinstance(users, dict | Group):
            given["users"] = [users]
        return given

    @model_validator(mode="after")
    def _check_size(self) -> Self:
        users = sum(group.size for group in self.users)
        limits.check("users", users, limits.USERS)
        limits.check("users x radio.subchannels", users * self.radio.subchannels, limits.USERS_TIMES_SUBCHANNELS)
        limits.check("users x radio.aps", users * self.radio.aps, limits.USERS_TIMES_APS)
        for index, group in enumerate(self.users):
            if group.ap is not None and group.ap >= self.radio.aps:
                who = f"users[{index}]" if group.id is None else f"user {group.id!r}"
                raise InputError(f"{who}: ap is {group.ap}, but the APs are numbered 0 to {self.radio.aps - 1}")
        return self

    def user_ids(self) -> list[str]:
        """List the users.

        Returns:
            Their ids, in order. A group's `id` names its one user, or prefixes its many; others are u0, u1, ...
        """
        ids: dict[str, None] = {}
        for group in self.users:
            for member in range(group.size):
                name = f"{group.id}-{member}" if group.id and group.size > 1 else group.id or f"u{len(ids)}"
                if name in ids:
                    raise InputError(f"users: duplicate id {name!r}")
                ids[name] = None
        return list(ids)
