"""The APs and the users in their places or on their tracks, and the channels between them."""

import re
import warnings
from typing import Any

import numpy as np

from optimizer.problems.problem import SiteTable
from optimizer.problems.traffic import Mobility, Paths
from optimizer.problems.users import Users
from optimizer.radio import geography
from optimizer.radio.channels import Channels, ap_sites_m, associate, keeps_all, places_in_cells_m
from optimizer.radio.path_loss import PathLossLaw, Standard
from optimizer.radio.path_loss_models import MODELS
from optimizer.scenarios import gains_file
from optimizer.scenarios.schema import Radio, Scenario, tracks_of
from optimizer.scenarios.sites import plain_label
from optimizer.scenarios.tracks import Tracks, absences
from splitcore.errors import InputError, InputWarning, located, shorten, unknown
from splitcore.progress import Progress

_FASTEST_MPS = 170  # no train is faster
# A town in degrees is less than this across, and a train in degrees is slower than this.
_TOO_SMALL_M, _TOO_SLOW_MPS = 1, 0.002

_3GPP_KEYS = "carrier_ghz", "ap_height_m", "user_height_m", "line_of_sight", "shadowing", "clutter"


def place_network(scenario: Scenario, users: Users, progress: Progress) -> dict[str, Any]:
    """The problem's fields that come from places and gains. If the users move, also a `mobility` to take out."""
    radio, table = scenario.radio, _site_table(scenario, users)
    named_ap = _named_aps(radio, users)
    sites_m, places_m = _coordinates_m(radio, users, table)
    _check_idle_keys(radio, scenario.traffic is not None)
    paths = mobility = None
    if scenario.traffic and (tracks := tracks_of(scenario)):
        with located("traffic.mobility"):
            paths = paths_of(tracks, scenario.traffic.max_gap_s, radio, users, sites_m, table.degrees)
        places_m = np.where(paths.track[:, None] < 0, places_m, paths.places_m[paths.first[:-1][paths.track]])
    if radio.gains is None:
        shares = np.array([users.uniform(name) for name in ("square", "x", "y")])
        drawn_m = places_in_cells_m(sites_m, radio.ap_spacing_m, named_ap, shares)
        places_m = np.where(np.isnan(places_m), drawn_m, places_m)
        law = law_of(radio, places_m, sites_m, _column(radio, "height_m"), users.key)
        ap, mean_gain, near = associate(law, named_ap, progress, keeps_all(len(places_m), len(sites_m)))
        given = np.empty((0, 0, 0, 0))
        if scenario.traffic and scenario.traffic.mobility is not None:
            mobility = Mobility(None, law, named_ap, radio.ap_spacing_m, paths)
    else:
        with located("radio.gains"):
            links = gains_file.checked(
                radio.gains, (len(users.ids), radio.ap_count, radio.subchannels), radio.gains_unit
            )
        given = np.ascontiguousarray(np.stack(list(links.values())))
        mean_gain, near = given.mean(axis=(0, 3)), None
        ap = np.where(np.isnan(named_ap), mean_gain.argmax(axis=1), named_ap).astype(np.int64)
    roaming = np.isnan(named_ap) & (radio.association == "optimize" and radio.ap_count > 1)
    alike = not (radio.sites or isinstance(scenario.edge.units_per_ap, list))
    return {
        "channels": Channels(ap, given, mean_gain, users.key, radio.subchannels, float(radio.sic_residual), near),
        "sites_m": sites_m,
        "places_m": places_m,
        "units_per_ap": float(table.units.min()),
        "site_table": None if alike else table,
        "roaming": roaming if roaming.any() else None,
        **({"mobility": mobility} if mobility else {}),
    }


