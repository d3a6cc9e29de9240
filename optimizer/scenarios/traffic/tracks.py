"""Where users are over time, from a file in either format."""

import hashlib
import unicodedata
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from optimizer.scenarios.traffic.points import Points
from optimizer.scenarios.traffic.sumo import read_sumo
from optimizer.scenarios.traffic.track_table import read_track_table
from splitcore import limits
from splitcore.errors import InputError, located
from splitcore.files.text import read_text

_MOST_S, _MOST_M = 1e11, 1e9


@dataclass(frozen=True)
class Tracks:
    """In the order in which they begin, each with its points in the order of time."""

    ids: list[str]
    first: np.ndarray = field(compare=False)  # [tracks + 1]: where each one's points begin
    times_s: np.ndarray = field(compare=False)  # [points], from the earliest of all
    places: np.ndarray = field(compare=False)  # [points, 2]: x and y, or longitude and latitude
    in_degrees: bool
    step_s: float | None  # of the simulator that wrote them, which lists at each step all who are there
    digest: str  # of the three arrays, and the step
    path: str = field(compare=False)

    def stays_s(self, user_ids: list[str]) -> tuple[np.ndarray, np.ndarray]:
        """When each user first enters and last leaves. One with no track is always there."""
        stays = dict(zip(self.ids, self.times_s[np.column_stack([self.first[:-1], self.first[1:] - 1])], strict=True))
        enter_s, leave_s = np.transpose([stays.get(name, (0, np.inf)) for name in user_ids])
        return enter_s, leave_s


def read_tracks(path: str | Path) -> Tracks:
    text = unicodedata.normalize("NFC", read_text(path, limits.TRACK_BYTES, strict=False))  # as users' ids are
    if text.lstrip().startswith("<"):
        with located(path):
            return _in_order(read_sumo(text), str(path))
    points = read_track_table(text, path)
    with located(path):
        tracks = _in_order(points, str(path))
        _check_spellings(tracks)
    return tracks


def _check_spellings(tracks: Tracks) -> None:
    """An id that is typed in two ways would make two users of one. Those that are there at once are two."""
    times_s = np.split(tracks.times_s, tracks.first[1:-1])
    first_alike: dict[str, int] = {}
    for track, name in enumerate(tracks.ids):
        other = first_alike.setdefault(unicodedata.normalize("NFKC", name).casefold().rstrip("."), track)
        if other != track and not np.intersect1d(times_s[other], times_s[track]).size:
            raise InputError(f"{tracks.ids[other]!r} and {name!r} may be one track; spell them alike, or less alike")


def _in_order(points: Points, path: str) -> Tracks:
    if not points.rows:
        raise InputError("there are no points in it")
    rows = np.array(points.rows)
    if not (sound := (np.abs(rows[:, 1:]) <= (_MOST_S, _MOST_M, _MOST_M)).all(axis=1)).all():
        raise InputError(f"line {rows[sound.argmin(), 0]:.0f}: its time or its place is not finite, or far too large")
    ids = list(dict.fromkeys(points.ids[row] for row in np.lexsort((rows[:, 0], rows[:, 1]))))
    limits.check("tracks", len(ids), limits.USERS)
    number = {name: index for index, name in enumerate(ids)}
    track = np.array([number[name] for name in points.ids])
    order = np.lexsort((rows[:, 1], track))
    track, lines, times_s, places = track[order], rows[order, 0], rows[order, 1], rows[order, 2:]
    repeats = (np.diff(track) == 0) & (np.diff(times_s) == 0)
    if (clashes := repeats & np.diff(places, axis=0).any(axis=1)).any():
        at = clashes.argmax()
        cause = f"{ids[track[at]]!r} is at another place at the same time on line {lines[at]:.0f}"
        raise InputError(f"line {lines[at + 1]:.0f}: {cause}")
    kept = np.append(True, ~repeats)
    first = np.searchsorted(track[kept], np.arange(len(ids) + 1))
    times_s, places = times_s[kept] - times_s.min(), places[kept]
    steps_s = np.diff(np.unique(points.steps_s))
    step_s = float(np.quantile(steps_s, 0.5, method="higher")) if len(steps_s) else None
    digest = hashlib.sha256(first.tobytes() + times_s.tobytes() + places.tobytes() + f"{step_s}".encode()).hexdigest()
    return Tracks(ids, first, times_s, places, points.in_degrees, step_s, digest, path)
