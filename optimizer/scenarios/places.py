"""Where a user or a site stands: in metres, or in latitude and longitude."""

import re
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, model_validator

from optimizer.scenarios.values import within
from splitcore.errors import InputError
from splitcore.records import Number, Record, parse_number

DEGREE_COLUMNS = {
    **dict.fromkeys(("latitude", "lat", "latitude_deg", "lat_deg"), "latitude"),
    **dict.fromkeys(("longitude", "lon", "lng", "long", "longitude_deg", "lon_deg"), "longitude"),
}
METRE_COLUMNS = {**dict.fromkeys(("x", "easting"), "x_m"), **dict.fromkeys(("y", "northing"), "y_m")}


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


class Placed(Record):
    """A record with the keys x_m, y_m, latitude and longitude."""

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