def law_of(
    radio: Radio, places_m: np.ndarray, sites_m: np.ndarray, ap_height_m: np.ndarray, keys: np.ndarray
) -> PathLossLaw:
    """A height of NaN is the radio's."""
    standard, clutter = None, radio.clutter
    if model := MODELS.get(radio.path_loss):
        standard = Standard(
            model,
            np.nan_to_num(ap_height_m, nan=radio.ap_height_m or model.ap_height_m),
            float(radio.user_height_m),
            float(radio.carrier_ghz),
            np.nan if radio.line_of_sight is None else float(radio.line_of_sight),
            radio.shadowing,
            (float(clutter.density), float(clutter.size_m), float(clutter.height_m)),
            keys,
        )
    places_m, sites_m = np.ascontiguousarray(places_m), np.ascontiguousarray(sites_m)
    return PathLossLaw(
        places_m, sites_m, 10 ** (-radio.reference_loss_db / 10), float(radio.path_loss_exponent), standard
    )


def _column(radio: Radio, *names: str) -> np.ndarray:
    """Keys of the sites, [aps] or [aps, keys]; NaN where one is not set."""
    rows = [[getattr(site, name) for name in names] for site in radio.sites or ()]
    values = np.array(rows, float) if rows else np.full((radio.ap_count, len(names)), np.nan)
    return values[:, 0] if len(names) == 1 else values


def _site_table(scenario: Scenario, users: Users) -> SiteTable:
    radio, edge = scenario.radio, scenario.edge
    units, usual = _column(radio, "units"), np.array(edge.units_per_ap, float)
    units = np.nan_to_num(np.where(np.isnan(units), usual, units), nan=np.inf)
    speed = np.nan_to_num(_column(radio, "unit_gflops") / edge.unit_gflops, nan=1)
    labels = [site.id or site.name for site in radio.sites or ()]
    names = [label or str(index) for index, label in enumerate(labels)] if any(labels) else None
    degrees, metres = _column(radio, "latitude", "longitude"), _column(radio, "x_m", "y_m")
    # Sites that have both go by whichever the users have.
    in_metres = (
        not np.isnan(metres).any() and not (np.isfinite(users.given("latitude")) & np.isnan(users.given("x_m"))).any()
    )
    return SiteTable(units, speed, names, None if in_metres or np.isnan(degrees).any() else degrees)


def _named_aps(radio: Radio, users: Users) -> np.ndarray:
    """NaN for a user who names none."""
    known: dict[str, list[int]] = {}
    for index, site in enumerate(radio.sites or ()):
        for label in site.labels:
            known.setdefault(label, []).append(index)
    named = []
    for group in users.groups:
        if group.site is not None and plain_label(group.site) not in known:
            fault = unknown("site", group.site, known or ["none, as radio.sites has no ids or names"])
            raise InputError(f"{group.origin}{fault}")
        found = [group.ap] if group.site is None else known[plain_label(group.site)]
        if len(found) > 1 or group.ap not in (None, *found):
            cause = "several have that name, or `ap` names another"
            raise InputError(f"{group.origin}site {group.site!r} is not one AP: {cause}")
        named.append(found[0])
    return np.array(named, float)[users.group]


def _coordinates_m(radio: Radio, users: Users, table: SiteTable) -> tuple[np.ndarray, np.ndarray]:
    """The sites, and the users who state a place; NaN for the others."""
    metres, degrees = (
        np.column_stack(list(map(users.given, keys))) for keys in (("x_m", "y_m"), ("latitude", "longitude"))
    )
    usable, other = (metres, degrees) if table.degrees is None else (degrees, metres)
    stated = np.isfinite(usable[:, 0])
    if radio.gains is None and (lost := ~stated & np.isfinite(other[:, 0])).any():
        theirs, ours = ("latitude and longitude", "x_m and y_m")[:: 1 if table.degrees is None else -1]
        cause = f"the sites have {ours}" if radio.sites else "the APs are on a grid; give radio.sites in degrees too"
        hint = "; if those are degrees, set radio.xy_unit to degrees" * (table.degrees is not None)
        raise InputError(f"{users.named(int(lost.argmax()))} has {theirs}, but {cause}{hint}")
    if not radio.sites:
        if radio.xy_unit is None and radio.gains is None:
            geography.check_grid_metres(metres[stated])
        return ap_sites_m(radio.aps, radio.ap_spacing_m), metres
    sites_m, places_m, swapped_m = _column(radio, "x_m", "y_m"), metres, None
    if table.degrees is not None:
        origin = geography.middle_of(table.degrees)
        sites_m, places_m = (geography.east_north_m(each, origin) for each in (table.degrees, degrees))
        labels = table.names or [str(index) for index in range(len(sites_m))]
        names = [f"{site.origin}site {label!r}" for site, label in zip(radio.sites, labels, strict=True)]
        geography.check_sites(names, sites_m, geography.east_north_m(table.degrees[:, ::-1], origin))
        swapped_m = geography.east_north_m(degrees[stated, ::-1], origin)
    elif radio.xy_unit is None and radio.gains is None:
        geography.check_are_metres(sites_m, places_m[stated])
    geography.check_users([*map(users.named, stated.nonzero()[0].tolist())], places_m[stated], swapped_m, sites_m)
    return sites_m, places_m


