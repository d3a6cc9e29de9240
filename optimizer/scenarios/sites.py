"""Where the APs stand, and what each has of its own."""

from collections import Counter
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import model_validator

from optimizer.scenarios.places import DEGREE_COLUMNS, METRE_COLUMNS, Latitude, Longitude, Metres, Placed
from optimizer.scenarios.values import Height, Size, within
from splitcore import limits
from splitcore.errors import InputError, located, shorten
from splitcore.records import Name, Number
from splitcore.table import read_table

_ALIASES = {
    **DEGREE_COLUMNS,
    **METRE_COLUMNS,
    **{f"{kind}_id": "id" for kind in ("site", "ap", "bs", "station", "server")},
    **dict.fromkeys(("site", "site_name"), "name"),
    **dict.fromkeys(("edge_units", "units_per_ap"), "units"),
}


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


def parse_sites(value: Any) -> list[Site] | None:
    """The path of a table, or a list of sites."""
    if value is None:
        return None
    if isinstance(value, str | Path):
        rows = read_table(value, Site.model_fields, Site.model_fields.keys() - {"id", "name"}, limits.APS, _ALIASES)
        listed, origin = [(f"line {line}", cells) for line, cells in rows], f"{value}: "
    elif isinstance(value, list):
        listed, origin = [(f"site {index}", keys) for index, keys in enumerate(value)], ""
    else:
        raise InputError(f"expected the path of a CSV table, or a list of sites, found {shorten(value)}")
    limits.check("sites", len(listed), limits.APS)
    sites = []
    for where, keys in listed:
        with located(origin + where):
            sites.append(Site.parse(keys))
    if not sites:
        raise InputError(f"{origin}there are no sites")
    if any(site.x_m is None for site in sites) and any(site.latitude is None for site in sites):
        raise InputError(f"{origin}some sites are in metres and some in degrees; use one for all")
    for name, uses in Counter(site.id for site in sites if site.id).items():
        if uses > 1:
            raise InputError(f"{origin}duplicate id {name!r}")
    return sites
