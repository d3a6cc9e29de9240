"""What every reader of tracks gives."""

from typing import NamedTuple


class Points(NamedTuple):
    """As they stand in the file."""

    rows: list[tuple[int, float, float, float]]  # the line, the time in s, and x and y, or longitude and latitude
    ids: list[str]  # of each row
    in_degrees: bool
