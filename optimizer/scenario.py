"""The scenario's schema: every key with its unit, default and range. docs/scenarios.md is its reference."""

import math
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator, ValidationError, model_validator

from splitcore import limits
from splitcore.errors import InputError, shorten
from splitcore.profile import Profile
from splitcore.records import FORMAT, Format, Integer, Name, NonNegative, Number, Record, describe, parse_number


def _within(low: float, high: float) -> AfterValidator:
    """Bounds far outside any real use, which keep every product and power in the cost finite."""

    def check(value: Any) -> Any:
        for number in value if isinstance(value, tuple) else (value,):
            if not low <= number <= high:
                raise InputError(f"{number:g} is outside the allowed range, {low:g} to {high:g}")
        return value

    return AfterValidator(check)


def _parse_range(value: Any) -> tuple[float, float]:
    if isinstance(value, str) and value.strip().startswith("["):  # a range in a table's cell
        value = value.strip("[] ").split(";" if ";" in value else ",")
    ends = [parse_number(end) for end in (value if isinstance(value, list | tuple) else (value, value))]
    try:
        low, high = map(float, ends)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"expected a number or [low, high], found {shorten(value)}") from None
    if not (math.isfinite(low) and math.isfinite(high)):
        raise InputError(f"should be a finite number, found {shorten(value)}")
    if low > high:
        raise InputError(f"the range is reversed; write [{high:g}, {low:g}]")
    return low, high


def _parse_model(value: Any) -> Profile | str:
    if isinstance(value, dict):
        return Profile.parse(value)
    if isinstance(value, Profile):
        return value
    if isinstance(value, str | Path) and str(value).strip():
        return str(value).strip()
    raise InputError(f"expected a profile's name or path, found {shorten(value)}")


def _parse_edge_profiles(value: Any) -> bool | list[Profile | str]:
    if isinstance(value, bool):
        return value
    return [_parse_model(item) for item in (value if isinstance(value, list) else [value])]


def _parse_gains(value: Any) -> Any:
    if value is None or isinstance(value, dict):
        return value
    if isinstance(value, str | Path):
        return str(value)
    raise InputError(f"expected the path of an .npz file, found {shorten(value)}")


Range = Annotated[tuple[float, float], BeforeValidator(_parse_range)]
Size = Annotated[Number, _within(1e-9, 1e9)]
Watts = Annotated[Number, _within(0, 1e9)]
Decibels = Annotated[Number, _within(-300, 300)]


class Radio(Record):
    aps: Annotated[Integer, _within(1, limits.APS)] = 5
    subchannels: Annotated[Integer, _within(1, limits.SUBCHANNELS)] = 250
    uplink_mhz: Size = 10
    downlink_mhz: Size = 10
    users_per_subchannel: Annotated[Integer, _within(1, 64)] = 3
    noise_dbm_per_hz: Decibels = -174
    path_loss_exponent: Annotated[Number, _within(0, 10)] = 5
    uplink_power_dbm: Annotated[Range, _within(-100, 100)] = (0, 25)
    downlink_power_dbm: Annotated[Range, _within(-100, 100)] = (0, 21)
    ap_spacing_m: Size = 200
    reference_loss_db: Decibels = 30
    min_received_dbm: Decibels = -125
    gains: Annotated[Any, PlainValidator(_parse_gains)] = None  # a path, or {"uplink": array, "downlink": array}


class Edge(Record):
    unit_gflops: Size = 10
    unit_power_w: Watts = 1
    units_per_user: Annotated[Range, _within(1e-3, 1e4)] = (1, 8)
    units_per_ap: Size | None = None
    speedup_exponent: Annotated[Number, _within(0.01, 4)] = 1.1
    measured: Annotated[bool | list[Profile | str], PlainValidator(_parse_edge_profiles)] = False
    slowdown: Size = 1

    @model_validator(mode="after")
    def _check_slowdown(self) -> Self:
        _require_measured(self)
        return self


class Weights(Record):
    delay: Watts = 1
    qoe: Watts = 1
    resource: Watts = 1

    @model_validator(mode="after")
    def _check_sum(self) -> Self:
        if not self.delay + self.qoe + self.resource:
            raise InputError("all three weights are zero; at least one must be above 0")
        return self


class Scales(Record):
    time_s: Size | None = None
    energy_j: Size | None = None
    compute: Size | None = None


class Objective(Record):
    weights: Weights = Weights()
    scales: Scales = Scales()


class Group(Record):
    """Users drawn alike, or one row of a user table."""

    id: Name | None = None
    count: Annotated[Integer, _within(1, limits.USERS)] | None = None
    model: Annotated[Profile | str, PlainValidator(_parse_model)] = "vgg16"
    gflops: Annotated[Range, _within(1e-9, 1e9)] = (0.5, 1.5)
    power_w: Annotated[Range, _within(0, 1e9)] = (1, 1)
    deadline_ms: Annotated[Range, _within(1e-6, 1e12)] = (100, 300)
    tasks: Annotated[Range, _within(1e-9, 1e9)] = (1, 1)
    weights: Weights | None = None
    ap: Annotated[Integer, _within(0, limits.APS)] | None = None
    x_m: Annotated[Number, _within(-1e9, 1e9)] | None = None
    y_m: Annotated[Number, _within(-1e9, 1e9)] | None = None
    measured: bool = False
    slowdown: Size = 1
    frame_rate_hz: Size | None = None
    keep_input_private: bool = False
    max_accuracy_drop: Annotated[Number, _within(0, 1)] | None = None
    max_device_mb: NonNegative | None = None

    @model_validator(mode="after")
    def _check_pairs(self) -> Self:
        if (self.x_m is None) != (self.y_m is None):
            raise InputError("give both x_m and y_m, or neither")
        _require_measured(self)
        return self

    @property
    def size(self) -> int:
        """How many users: `count`, else one if the group has an id, else the paper's 1,250."""
        return self.count or (1250 if self.id is None else 1)


def _require_measured(record: Edge | Group) -> None:
    if record.slowdown != 1 and not record.measured:
        raise InputError("slowdown scales measured times, so it needs `measured`")


class Scenario(Record):
    """A network, its users and what they care about. Every key is optional."""

    format: Format = FORMAT
    seed: Annotated[Integer, _within(0, 2**63 - 1)] = 0
    radio: Radio = Radio()
    edge: Edge = Edge()
    users: list[Group] = Field([Group()], min_length=1)
    objective: Objective = Objective()

    def __init__(self, /, **keys: Any) -> None:
        try:
            super().__init__(**keys)
        except ValidationError as error:
            raise describe(error) from None

    @model_validator(mode="before")
    @classmethod
    def _expand_shorthand(cls, given: Any) -> Any:
        from optimizer.user_table import read_users  # it needs Group, defined here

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
        """A group's `id` names its one user, or prefixes its many; other users are u0, u1, ... by position."""
        ids: dict[str, None] = {}
        for group in self.users:
            for member in range(group.size):
                name = f"{group.id}-{member}" if group.id and group.size > 1 else group.id or f"u{len(ids)}"
                if name in ids:
                    raise InputError(f"users: duplicate id {name!r}")
                ids[name] = None
        return list(ids)
