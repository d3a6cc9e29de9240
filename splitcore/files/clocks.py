"""Clock times, as loggers and spreadsheets write them, in seconds from the first."""

import re
from collections.abc import Sequence
from datetime import date

import numpy as np

from splitcore.errors import InputError, shorten

_DAY_S = 86_400
_MONTHS = "jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"
_CLOCK = re.compile(
    r"(?:(?P<date>\d{1,4}(?:[-./]\d\d?[-./]|[- ][a-z]{3,9}[- ])\d{1,4})(?:[T_]|,? +))?"
    r"(?P<hours>\d\d?)(?P<mark>[:.-])(?P<minutes>\d\d)(?P=mark)(?P<seconds>\d\d(?:[.,]\d+)?)"
    r" ?(?P<half>[AP]M)? ?(?:Z|UTC|(?P<sign>[-+])(?P<zone_hours>\d\d):?(?P<zone_minutes>\d\d)?)?",
    re.I,
)


def is_clock(text: str) -> bool:
    return _CLOCK.fullmatch(text) is not None


def clock_seconds(cells: Sequence[tuple[int, str]]) -> np.ndarray:
    """Each cell comes with its line. Without dates, a fall of over half a day is midnight."""
    dates, of_day_s = list[str](), list[float]()
    for line, text in cells:
        found = _CLOCK.fullmatch(text)
        if not found or (dates and bool(found["date"]) != bool(dates[0])) or (seconds := _of_day_s(found)) is None:
            raise InputError(f"line {line}: expected a time like {shorten(cells[0][1])}, found {shorten(text)}")
        dates.append(found["date"])
        of_day_s.append(seconds)
    times_s = np.array(of_day_s) - of_day_s[0]
    if not dates[0]:
        return times_s + _DAY_S * np.append(0, np.diff(times_s) < -_DAY_S / 2).cumsum()
    # 01/02 may be in January or February. A trace is short, so the order that makes it the shorter is the right one.
    readings = [{text: _day(text, day_first) for text in set(dates)} for day_first in (True, False)]
    if not (whole := [each for each in readings if all(each.values())]):
        line, text = next(cell for cell, text in zip(cells, dates, strict=True) if not readings[0][text])
        raise InputError(f"line {line}: {shorten(text)} has no valid date")
    days = min(whole, key=lambda each: max(each.values()) - min(each.values()))
    return times_s + _DAY_S * np.array([days[text] - days[dates[0]] for text in dates])


def _of_day_s(found: re.Match[str]) -> float | None:
    hours, minutes, seconds = int(found["hours"]), int(found["minutes"]), float(found["seconds"].replace(",", "."))
    if hours > 24 or minutes > 59 or seconds >= 61:
        return None
    if found["half"]:
        hours = hours % 12 + 12 * (found["half"].upper() == "PM")
    if found["sign"]:
        minutes -= int(f"{found['sign']}1") * (60 * int(found["zone_hours"]) + int(found["zone_minutes"] or 0))
    return 3600 * hours + 60 * minutes + seconds


def _day(text: str, day_first: bool) -> int:
    """Its ordinal, or 0 if it is no date."""
    words = re.split(r"[-./ ]", text.lower())
    try:
        if words[1].isalpha():
            words[1], day_first = str(_MONTHS.index(words[1][:3]) + 1), True
        first, second, third = map(int, words)
        day, month = (first, second) if day_first else (second, first)
        return (date(first, second, third) if first > 31 else date(third or 2000, month, day)).toordinal()
    except ValueError:
        return 0
