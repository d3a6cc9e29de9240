"""Clock times, as loggers and spreadsheets write them, in seconds from the first.

A date is read by `strptime`, and never guessed: a table's dates must give the same intervals in every order of day and
month that reads them all. The time of day has a pattern of its own, since its hours may count on past 24.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime

import numpy as np

from splitcore.errors import InputError, shorten

DAY_S, _HOUR_S = 86_400, 3_600
_NIGHT_S = 6 * _HOUR_S  # rows that all lie within this much around midnight are not from both ends of one day
# No country that writes dots puts the month first.
_UNAMBIGUOUS = "%Y-%m-%d", "%Y.%m.%d", "%d.%m.%Y", "%d.%m.%y", "%d-%b-%Y", "%d-%b-%y", "%Y-%b-%d"
_DAY_FIRST, _MONTH_FIRST, _YEAR_FIRST = ("%d-%m-%Y", "%d-%m-%y"), ("%m-%d-%Y", "%m-%d-%y"), ("%y-%m-%d",)
_CLOCK = re.compile(
    r"(?:(?P<date>\d{1,4}(?:[-./]\d\d?[-./]|[- ][a-z]{3,9}[- ])\d{1,4})(?:[T_]|,? +)|(?P<days>\d{1,4}):(?=.*:.*:))??"
    r"(?P<hours>\d\d?)(?P<mark>[:.-])(?P<minutes>\d\d)(?:(?P=mark)(?P<seconds>\d\d(?:[.,]\d+)?)|(?<=:\d\d))"
    r"\s?(?P<half>[AP]M)? ?(?P<zone>Z|UTC|(?P<sign>[-+])(?P<zone_hours>\d\d):?(?P<zone_minutes>\d\d)?)?",
    re.I,
)

Cells = Sequence[tuple[int, str]]  # each with its line


def is_clock(text: str) -> bool:
    return _CLOCK.fullmatch(text) is not None


def with_date(day: str | None, time: str) -> str:
    """Join a row's two columns, if its time is a time of day alone."""
    found = day and _CLOCK.fullmatch(time)
    return f"{day} {time}" if found and not found["date"] else time


def clock_seconds(cells: Cells, owners: Sequence[str] | None = None) -> np.ndarray:
    """`owners` says whose each row is, in a table that holds several series."""
    dates, of_day_s, first_form = list[str](), list[float](), None
    for line, text in cells:
        found = _CLOCK.fullmatch(text)
        form = found and (bool(found["date"]), bool(found["zone"]))
        first_form = first_form or form
        if not found or form != first_form or (seconds := _of_day_s(found)) is None:
            raise InputError(f"line {line}: expected a time like {shorten(cells[0][1])}, found {shorten(text)}")
        if not (found["seconds"] or found["date"] or found["half"]):
            raise InputError(f"line {line}: {text!r} may be hours and minutes, or minutes and seconds; write HH:MM:SS")
        dates.append(found["date"])
        of_day_s.append(seconds)
    times_s = np.array(of_day_s)
    if dates[0]:
        times_s += DAY_S * _dated_days(cells, dates)
    elif times_s.max() <= DAY_S:  # else the hours count on, as in SUMO's times and in timetables
        times_s += DAY_S * _undated_days(times_s, np.unique(owners or [""] * len(cells), return_inverse=True)[1])
    return np.asarray(times_s - times_s[0])


def _of_day_s(found: re.Match[str]) -> float | None:
    hours, minutes = int(found["hours"]), int(found["minutes"])
    seconds = float((found["seconds"] or "0").replace(",", "."))
    if (hours > 24 and (found["date"] or found["half"])) or minutes > 59 or seconds >= 61:
        return None
    if found["half"]:
        hours = hours % 12 + 12 * (found["half"].upper() == "PM")
    if found["sign"]:
        minutes -= int(f"{found['sign']}1") * (60 * int(found["zone_hours"]) + int(found["zone_minutes"] or 0))
    return DAY_S * int(found["days"] or 0) + _HOUR_S * hours + 60 * minutes + seconds


