"""What a column of a trace holds, and in which unit, from its name or from `--trace-units`."""

import re
import unicodedata
from typing import NamedTuple

from splitcore.errors import InputError, shorten
from splitcore.files.records import canonical_key

TIME, DATE, DURATION, RATE, DIRECTION = "time", "date", "duration", "rate", "direction"
UP, DOWN = 1, -1


def _each(words: str, value: float) -> dict[str, float]:
    return dict.fromkeys(words.split(), value)


_SECONDS = {
    **_each("s sec secs second seconds", 1),
    **_each("ms msec millis millisecond milliseconds", 1e-3),
    **_each("us \N{GREEK SMALL LETTER MU}s usec microseconds", 1e-6),
    **_each("ns nanoseconds", 1e-9),
    **_each("minutes", 60),
    **_each("days", 86_400),
}
_MEGA = {"": 1e-6, "k": 1e-3, "m": 1, "g": 1e3, "ki": 2**10 / 1e6, "mi": 2**20 / 1e6, "gi": 2**30 / 1e6}
_RATE_UNIT = re.compile(
    r"(?<![a-z])(?P<prefix>(?:[kmg]i?)?)(?P<of>bits?|bytes?|b)"
    r"(?P<per>ps|(?:[ _]?/ ?|[ _]per[ _]|[ _])s(?:ec|econd)?)?(?![a-z])",
    re.I,
)
_WAYS = _each("up ul uplink upload upstream tx", UP) | _each("down dl downlink download downstream rx", DOWN)
_RATE_WORDS = {"rate", "bitrate", "datarate", "throughput", "goodput", "tput", "bandwidth", "bw", "capacity"}
_TIME_WORDS = {"time", "times", "t", "ts", "timestamp", "datetime", "elapsed", "clock", "epoch", "date"}
_DURATION_WORDS = {"duration", "interval", "period", "dt"}
_IDLE_WORDS = {"in", "stamp", "unix", "utc", "local", "data", "mean", "avg", "measured"}


class Column(NamedTuple):
    kind: str
    unit: float | None = None  # in s or Mbit/s; None if the name does not say, and NaN if it says two things
    merit: tuple[float, ...] = ()  # of several of a kind, the highest is read
    way: float = 0


def way_of(text: str) -> float:
    """UP, DOWN, or 0 if the text says neither."""
    ways = {_WAYS[word] for word in canonical_key(text).split("_") if word in _WAYS}
    return ways.pop() if len(ways) == 1 else 0


def column_named(name: str) -> Column | None:
    """None for a column of something else."""
    name = re.sub(r"(?i)(uplink|rate|throughput)(?=[kmg]b)", r"\1 ", unicodedata.normalize("NFKC", name[:200]))
    name = re.sub(r"(?<=[a-z])(?=[KMG][Bb])", " ", name)
    mbps, rest = _rate_unit(name)
    words = set(canonical_key(rest).split("_")) - _IDLE_WORDS - {""}
    all_known = words <= _RATE_WORDS | _WAYS.keys()
    if words in ({"direction"}, {"dir"}) and mbps is None:
        return Column(DIRECTION)
    if words == {"date"} and mbps is None:
        return Column(DATE)
    if mbps is not None or (words and all_known):
        return Column(RATE, mbps, (way := way_of(rest), all_known, mbps is not None), way)
    units = [_SECONDS[word] for word in words if word in _SECONDS]
    for kind, known in ((TIME, _TIME_WORDS), (DURATION, _DURATION_WORDS)):
        if words and words - _SECONDS.keys() <= known and len(units) < 2:
            return Column(kind, next(iter(units), None), (kind == TIME, bool(units)))
    return None


def parse_units(text: str | None) -> dict[str, float]:
    """`ms,kbit/s`, or either alone, as the s of a TIME and the Mbit/s of a RATE."""
    units: dict[str, float] = {}
    for word in filter(None, map(str.strip, (text or "").split(","))):
        column = column_named(word)
        if column is None or column.unit is None or not column.unit > 0 or column.kind in units:
            known = (
                "one of s, ms, us, ns, minutes and days, and one of bit/s, kbit/s, Mbit/s, Gbit/s, B/s, kB/s and MB/s"
            )
            raise InputError(f"--trace-units: expected {known}; found {shorten(word)}")
        units[column.kind] = column.unit
    return units


def _rate_unit(name: str) -> tuple[float | None, str]:
    """The unit's Mbit/s, and the rest of the name. Case matters: B is a byte, and b a bit."""
    for found in _RATE_UNIT.finditer(name):
        prefix, of, per = found["prefix"], found["of"], found["per"] or ""
        if not per and not (prefix and of.lower().startswith("bit")):  # an amount, such as bytes
            continue
        in_bytes = of.lower().startswith("byte") or (of == "B" and per != "PS")
        mbps = _MEGA[prefix.lower()] * (8 if in_bytes else 1)
        if of == "b" and per != "ps" and found[0].islower() and found[0] != "kb/s":  # as in mb_s, which lost its case
            mbps = float("nan")
        return mbps, f"{name[: found.start()]} {name[found.end() :]}"
    return None, name
