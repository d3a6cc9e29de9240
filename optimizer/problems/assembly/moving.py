"""From a scenario's tracks to paths on the plane of its APs."""

import re
import warnings

import numpy as np

from optimizer.problems.assembly.users import Users
from optimizer.problems.propagation import geography
from optimizer.problems.traffic import Paths
from optimizer.scenarios.schema import Radio
from optimizer.scenarios.sites import plain_label
from optimizer.scenarios.traffic.absences import absences
from optimizer.scenarios.traffic.tracks import Tracks
from splitcore.errors import InputError, InputWarning, shorten

_FASTEST_MPS = 170  # no train is faster
# A town in degrees is less than this across, and a train in degrees is slower than this.
_TOO_SMALL_M, _TOO_SLOW_MPS = 1, 0.002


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
