"""Where the APs stand, and what each has of its own."""

import re
import unicodedata
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import model_validator

from optimizer.scenarios.places import (
    DEGREE_COLUMNS,
    KILOMETRE_COLUMNS,
    METRE_COLUMNS,
    Latitude,
    Longitude,
    Metres,
    Placed,
)
from optimizer.scenarios.values import Height, Size, within
from splitcore import limits
from splitcore.errors import InputError, located, shorten
from splitcore.files.records import Name, Number
from splitcore.files.table import read_table

_ALIASES = {
    **DEGREE_COLUMNS,
    **METRE_COLUMNS,
    **KILOMETRE_COLUMNS,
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