def _check_idle_keys(radio: Radio, over_time: bool) -> None:
    """A key that the channel's model does not read. A model that is stated stands, so that a sweep can vary it."""
    idle: tuple[str, ...] = ("path_loss_exponent", "reference_loss_db")
    reason = f"with path_loss: {radio.path_loss}"
    if radio.gains is not None:
        idle, reason = ("path_loss", *_3GPP_KEYS), "with given gains"
    elif radio.path_loss == "exponent":
        idle = _3GPP_KEYS
    elif MODELS[radio.path_loss].sight_decay_m:
        idle += ("clutter",)
    for key in idle:
        sets_doppler = over_time and key == "carrier_ghz"
        if getattr(radio, key) == Radio.model_fields[key].default or sets_doppler:
            continue
        if radio.gains is None and "path_loss" not in radio.model_fields_set:
            *others, last = MODELS
            advice = f"set path_loss to {', '.join(others)} or {last}"
            raise InputError(f"radio.{key} has no effect {reason}, the default; {advice}")
        warnings.warn(f"radio.{key} has no effect {reason}", InputWarning, 2)


def paths_of(
    tracks: Tracks, max_gap_s: float | None, radio: Radio, users: Users, sites_m: np.ndarray, degrees: np.ndarray | None
) -> Paths:
    """`degrees` are the sites', if they go by those."""
    number = {name: index for index, name in enumerate(tracks.ids)}
    track = np.array([number.get(name, -1) for name in users.ids])
    _check_followers(tracks, users, track)
    away = absences(tracks, max_gap_s)
    _check_unit(tracks, radio, degrees, _speeds_mps(Paths(track, tracks.first, tracks.times_s, tracks.places, away)))
    places_m, swapped_m = _on_the_plane(tracks, degrees)
    begins = tracks.first[track[track >= 0]]
    names = [f"the start of track {tracks.ids[index]!r}" for index in track[track >= 0]]
    geography.check_users(names, places_m[begins], None if swapped_m is None else swapped_m[begins], sites_m)
    paths = Paths(track, tracks.first, tracks.times_s, places_m, away)
    fastest_mps = np.full(len(tracks.ids), np.inf)
    fastest_mps[track[track >= 0]] = np.maximum(users.given("speed_mps")[track >= 0, 1], _FASTEST_MPS)
    jumps = _speeds_mps(paths)[:-1] > np.repeat(fastest_mps, np.diff(tracks.first))
    if tracks.step_s is not None:  # SUMO teleports a vehicle out of a jam
        return paths._replace(away=away | jumps)
    if jumps.any():
        point = int(jumps.argmax())
        raise InputError(
            f"{_leg(tracks, point)} jumps at {_speeds_mps(paths)[point]:,.0f} m/s. Check those points and the units; "
            "if it is that fast, give its user such a speed_mps"
        )
    if max_gap_s is None and away.any():
        remark = "has no points, so its user is away, as in any such gap; traffic.max_gap_s sets how long one must be"
        warnings.warn(f"{_leg(tracks, int(away.argmax()))} {remark}", InputWarning, 2)
    return paths


