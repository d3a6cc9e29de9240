"""What all plots share: style, colours and saving. No pyplot, so no window and no global state."""

import io
import math
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from zlib import crc32

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from optimizer.solvers import SOLVERS
from splitcore.errors import unknown
from splitcore.files import atomic

PALETTE = ("#0072b2", "#d55e00", "#e69f00", "#777777", "#cc79a7", "#009e73", "#999933", "#56b4e9", "#882255", "#332288")
MARKERS = "osv^D<>PX*"
FORMATS = (".png", ".svg", ".pdf")
_OWN_COLOURS = ("#000000", "#8c510a", "#e7298a", "#7b3fe4", "#00a3a3", "#b2182b", "#4d9221")
_OWN_MARKERS = "hpd8H"
_MOST_LINES = 4  # of a label
_STYLE: Any = {
    "text.parse_math": False,  # a user's "$x$" is a name, not a formula
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.titlesize": 11,
    "grid.alpha": 0.25,
    "legend.frameon": False,
    "legend.fontsize": 9,
    "savefig.dpi": 110,
    "pdf.fonttype": 42,  # TrueType, since publishers refuse the default Type 3
}


@contextmanager
def styled() -> Iterator[None]:
    """Draw and save inside this."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def panels(count: int = 1, columns: int = 3, size: tuple[float, float] = (7.5, 4.2)) -> tuple[Figure, list[Axes]]:
    """`size` is one panel's, in inches."""
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def solver_colours(names: list[str]) -> dict[str, str]:
    """A solver has the same colour in every plot, unless two of a user's own would share one."""
    colours = dict(zip(SOLVERS, PALETTE, strict=False))
    for name in sorted(set(names) - set(SOLVERS)):
        first = crc32(name.encode(errors="replace")) % len(_OWN_COLOURS)
        turns = _OWN_COLOURS[first:] + _OWN_COLOURS[:first]
        colours[name] = next((colour for colour in turns if colour not in colours.values()), turns[0])
    return {name: colours[name] for name in names}


def solver_marker(name: str) -> str:
    fixed = dict(zip(SOLVERS, MARKERS, strict=False))
    return fixed.get(name) or _OWN_MARKERS[crc32(name.encode(errors="replace")) % len(_OWN_MARKERS)]


def log_scale(axes: Axes, which: str) -> None:
    """Matplotlib's own labels on a log axis are formulas, which are switched off."""
    getattr(axes, f"set_{which}scale")("log")
    axis = getattr(axes, f"{which}axis")
    low, high = axis.get_view_interval()
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.0f}" if value >= 1 else f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def legend(figure: Figure, entries: dict[str, Any]) -> None:
    figure.legend(list(entries.values()), [wrapped(label) for label in entries], loc="outside right center")


def wrapped(label: str, width: int = 48) -> str:
    """On several lines. Only a label that would crowd out the plot loses its start."""
    return textwrap.fill(clipped(label, _MOST_LINES * width), width, break_on_hyphens=False)


def clipped(label: str, width: int = 36) -> str:
    return label if len(label) <= width else f"...{label[3 - width :]}"


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png")
    return buffer.getvalue()


def check_format(path: Path) -> None:
    if path.suffix.lower() not in FORMATS:
        raise unknown("picture format", path.suffix, FORMATS)


def save(figure: Figure, path: Path) -> None:
    check_format(path)
    with atomic.replacing(path) as scratch:
        figure.savefig(scratch)
