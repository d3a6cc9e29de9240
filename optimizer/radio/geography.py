"""Latitude and longitude as metres on a plane, and checks that places belong together."""

import warnings

import numpy as np
from scipy.spatial import KDTree

from splitcore.errors import InputError, InputWarning

_EQUATOR_M, _ECCENTRICITY_SQUARED, _MEAN_RADIUS_M = 6_378_137.0, 6.694_379_990e-3, 6_371_008.8  # WGS 84
_FAR_M, _FAR_SPACINGS = 2_000, 3
_NO_RADIO_M = 1e5  # the largest cell of LTE
_ASTRAY_M = 1e6  # up to here the plane keeps distances to 0.4%
_NEAREST_M = 1  # APs are never as close as this, and in degrees nearly always


def _from_centre_m(degrees: np.ndarray) -> np.ndarray:
    latitude, longitude = np.radians(degrees).T
    normal_m = _EQUATOR_M / np.sqrt(1 - _ECCENTRICITY_SQUARED * np.sin(latitude) ** 2)
    ring_m, rise_m = normal_m * np.cos(latitude), normal_m * (1 - _ECCENTRICITY_SQUARED) * np.sin(latitude)
    return np.stack([ring_m * np.cos(longitude), ring_m * np.sin(longitude), rise_m], axis=-1)


def middle_of(degrees: np.ndarray) -> np.ndarray:
    """The place nearest to the median of all. Neither a stray one nor the date line moves it."""
    points_m = _from_centre_m(degrees)
    return np.asarray(degrees[np.linalg.norm(points_m - np.median(points_m, axis=0), axis=1).argmin()])


def _compass(origin: np.ndarray) -> np.ndarray:
    """The directions east, north and up."""
    latitude, longitude = np.radians(origin)
    east = np.array([-np.sin(longitude), np.cos(longitude), 0])
    up = np.array([np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)])
    return np.array([east, np.cross(up, east), up])


def degrees_of(places_m: np.ndarray, origin: np.ndarray) -> np.ndarray:
    """The inverse of `east_north_m`. Longitudes stay within 180 degrees of the origin's, so that a map has no seam."""
    angle = np.linalg.norm(places_m, axis=1) / _MEAN_RADIUS_M
    offset_m = np.column_stack([places_m * np.sinc(angle / np.pi)[:, None], _MEAN_RADIUS_M * (np.cos(angle) - 1)])
    x, y, z = (_from_centre_m(origin) + offset_m @ _compass(origin)).T
    latitude = np.degrees(np.arctan2(z, (1 - _ECCENTRICITY_SQUARED) * np.hypot(x, y)))
    return np.column_stack([latitude, (np.degrees(np.arctan2(y, x)) - origin[1] + 180) % 360 - 180 + origin[1]])


def east_north_m(degrees: np.ndarray, origin: np.ndarray) -> np.ndarray:
    """[places, 2] on the plane that touches the Earth at `origin`, with distances from there kept along the ground."""
    offset_m = (_from_centre_m(degrees) - _from_centre_m(origin)) @ _compass(origin).T
    flat_m = offset_m[:, :2]
    across_m = np.maximum(np.linalg.norm(flat_m, axis=1), 1e-9)
    along_m = _MEAN_RADIUS_M * np.arctan2(across_m, _MEAN_RADIUS_M + offset_m[:, 2])
    return np.asarray(flat_m * (along_m / across_m)[:, None])


def check_users(names: list[str], places_m: np.ndarray, swapped_m: np.ndarray | None, sites_m: np.ndarray) -> None:
    """A user out of reach is planned so, and pointed out. One whom no radio could reach is a mistake."""
    reach_m = max(_FAR_M, _FAR_SPACINGS * _spacing_m(sites_m))
    fault, distance_m = _farthest(names, KDTree(sites_m), places_m, swapped_m, reach_m, "every site")
    if distance_m > _NO_RADIO_M:
        raise InputError(f"{fault}; check the places, and that users and sites have the same unit and origin")
    if fault:
        warnings.warn(fault, InputWarning, 2)


def check_are_metres(sites: np.ndarray, places: np.ndarray) -> None:
    """Refuse x and y that are more likely longitude and latitude. A lone site is judged with its users."""
    points = np.unique(sites if len(sites) > 1 else np.vstack([sites, places]), axis=0)
    if (np.abs(points) <= (360, 90)).all() and 0 < (spacing := _spacing_m(points)) < _NEAREST_M:
        doubt = f"as metres, x and y would put neighbours {spacing:.2g} m apart"
        raise InputError(f"{doubt}. If they are longitude and latitude, set radio.xy_unit to degrees; else to metres")


def check_grid_metres(places: np.ndarray) -> None:
    """The same for users among APs on a grid."""
    if len(places) and (np.abs(places) <= (360, 90)).all() and 0 < np.ptp(places, axis=0).max() < _NEAREST_M:
        advice = "If they are longitude and latitude, give radio.sites too, and set radio.xy_unit to degrees"
        raise InputError(f"the users' x and y span less than a metre. {advice}; else set it to metres")


def _spacing_m(points_m: np.ndarray) -> float:
    return float(np.median(np.asarray(KDTree(points_m).query(points_m, 2)[0])[:, 1])) if len(points_m) > 1 else 0


def check_sites(names: list[str], sites_m: np.ndarray, swapped_m: np.ndarray) -> None:
    fault, _ = _farthest(names, KDTree(np.zeros((1, 2))), sites_m, swapped_m, _ASTRAY_M, "the others")
    if fault:
        raise InputError(f"{fault}. One plane cannot hold them all; check the places, or plan each region apart")


def _farthest(
    names: list[str],
    tree: KDTree,
    places_m: np.ndarray,
    swapped_m: np.ndarray | None,
    reach_m: float,
    whom: str,
) -> tuple[str, float]:
    """Words for those past the reach, if any, and the greatest distance. Swapped degrees are refused at once."""
    distance_m = np.asarray(tree.query(places_m)[0])
    far = np.flatnonzero(distance_m > reach_m)
    if not len(far):
        return "", 0

    def fault(index: int) -> str:
        return f"{names[index]} is {distance_m[index] / 1e3:,.1f} km from {whom}"

    if swapped_m is not None and len(mixed_up := far[np.asarray(tree.query(swapped_m[far])[0]) <= reach_m]):
        raise InputError(f"{fault(mixed_up[0])}, but would be near with latitude and longitude swapped")
    others = f", and {len(far) - 1:,} more are over {reach_m / 1e3:,.1f} km" * (len(far) > 1)
    return fault(int(distance_m.argmax())) + others, float(distance_m.max())
