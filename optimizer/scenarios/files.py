"""Read a scenario file and everything that it points to."""

import warnings
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from functools import cache
from pathlib import Path
from typing import Any, cast

import numpy as np

from optimizer.scenarios.gains_file import read_gains
from optimizer.scenarios.overrides import override
from optimizer.scenarios.schema import Cloud, Edge, Scenario, tracks_of
from optimizer.scenarios.sites import Site, plain_label, with_xy_as_degrees
from optimizer.scenarios.traffic import check_run, mean_rate_hz, names_waypoints
from optimizer.scenarios.users import Group
from optimizer.scenarios.values import check_slowdown
from splitcore.errors import InputError, InputWarning, located
from splitcore.files.documents import read_yaml
from splitcore.files.records import match_key
from splitcore.files.text import plain_suffix
from splitcore.layer_table import TABLE_SUFFIXES
from splitcore.profile import PROFILE_FOLDER, Profile, default_path
from splitcore.shipped import or_shipped, shipped_folder

MakeProfile = Callable[[str], Profile | None]

_FILE_KEYS = {"radio": "sites", "traffic": "mobility"}  # read along with the scenario
_SUFFIXES = ".json", *TABLE_SUFFIXES, ".npz", ".npy", ".mat", ".xml"


def load_scenario(
    path: str | Path | None = None,
    changes: Mapping[str, Any] | None = None,
    *,
    make_profile: MakeProfile | None = None,
) -> Scenario:
    """Read a scenario with the users, profiles and gains that it names.

    Args:
        path: A YAML file, whose paths are relative to it; a shipped scenario's name, such as "city"; or None for the
            paper's network.
        changes: New values by dotted key, as for `override`.
        make_profile: Called with the name of a model that has no profile on disk; gives one, or None. Without it, a
            built-in model gets its shipped profile, which has no times.

    Returns:
        A scenario that needs no file any more. Its keys carry their units: `uplink_mhz`, `deadline_ms`.

    Raises:
        InputError: A file is missing or wrong. The message names it, and the key or row.
    """
    return resolve_scenario(read_scenario(path, changes or {}), path, make_profile)


def read_scenario(path: str | Path | None, changes: Mapping[str, Any]) -> Scenario:
    """Its profiles and gains are still names."""
    if path is None:
        return override(Scenario(), changes)
    document = read_yaml(file := or_shipped(path, "scenarios"))
    with located(path):
        return override(parse_scenario(document, file.parent), changes)


def resolve_scenario(scenario: Scenario, path: str | Path | None, make_profile: MakeProfile | None) -> Scenario:
    """The second half of `load_scenario`."""
    with nullcontext() if path is None else located(path):
        return Resolver(Path() if path is None else or_shipped(path, "scenarios").parent, make_profile)(scenario)


def parse_scenario(document: Mapping[str, Any], folder: Path) -> Scenario:
    """Validate a scenario's keys, reading its tables relative to `folder`."""
    keys = {}
    for key, value in document.items():
        is_users = match_key(key, ["users"]) and "users" not in keys
        if is_users and isinstance(value, str):
            value = relative_to(folder, value)
        elif (heading := match_key(key, _FILE_KEYS)) and isinstance(value, dict):
            files = {x for x, path in value.items() if match_key(x, [_FILE_KEYS[heading]]) and isinstance(path, str)}
            value = value | {x: relative_to(folder, value[x]) for x in files if not names_waypoints(value[x])}
        keys["users" if is_users and "users" not in document else str(key)] = value
    return Scenario.parse(keys)


def relative_to(folder: Path, name: str) -> Path:
    """A path as a file names it, also when the file was written on Windows."""
    return folder / Path(name.strip().replace("\\", "/").replace("~/", f"{Path.home()}/", name.startswith("~/")))


