"""Sites at one place are one mast, as when a register has a row for each of its sectors and bands.

As separate APs each would draw its own line of sight and shadowing, and a user would take the luckiest.
"""

import warnings
from typing import Any

from optimizer.scenarios.groups import Group
from optimizer.scenarios.schema import Scenario
from optimizer.scenarios.sites import Site, plain_label
from splitcore.errors import InputError, InputWarning


def with_one_ap_a_mast(scenario: Scenario) -> Scenario:
    """Whatever names a site, by its number, id or name, then names its mast. Given gains keep their sites apart."""
    radio, edge, sites = scenario.radio, scenario.edge, scenario.radio.sites or []
    number_at: dict[tuple[float | None, ...], int] = {}
    mast_of = [number_at.setdefault(site.place, len(number_at)) for site in sites]
    if len(number_at) == len(sites) or radio.gains is not None:
        return scenario
    rows: list[list[int]] = [[] for _ in number_at]
    for row, mast in enumerate(mast_of):
        rows[mast].append(row)
    second = sites[min(each[1] for each in rows if each[1:])]
    masts = [_merged([sites[row] for row in each]) for each in rows]
    merged = f"{len(sites):,} sites stand at {len(rows):,} places, so those at one place are one AP, with one server"
    warnings.warn(f"{second.origin}{merged}", InputWarning, 2)
    kept = {label for mast in masts for label in mast.labels}
    lost = {label: mast for site, mast in zip(sites, mast_of, strict=True) for label in site.labels - kept}

    def renumbered(group: Group) -> Group:
        changes: dict[str, Any] = {} if group.ap is None else {"ap": mast_of[group.ap]}
        if group.site is not None and plain_label(group.site) in lost:
            changes = {"ap": lost[plain_label(group.site)], "site": None}
        return group.model_copy(update=changes) if changes else group

    if isinstance(units := edge.units_per_ap, list):
        by_mast = [_agreed("edge.units_per_ap", [units[row] for row in each]) for each in rows]
        edge = edge.model_copy(update={"units_per_ap": by_mast})
    changes = {
        "radio": radio.model_copy(update={"sites": masts, "aps": len(masts)}),
        "edge": edge,
        "users": list(map(renumbered, scenario.users)),
        "defaults": scenario.defaults and renumbered(scenario.defaults),
    }
    return scenario.model_copy(update=changes)


def _merged(sites: list[Site]) -> Site:
    """It has the first of its rows' ids, and of their names."""
    keys = {key: [getattr(site, key) for site in sites] for key in Site.model_fields}
    labels = {key: next(filter(None, keys.pop(key)), None) for key in ("id", "name")}
    figures = {key: _agreed(f"{sites[0].origin}{key}", values) for key, values in keys.items()}
    return sites[0].model_copy(update=labels | figures)


def _agreed(what: str, values: list[float | None]) -> float | None:
    given = sorted({value for value in values if value is not None})
    if len(given) > 1:
        cause = f"sites at one place are one AP with one server, but they give both {given[0]:g} and {given[1]:g}"
        raise InputError(f"{what}: {cause}; give the whole mast's figure once")
    return given[0] if given else None
