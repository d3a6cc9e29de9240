"""Sites at one place are one mast, as when a register has a row for each of its sectors and bands.

As separate APs each would draw its own line of sight and shadowing, and a user would take the luckiest.
"""

import warnings
from typing import Any

from optimizer.scenarios.groups import Group
from optimizer.scenarios.schema import Scenario
from optimizer.scenarios.sites import Site, plain_label
from splitcore.errors import InputWarning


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
    warnings.warn(
        f"{second.origin}{len(sites):,} sites stand at {len(rows):,} places, so those at one place are one AP, with "
        "one server. Of their keys, the first that is given counts",
        InputWarning,
        2,
    )
    masts = [_merged([sites[row] for row in each]) for each in rows]
    kept = {label for mast in masts for label in mast.labels}
    lost = {label: mast for site, mast in zip(sites, mast_of, strict=True) for label in site.labels - kept}

    def renumbered(group: Group) -> Group:
        changes: dict[str, Any] = {} if group.ap is None else {"ap": mast_of[group.ap]}
        if group.site is not None and plain_label(group.site) in lost:
            changes = {"ap": lost[plain_label(group.site)], "site": None}
        return group.model_copy(update=changes) if changes else group

    if isinstance(units := edge.units_per_ap, list):
        edge = edge.model_copy(update={"units_per_ap": [_first([units[row] for row in each]) for each in rows]})
    changes = {
        "radio": radio.model_copy(update={"sites": masts, "aps": len(masts)}),
        "edge": edge,
        "users": list(map(renumbered, scenario.users)),
        "defaults": scenario.defaults and renumbered(scenario.defaults),
    }
    return scenario.model_copy(update=changes)


def _merged(sites: list[Site]) -> Site:
    return sites[0].model_copy(update={key: _first([getattr(x, key) for x in sites]) for key in Site.model_fields})


def _first(values: list[Any]) -> Any:
    return next((value for value in values if value is not None), None)
