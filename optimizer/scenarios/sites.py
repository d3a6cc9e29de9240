"""Where a user or an AP stands, in metres or in degrees, and what each site has of its own."""

import re
import unicodedata
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Self, TypeVar

from pydantic import BeforeValidator, PrivateAttr, model_validator

from optimizer.scenarios.values import Height, Size, within
from splitcore import limits
from splitcore.errors import InputError, located, shorten
from splitcore.files.records import Name, Number, Record, parse_number
from splitcore.files.table import read_table

P = TypeVar("P", bound="Placed")

DEGREE_COLUMNS = {
    **dict.fromkeys(("latitude", "lat", "latitude_deg", "lat_deg", "y_deg", "y_degrees"), "latitude"),
    **dict.fromkeys(("longitude", "lon", "lng", "long", "longitude_deg", "lon_deg", "x_deg", "x_degrees"), "longitude"),
}
METRE_COLUMNS = {**dict.fromkeys(("x", "easting"), "x_m"), **dict.fromkeys(("y", "northing"), "y_m")}
KILOMETRE_COLUMNS = {"x_km": "x_km", "y_km": "y_km"}

_ALIASES = {
    **DEGREE_COLUMNS,
    **METRE_COLUMNS,
    **KILOMETRE_COLUMNS,
    **{f"{kind}_id": "id" for kind in ("site", "ap", "bs", "station", "server")},
    **dict.fromkeys(("site", "site_name"), "name"),
    **dict.fromkeys(("edge_units", "units_per_ap"), "units"),
}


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


class Site(Placed):
    """One AP, or one row of a table of sites. What it leaves out is as in `edge` and `radio`."""

    id: Name | None = None
    name: Name | None = None
    x_m: Metres | None = None
    y_m: Metres | None = None
    latitude: Latitude | None = None
    longitude: Longitude | None = None
    units: Annotated[Number, within(0, 1e9)] | None = None
    unit_gflops: Size | None = None
    height_m: Height | None = None

    @model_validator(mode="after")
    def _check_placed(self) -> Self:
        if self.x_m is None and self.latitude is None:
            raise InputError("a site needs x_m and y_m, or latitude and longitude")
        return self

    @property
    def place(self) -> tuple[float | None, ...]:
        """The same for the sectors of one mast."""
        return self.x_m, self.y_m, self.latitude, self.longitude, self.height_m

    @property
    def labels(self) -> set[str]:
        """What a user's `site` may call it."""
        return {plain_label(each) for each in (self.id, self.name) if each}


def plain_label(label: str) -> str:
    """pandas writes 101 as 101.0 in a column with gaps, and pasted names hold no-break spaces."""
    return re.sub(r"^(\d+)\.0+$", r"\1", unicodedata.normalize("NFKC", label))


def parse_sites(value: Any) -> list[Site] | None:
    """The path of a table, or a list of sites."""
    if value is None:
        return None
    if isinstance(value, str | Path):
        numeric = {*Site.model_fields, *KILOMETRE_COLUMNS} - {"id", "name"}
        rows = read_table(value, Site.model_fields, numeric, limits.APS, _ALIASES)
        sites = [Site.from_row(cells, f"{value}: line {line}") for line, cells in rows]
    elif isinstance(value, list):
        limits.check("sites", len(value), limits.APS)
        sites = []
        for index, keys in enumerate(value):
            with located(f"site {index}"):
                sites.append(Site.parse(keys))
    else:
        raise InputError(f"expected the path of a CSV table, or a list of sites, found {shorten(value)}")
    if not sites:
        raise InputError("there are no sites" if isinstance(value, list) else f"{value}: there are no sites")
    _check_together(sites)
    return sites


def _check_together(sites: list[Site]) -> None:
    lacking = [next((at for at, x in enumerate(sites) if getattr(x, key) is None), -1) for key in ("x_m", "latitude")]
    if min(lacking) >= 0:
        raise InputError(f"{sites[max(lacking)].origin}some sites are in metres and some in degrees; use one for all")
    first: dict[str, Site] = {}
    for site in sites:
        # A mast's sectors may share its id.
        if site.id and first.setdefault(site.id, site).place != site.place:
            raise InputError(f"{site.origin}duplicate id {site.id!r}")
