"""Where a user or a site stands: in metres, or in latitude and longitude."""

import re
from dataclasses import dataclass, field
from typing import Annotated, Any, Self, TypeVar

from pydantic import BeforeValidator, PrivateAttr, model_validator

from optimizer.scenarios.values import within
from splitcore.errors import InputError, located
from splitcore.files.records import Number, Record, parse_number

P = TypeVar("P", bound="Placed")

DEGREE_COLUMNS = {
    **dict.fromkeys(("latitude", "lat", "latitude_deg", "lat_deg", "y_deg", "y_degrees"), "latitude"),
    **dict.fromkeys(("longitude", "lon", "lng", "long", "longitude_deg", "lon_deg", "x_deg", "x_degrees"), "longitude"),
}
METRE_COLUMNS = {**dict.fromkeys(("x", "easting"), "x_m"), **dict.fromkeys(("y", "northing"), "y_m")}
KILOMETRE_COLUMNS = {"x_km": "x_km", "y_km": "y_km"}


def _degrees(positive: str, negative: str) -> BeforeValidator:
    def parse(value: Any) -> Any:
        """Also as 37.8° S."""
        found = isinstance(value, str) and re.fullmatch(r"(.*?\d)\s*[°º]?\s*([NSEW]?)", value.strip().upper())
        if not found:
            return parse_number(value)
        if found[2] not in ("", positive, negative):
            raise InputError(f"expected {positive} or {negative} in {value!r}; are latitude and longitude swapped?")
        number = parse_number(found[1])
        return -abs(number) if found[2] == negative else number

    return BeforeValidator(parse)


Metres = Annotated[Number, within(-1e9, 1e9)]
Latitude = Annotated[float, _degrees("N", "S")]
Longitude = Annotated[float, _degrees("E", "W")]


@dataclass(frozen=True)
class _Origin:
    prefix: str = field(default="", compare=False)  # two records are equal wherever they were written


class Placed(Record):
    """A record with the keys x_m, y_m, latitude and longitude."""

    _origin: _Origin = PrivateAttr(_Origin())

    @classmethod
    def from_row(cls, cells: dict[str, Any], where: str) -> Self:
        """Validate a table's row.

        Args:
            cells: Its keys. The place may be in `x_km` and `y_km`.
            where: Its file and line, for any error about it.

        Returns:
            The record.
        """
        with located(where):
            for name in KILOMETRE_COLUMNS.keys() & cells.keys():
                with located(name):
                    cells.setdefault(name.replace("km", "m"), 1e3 * parse_number(cells.pop(name)))
            record = cls.parse(cells)
        record._origin = _Origin(f"{where}: ")
        return record

    @property
    def origin(self) -> str:
        """The file and line of a table's row, as the start of a message; else empty."""
        return self._origin.prefix

    @model_validator(mode="after")
    def _check_place(self) -> Self:
        for first, second in (("x_m", "y_m"), ("latitude", "longitude")):
            if (getattr(self, first) is None) != (getattr(self, second) is None):
                raise InputError(f"give both {first} and {second}, or neither")
        latitude, longitude = (getattr(self, name) or 0 for name in ("latitude", "longitude"))
        if abs(latitude) > 90:
            hint = "are latitude and longitude swapped?" if abs(latitude) <= 360 else "for metres, use x_m and y_m"
            raise InputError(f"latitude {latitude:g} is outside -90 to 90; {hint}")
        if not -180 <= longitude <= 360:
            raise InputError(f"longitude {longitude:g} is outside -180 to 360")
        return self


def with_xy_as_degrees(record: P) -> P:
    """GIS exports call longitude X, and latitude Y."""
    x, y = (getattr(record, key) for key in ("x_m", "y_m"))
    if x is None:
        return record
    if abs(y) > 90 or not -180 <= x <= 360:
        raise InputError(f"{record.origin}radio.xy_unit is degrees, but {x:g}, {y:g} is no longitude and latitude")
    return record.model_copy(update={"x_m": None, "y_m": None, "longitude": x, "latitude": y})