def anchored(changes: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """Make the files that `changes` name relative to `folder`, where they were named, not to the scenario."""

    def absolute(value: Any) -> Any:
        if isinstance(value, list):
            return list(map(absolute, value))
        is_path = isinstance(value, str) and plain_suffix(value) in _SUFFIXES
        return str(relative_to(folder, value).absolute()) if is_path else value

    return {key: absolute(value) for key, value in changes.items()}


class Resolver:
    """Puts a scenario's profiles and gains in memory, so that it needs no disk. Each file is read once."""

    def __init__(self, folder: Path = Path(), make_profile: MakeProfile | None = None) -> None:
        self._find = cache(lambda name: find_profile(name, folder, make_profile))
        self._read_gains = cache(lambda name, shape, unit: read_gains(relative_to(folder, name), shape, unit))

    def __call__(self, scenario: Scenario) -> Scenario:
        scenario = with_one_ap_a_mast(_in_degrees(scenario) if scenario.radio.xy_unit == "degrees" else scenario)
        check_traffic(scenario)
        radio, defaults = scenario.radio, scenario.defaults
        shape = (len(scenario.user_ids()), radio.ap_count, radio.subchannels)
        if isinstance(radio.gains, str):
            radio = radio.model_copy(update={"gains": self._read_gains(radio.gains, shape, radio.gains_unit)})
        default_model = defaults is not None and "model" in defaults.model_fields_set
        found = {
            "radio": radio,
            "edge": self._with_profiles(scenario.edge),
            "cloud": scenario.cloud and self._with_profiles(scenario.cloud),
            "defaults": self._with_model(defaults) if defaults and default_model else defaults,
            "users": [
                group if default_model and "model" not in group.model_fields_set else self._with_model(group)
                for group in scenario.users
            ],
        }
        resolved = scenario.model_copy(update=found)
        _check_slowdowns(resolved)
        return resolved

    def _with_profiles(self, server: Edge | Cloud) -> Edge | Cloud:
        if not isinstance(server.measured, list):
            return server
        found = [self._find(model) if isinstance(model, str) else model for model in server.measured]
        return server.model_copy(update={"measured": found})

    def _with_model(self, group: Group) -> Group:
        if not isinstance(group.model, str):
            return group
        found = group.model_copy(update={"model": self._find(group.model)})
        found.model_fields_set.intersection_update(group.model_fields_set)  # finding a model is not stating one
        return found


def _in_degrees(scenario: Scenario) -> Scenario:
    radio, defaults = scenario.radio, scenario.defaults
    changes = {
        "radio": radio.model_copy(update={"sites": radio.sites and list(map(with_xy_as_degrees, radio.sites))}),
        "users": list(map(with_xy_as_degrees, scenario.users)),
        "defaults": defaults and with_xy_as_degrees(defaults),
    }
    return scenario.model_copy(update=changes)


def check_traffic(scenario: Scenario, keep_requests: bool = False) -> None:
    """The schema cannot: a file may leave its rates to `--set`. It is quick, and needs no profile."""
    _check_sharing(scenario)
    if (traffic := scenario.traffic) is None:
        return
    groups, radio = scenario.groups, scenario.radio
    for index, group in enumerate(groups):
        if group.frame_rate_hz is None:
            who = f"users[{index}]" if group.id is None else f"user {group.id!r}"
            advice = "give it one, or set users.frame_rate_hz or defaults.frame_rate_hz"
            raise InputError(f"{group.origin}{who} has no frame_rate_hz, which every user needs over time; {advice}")
    if scenario.uncertainty.fading_correlation < 1:
        cause = "over time the fading follows each user's speed_mps"
        raise InputError(f"uncertainty.fading_correlation does not go with traffic: {cause}. Leave it out, or at 1")
    if traffic.mobility is not None and radio.gains is not None:
        raise InputError("traffic.mobility needs a law of path loss, so it does not go with radio.gains")
    if traffic.has_event_a3 and radio.association == "optimize":
        keys = "traffic.hysteresis_db and time_to_trigger_ms choose each user's AP"
        raise InputError(f"{keys}, and so does radio.association: optimize. Leave out the one or the other")
    rate_hz = np.repeat([group.frame_rate_hz or 0 for group in groups], [group.size for group in groups])
    tracks = tracks_of(scenario)
    requests_per_s = mean_rate_hz(traffic, rate_hz, *tracks.stays_s(scenario.user_ids())) if tracks else rate_hz.sum()
    check_run(traffic, len(rate_hz), radio.ap_count, float(requests_per_s), keep_requests)


def _check_sharing(scenario: Scenario) -> None:
    radio, edge = scenario.radio, scenario.edge
    if scenario.traffic is None and (radio.access == "scheduled" or edge.sharing == "pooled"):
        key = "radio.access: scheduled" if radio.access == "scheduled" else "edge.sharing: pooled"
        cause = "what is shared serves requests as they come, which one snapshot cannot show"
        raise InputError(f"{key} needs `traffic`: {cause}. Add `traffic: {{}}`, and give the users a frame_rate_hz")
    if edge.sharing == "pooled":
        usual = edge.units_per_ap if isinstance(edge.units_per_ap, list) else [edge.units_per_ap] * radio.ap_count
        for ap, units in enumerate(usual):
            if units is None and not (radio.sites and radio.sites[ap].units is not None):
                raise InputError(f"edge.sharing: pooled needs each pool's size, and AP {ap} has no edge.units_per_ap")


def _check_slowdowns(scenario: Scenario) -> None:
    """A profile with no FLOPs implies `measured`, so this has to wait until the profiles are read."""
    groups = scenario.groups
    timed = [not cast(Profile, group.model).has_flops for group in groups]
    for index, group in enumerate(groups):
        if group.slowdown != 1:
            with located(f"users[{index}]" if group.id is None else f"user {group.id!r}"):
                check_slowdown(group.slowdown, group.measured or timed[index])
    with located("edge"):
        check_slowdown(scenario.edge.slowdown, scenario.edge.measured or any(timed))


def shipped_profile(name: str) -> Profile | None:
    """A built-in model's counts and sizes, which are the same on every machine. It has no times."""
    paths = {path.stem: path for path in shipped_folder("untimed").glob("*.json")}
    return Profile.load(paths[name]) if name in paths else None


def find_profile(name: str, folder: Path = Path(), make_profile: MakeProfile | None = None) -> Profile:
    """Load a profile by its path, or by its name in data/profiles/."""
    beside = relative_to(folder, name)
    named = [
        default_path(name, folder=each) for each in (PROFILE_FOLDER, folder / PROFILE_FOLDER, folder / "../profiles")
    ]
    for path in (beside, *named):
        try:
            if path.is_file() and (path != beside or path.suffix not in (".py", ".pt2")):
                return Profile.load(path)
        except OSError:  # a name too long to be a path
            continue
    if plain_suffix(beside) in (".json", *TABLE_SUFFIXES):
        raise InputError(f"model: the profile {beside} does not exist")
    made = make_profile(name) if make_profile else shipped_profile(name)
    if made is None:
        raise InputError(f"model: no profile {name!r} in {PROFILE_FOLDER}/; make it with `splitplan profile {name}`")
    return made


def with_one_ap_a_mast(scenario: Scenario) -> Scenario:
    """Whatever names a site, by its number, id or name, then names its mast. Given gains keep their sites apart.

    A register often has a row for each of a mast's sectors and bands. As separate APs each would draw its own line of
    sight and shadowing, and a user would take the luckiest.
    """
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
