"""What every reader of tracks gives."""

from collections.abc import Sequence
from typing import NamedTuple

MOVERS = "vehicle", "person", "container"  # what SUMO writes the places of


class Points(NamedTuple):
    """As they stand in the file."""

    rows: list[tuple[int, float, float, float]]  # the line, the time in s, and x and y, or longitude and latitude
    ids: list[str]  # of each row
    in_degrees: bool
    steps_s: Sequence[float] = ()  # the times of a simulator's steps, each of which lists all who are there


def ids_of(movers: list[tuple[str, str]]) -> list[str]:
    """From each row's kind and id. A person may have a vehicle's id, and is then called person:ID."""
    first_kind = {name: kind for kind, name in sorted(set(movers), key=lambda mover: -MOVERS.index(mover[0]))}
    return [name if first_kind[name] == kind else f"{kind}:{name}" for kind, name in movers]
