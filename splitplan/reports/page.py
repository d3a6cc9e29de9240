"""One self-contained HTML page. The template escapes all text, and the page runs no script."""

import base64
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import jinja2
from matplotlib.figure import Figure

from splitcore.files import atomic
from splitplan.reports.figures import png
from splitplan.reports.grid import Grid


class Tile(NamedTuple):
    """One headline figure."""

    label: str
    value: str
    detail: str


@dataclass(frozen=True)
class Section:
    heading: str
    lines: Sequence[str] = ()
    grid: Grid | None = None
    figures: dict[str, Figure] = field(default_factory=dict)  # by description
    tiles: Sequence[Tile] = ()
    facts: Mapping[str, str] = field(default_factory=dict)  # by label


def write_page(path: Path, title: str, sections: Sequence[Section]) -> None:
    environment = jinja2.Environment(loader=jinja2.PackageLoader(__package__, "."), autoescape=True, trim_blocks=True)
    environment.filters["embedded"] = lambda figure: base64.b64encode(png(figure)).decode()
    atomic.write_text(path, environment.get_template("page.html").render(title=title, sections=sections))