def _leg(tracks: Tracks, point: int) -> str:
    name = tracks.ids[np.searchsorted(tracks.first, point, "right") - 1]
    return f"from {tracks.times_s[point]:g} to {tracks.times_s[point + 1]:g} s, track {name!r}"


def _check_followers(tracks: Tracks, users: Users, track: np.ndarray) -> None:
    unused = sorted(set(range(len(tracks.ids))) - set(track.tolist()))
    which = f"the {len(tracks.ids):,} tracks, such as {shorten(tracks.ids[unused[0]])}" if unused else ""
    advice = "A user follows the track of its id, and a group with no id and no count takes all others"
    if len(unused) == len(tracks.ids):
        raise InputError(f"no user follows any of {which}. {advice}")
    spelt = {_loosely(name): name for name in tracks.ids}
    for user in np.flatnonzero(track < 0).tolist():
        group = users.groups[users.group[user]]
        if group.x_m is not None or group.latitude is not None:
            continue
        alike = spelt.get(_loosely(users.ids[user]))
        if alike or (unused and group.size == 1 and group.ap is None and group.site is None):
            hint = f"did you mean {alike!r}?" if alike else f"no user follows {len(unused):,} of {which}."
            raise InputError(f"{users.named(user)} has no track; {hint} If it stays in place, give it a place")
    if unused:
        warnings.warn(f"no user follows {len(unused):,} of {which}. {advice}", InputWarning, 2)


def _loosely(name: str) -> str:
    """Without case, and without the zeros that a spreadsheet takes from 007."""
    return re.sub(r"^0+(?=\d)", "", plain_label(name).casefold())


def first_speeds_mps(paths: Paths, stated_mps: np.ndarray) -> np.ndarray:
    """Each user's at the start of its track; the stated one if it has none."""
    return np.where(paths.track < 0, stated_mps, _speeds_mps(paths)[paths.first[paths.track]])


def _speeds_mps(paths: Paths) -> np.ndarray:
    """From each point to its track's next, and 0 while away. A spare 0 at the end is for the track -1."""
    with np.errstate(divide="ignore", invalid="ignore"):
        speeds_mps = np.append(np.linalg.norm(np.diff(paths.places_m, axis=0), axis=1) / np.diff(paths.times_s), (0, 0))
    speeds_mps[paths.first[1:] - 1] = 0
    speeds_mps[:-1][paths.away] = 0
    return speeds_mps


def _check_unit(tracks: Tracks, radio: Radio, degrees: np.ndarray | None, speeds: np.ndarray) -> None:
    """Tracks are in metres or in degrees as the sites are. `speeds` are in the tracks' own unit."""
    could_be_degrees = (np.abs(tracks.places) <= (360, 90)).all()
    if tracks.in_degrees or radio.xy_unit == "degrees":
        if degrees is None:
            raise InputError("the tracks have latitude and longitude, so radio.sites needs them too")
        if not could_be_degrees:
            raise InputError("a point is no longitude and latitude; are the two swapped, or in metres?")
        return
    hint = "if those are longitude and latitude, set radio.xy_unit to degrees"
    if degrees is not None:
        raise InputError(f"the tracks have x and y, but the sites have latitude and longitude; {hint}")
    if radio.xy_unit is None and could_be_degrees:
        if 0 < np.ptp(tracks.places, axis=0).max() < _TOO_SMALL_M:
            raise InputError(f"the tracks' x and y span less than a metre; {hint}, else to metres")
        if 0 < speeds.max() < _TOO_SLOW_MPS:
            raise InputError(f"no track moves by more than {speeds.max():.2g} a second; {hint}, else to metres")


def _on_the_plane(tracks: Tracks, degrees: np.ndarray | None) -> tuple[np.ndarray, np.ndarray | None]:
    """Also where the points would be with latitude and longitude swapped."""
    if degrees is None:
        return tracks.places, None
    origin = geography.middle_of(degrees)
    return geography.east_north_m(tracks.places[:, ::-1], origin), geography.east_north_m(tracks.places, origin)