def _dated_days(cells: Cells, dates: list[str]) -> np.ndarray:
    """01/02 may be in January or in February. That is refused only if it changes the days between the rows."""
    orders = (_DAY_FIRST, _MONTH_FIRST, _YEAR_FIRST) if "-" in dates[0] else (_DAY_FIRST, _MONTH_FIRST)
    readings = [{text: _day(text, order) for text in set(dates)} for order in orders]
    if not (whole := [each for each in readings if all(each.values())]):
        line, text = next(cell for cell, text in zip(cells, dates, strict=True) if not readings[0][text])
        raise InputError(f"line {line}: {shorten(text)} has no valid date")
    days = np.array([[each[text] - each[dates[0]] for text in dates] for each in whole])
    if (differing := np.flatnonzero((days != days[0]).any(axis=0))).size:
        cause = f"{dates[0]} and {dates[differing[0]]} may have the day, the month or the year first"
        raise InputError(f"line {cells[differing[0]][0]}: {cause}; write the dates year first, as in 2024-01-31")
    return np.asarray(days[0])


def _day(text: str, order: Sequence[str]) -> int:
    """Its ordinal, or 0 if it is no date."""
    short = re.sub(r"(?i)([a-z]{3})[a-z]+", r"\1", re.sub("[/ ]", "-", text))  # as in 1-Sep-2024
    for form in (*_UNAMBIGUOUS, *order):
        with suppress(ValueError):
            return datetime.strptime(short, form).toordinal()
    return 0


def _undated_days(times_s: np.ndarray, owner: np.ndarray) -> np.ndarray:
    """Each row's day. Between rows that are in the order of time, a fall of over half a day is midnight."""
    take_turns = np.count_nonzero(np.diff(owner)) > owner.max()
    if take_turns and not _falls_back(np.diff(times_s)).any():  # the whole table is sorted by time
        return _midnights(times_s)
    order = np.argsort(owner, kind="stable")
    ordered_s, begins = times_s[order], np.append(True, np.diff(owner[order]) != 0)
    steps_s = np.diff(ordered_s)[~begins[1:]]
    if _falls_back(steps_s).any():  # in no order, or the newest first, so each row stands alone
        begins[:] = True
    series, first = begins.cumsum() - 1, np.flatnonzero(begins)
    days = _midnights(ordered_s)
    days -= days[first][series]
    ends_s = np.maximum.reduceat(ordered_s + DAY_S * days, first)
    days += _begin_next_day(ordered_s[first], ends_s)[series]
    return np.asarray(days[np.argsort(order)])


def _falls_back(steps_s: np.ndarray) -> np.ndarray:
    return (steps_s < 0) & (steps_s >= -DAY_S / 2)


def _midnights(times_s: np.ndarray) -> np.ndarray:
    return np.append(0, np.diff(times_s) < -DAY_S / 2).cumsum()


def _begin_next_day(begins_s: np.ndarray, ends_s: np.ndarray) -> np.ndarray:
    """Which series begin after midnight, in a table that runs through it. A day's table has none."""
    order = np.argsort(begins_s)
    # How long all would last together if each in turn were the first, and the earlier ones were on the next day.
    latest_s = np.maximum(np.append(-np.inf, np.maximum.accumulate(ends_s[order])[:-1] + DAY_S), ends_s.max())
    spans_s = latest_s - begins_s[order]
    first, passes_midnight = spans_s.argmin(), ends_s.max() > DAY_S
    if first and passes_midnight and spans_s[first] > DAY_S / 2:
        raise InputError("the times pass midnight and span over half a day, so their days cannot be told; add dates")
    nears_midnight = DAY_S - spans_s[0] <= _HOUR_S and spans_s[first] <= DAY_S / 2  # from both sides
    runs_through = passes_midnight or nears_midnight or spans_s[first] <= _NIGHT_S
    return np.asarray((begins_s < begins_s[order[first]]) & runs_through)
