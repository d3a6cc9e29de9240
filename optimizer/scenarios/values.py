"""The kinds of value that a scenario's keys take, and their limits."""

import math
from numbers import Real
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator

from splitcore.errors import InputError, shorten, unknown
from splitcore.files.records import Number, canonical_key, parse_number
from splitcore.profile import Profile


def within(low: float, high: float) -> AfterValidator:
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


def parse_model(value: Any) -> Profile | str:
    if isinstance(value, dict):
        return Profile.parse(value)
    if isinstance(value, Profile):
        return value
    if isinstance(value, str | Path) and str(value).strip():
        return str(value).strip()
    raise InputError(f"expected a profile's name or path, found {shorten(value)}")


def parse_share(value: Any) -> Any:
    """A number, or a percentage with its sign."""
    percent = isinstance(value, str) and value.strip().endswith("%")
    return parse_number(value.strip()[:-1]) / 100 if percent else parse_number(value)


def parse_margin(value: Any) -> float:
    """A share of the deadline."""
    number = parse_share(value)
    if not (isinstance(number, Real) and 0 <= float(number) < 1):
        raise InputError(
            f"the margin is a share of the deadline, from 0 to under 1: 0.02 or 2%; found {shorten(value)}"
        )
    return float(number)


def one_of(kind: str, *names: str) -> BeforeValidator:
    """A name from a list, however it is spelt: UMi, InF_SH."""

    def parse(value: Any) -> str:
        bare = {canonical_key(name).replace("_", ""): name for name in names}
        if (key := canonical_key(value).replace("_", "")) not in bare:
            raise unknown(kind, value, names)
        return bare[key]

    return BeforeValidator(parse)


def is_uncertain(world: Any) -> bool:
    """Of a scenario's `uncertainty`, or of a problem: both have these two keys."""
    return bool(world.fading_correlation < 1 or world.compute_spread > 0)


def check_slowdown(slowdown: float, measured: object) -> None:
    if slowdown != 1 and not measured:
        raise InputError("slowdown scales measured times, so it needs `measured`")


Range = Annotated[tuple[float, float], BeforeValidator(_parse_range)]
Margin = Annotated[float, BeforeValidator(parse_margin)]
Size = Annotated[Number, within(1e-9, 1e9)]
Watts = Annotated[Number, within(0, 1e9)]
Height = Annotated[Number, within(1.01, 1e4)]  # TR 38.901 measures heights from 1 m above the ground
Delay = Annotated[Number, within(0, 1e9)]
Decibels = Annotated[Number, within(-300, 300)]
