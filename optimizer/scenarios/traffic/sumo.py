"""SUMO's floating-car data: <fcd-export> holds <timestep time>s, and each of those <vehicle id x y>s."""

import re
from xml.parsers import expat

from optimizer.scenarios.traffic.points import MOVERS, Points, ids_of
from splitcore import limits
from splitcore.errors import InputError, shorten
from splitcore.files.text import check_decoded

_CLOCK_S = 1, 60, 3_600, 86_400  # --human-readable-time writes [days:]hours:minutes:seconds
# With this option x and y are degrees. SUMO copies its options into a comment, or into <metadata>.
_GEO_OPTION = "fcd-output.geo"
_TRUE = re.compile("true|yes|on|[1xt]", re.I)
_GEO_IN_COMMENT = re.compile(rf"<{re.escape(_GEO_OPTION)}\s+value=.({_TRUE.pattern})\b", re.I)


def read_sumo(text: str) -> Points:
    check_decoded(text)
    body = text.lstrip()
    reader = _Reader(text.count("\n", 0, len(text) - len(body)))
    try:
        reader.parser.Parse(body, True)
    except expat.ExpatError as error:
        cause = f"not valid XML: {expat.ErrorString(error.code)}; is the file damaged, or cut short?"
        raise InputError(f"line {reader.lines_above + error.lineno}: {cause}") from None
    except InputError as error:
        raise InputError(f"line {reader.line}: {error}") from None
    return Points(reader.rows, ids_of(reader.movers), reader.in_degrees, reader.steps_s)


class _Reader:
    def __init__(self, lines_above: int) -> None:
        self.lines_above, self.line = lines_above, 0
        self.rows: list[tuple[int, float, float, float]] = []
        self.movers: list[tuple[str, str]] = []
        self.steps_s: list[float] = []
        self.in_degrees = False
        self._time_s: float | None = None
        self.parser = expat.ParserCreate()
        self.parser.StartElementHandler, self.parser.EndElementHandler = self._start, self._end
        self.parser.CommentHandler, self.parser.EntityDeclHandler = self._comment, self._entity

    def _start(self, tag: str, keys: dict[str, str]) -> None:
        is_root, self.line = not self.line, self.lines_above + self.parser.CurrentLineNumber
        if is_root and tag != "fcd-export":
            raise InputError(f"expected SUMO's <fcd-export>, which --fcd-output writes, found <{tag[:60]}>")
        if tag == "timestep":
            parts = _value(tag, keys, "time").split(":", len(_CLOCK_S) - 1)[::-1]
            self._time_s = sum(_number("time", part) * unit_s for part, unit_s in zip(parts, _CLOCK_S, strict=False))
            self.steps_s.append(self._time_s)
        elif tag == _GEO_OPTION:
            self.in_degrees |= bool(_TRUE.fullmatch(keys.get("value", "")))
        elif tag in MOVERS:
            if self._time_s is None:
                raise InputError(f"a <{tag}> stands outside any <timestep>")
            x, y = (_number(name, _value(tag, keys, name)) for name in "xy")
            self.rows.append((self.line, self._time_s, x, y))
            self.movers.append((tag, _value(tag, keys, "id")))
            limits.check("points of tracks", len(self.rows), limits.TRACK_POINTS)

    def _end(self, tag: str) -> None:
        if tag == "timestep":
            self._time_s = None

    def _comment(self, text: str) -> None:
        self.in_degrees |= bool(_GEO_IN_COMMENT.search(text))

    def _entity(self, *_: object) -> None:
        self.line = self.lines_above + self.parser.CurrentLineNumber
        raise InputError("it declares an XML entity, which SUMO never does")


def _value(tag: str, keys: dict[str, str], name: str) -> str:
    if not (text := keys.get(name, "").strip()):
        raise InputError(f"a <{tag}> has no {name}")
    return text


def _number(name: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{name}: expected a number, found {shorten(text)}") from None
