"""From a scenario's tracks to paths on the plane of its APs."""

import warnings

import numpy as np

from optimizer.problems.assembly.users import Users
from optimizer.problems.propagation import geography
from optimizer.problems.traffic import Paths
from optimizer.scenarios.schema import Radio
from optimizer.scenarios.sites import plain_label
from optimizer.scenarios.traffic.tracks import Tracks
from splitcore.errors import InputError, InputWarning, shorten

_FASTEST_MPS = 170  # no train is faster
_TOO_SMALL_M = 1  # a town in degrees is less than this across


def paths_of(tracks: Tracks, radio: Radio, users: Users, sites_m: np.ndarray, degrees: np.ndarray | None) -> Paths:
    """`degrees` are the sites', if they go by those."""
    number = {name: index for index, name in enumerate(tracks.ids)}
    track = np.array([number.get(name, -1) for name in users.ids])
    if unused := sorted(set(number.values()) - set(track.tolist())):
        which = f"the {len(number):,} tracks, such as {shorten(tracks.ids[unused[0]])}"
        advice = "A user follows the track of its id, and a group with no id and no count takes all others"
        if len(unused) == len(number):
            raise InputError(f"no user follows any of {which}. {advice}")
        warnings.warn(f"no user follows {len(unused):,} of {which}. {advice}", InputWarning, 2)
    spelt = {plain_label(name).casefold(): name for name in tracks.ids}
    for user in np.flatnonzero(track < 0).tolist():
        if alike := spelt.get(plain_label(users.ids[user]).casefold()):
            warnings.warn(
                f"{users.named(user)} has no track, and stays in place; did you mean {alike!r}?", InputWarning, 2
            )
            break
    places_m, swapped_m = _on_the_plane(tracks, radio, degrees)
    begins = tracks.first[track[track >= 0]]
    names = [f"the start of track {tracks.ids[index]!r}" for index in track[track >= 0]]
    geography.check_users(names, places_m[begins], None if swapped_m is None else swapped_m[begins], sites_m)
    paths = Paths(track, tracks.first, tracks.times_s, places_m)
    if (speeds_mps := _speeds_mps(paths)).max() > _FASTEST_MPS:
        point = speeds_mps.argmax()
        name = tracks.ids[np.searchsorted(tracks.first, point, "right") - 1]
        jump = f"{speeds_mps[point]:,.0f} m/s, {paths.times_s[point]:g} s after the first point of all"
        warnings.warn(f"track {name!r} jumps at {jump}; check it, and the units", InputWarning, 2)
    return paths


def first_speeds_mps(paths: Paths, stated_mps: np.ndarray) -> np.ndarray:
    """Each user's at the start of its track; the stated one if it has none."""
    return np.where(paths.track < 0, stated_mps, _speeds_mps(paths)[paths.first[paths.track]])


def _speeds_mps(paths: Paths) -> np.ndarray:
    """From each point to its track's next, with a spare 0 at the end for the track -1."""
    with np.errstate(divide="ignore", invalid="ignore"):
        speeds_mps = np.append(np.linalg.norm(np.diff(paths.places_m, axis=0), axis=1) / np.diff(paths.times_s), (0, 0))
    speeds_mps[paths.first[1:] - 1] = 0
    return speeds_mps


def _on_the_plane(tracks: Tracks, radio: Radio, degrees: np.ndarray | None) -> tuple[np.ndarray, np.ndarray | None]:
    """Also where the points would be with latitude and longitude swapped."""
    could_be_degrees = (np.abs(tracks.places) <= (360, 90)).all()
    if not (tracks.in_degrees or radio.xy_unit == "degrees"):
        hint = "if those are longitude and latitude, set radio.xy_unit to degrees"
        if degrees is not None:
            raise InputError(f"the tracks have x and y, but the sites have latitude and longitude; {hint}")
        if radio.xy_unit is None and could_be_degrees and 0 < np.ptp(tracks.places, axis=0).max() < _TOO_SMALL_M:
            raise InputError(f"the tracks' x and y span less than a metre; {hint}, else to metres")
        return tracks.places, None
    if degrees is None:
        raise InputError("the tracks have latitude and longitude, so radio.sites needs them too")
    if not could_be_degrees:
        raise InputError("a point is no longitude and latitude; are the two swapped, or in metres?")
    origin = geography.middle_of(degrees)
    return geography.east_north_m(tracks.places[:, ::-1], origin), geography.east_north_m(tracks.places, origin)
