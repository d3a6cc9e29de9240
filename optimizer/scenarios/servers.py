"""The schema of a scenario's edge and cloud."""

from typing import Annotated, Any, Self

from pydantic import BeforeValidator, PlainValidator, TypeAdapter, model_validator

from optimizer.scenarios.values import (
    Delay,
    Range,
    Size,
    Watts,
    check_slowdown,
    parse_model,
    within,
)
from splitcore.files.records import Number, Record
from splitcore.profile import Profile

_UNITS: TypeAdapter[Any] = TypeAdapter(Size | None)
_SITE_UNITS: TypeAdapter[Any] = TypeAdapter(Annotated[Number, within(0, 1e9)] | None)


def _parse_edge_profiles(value: Any) -> bool | list[Profile | str]:
    if isinstance(value, bool):
        return value
    return [parse_model(item) for item in (value if isinstance(value, list) else [value])]


def _parse_units(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_SITE_UNITS.validate_python(each) for each in value]
    return _UNITS.validate_python(value)


class Edge(Record):
    """A scenario's `edge` keys: the speed and power of one unit, and how many a user and an AP have."""

    unit_gflops: Size = 10
    unit_power_w: Watts = 1
    units_per_user: Annotated[Range, within(1e-3, 1e4)] = (1, 8)
    units_per_ap: Annotated[float | list[float | None] | None, BeforeValidator(_parse_units)] = None
    speedup_exponent: Annotated[Number, within(0.01, 4)] = 1.1
    measured: Annotated[bool | list[Profile | str], PlainValidator(_parse_edge_profiles)] = False
    slowdown: Size = 1
    rtt_ms: Delay = 0


class Cloud(Record):
    """A scenario's `cloud` keys: another place for the tail, behind the APs, with no limit on its units."""

    unit_gflops: Size = 40
    rtt_ms: Delay = 0
    backhaul_mbps: Size | None = None
    unit_power_w: Watts | None = None
    measured: Annotated[bool | list[Profile | str], PlainValidator(_parse_edge_profiles)] = False
    slowdown: Size = 1

    @model_validator(mode="after")
    def _check_slowdown(self) -> Self:
        check_slowdown(self.slowdown, self.measured)
        return self
